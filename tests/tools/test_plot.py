import jax
import numpy as np
import pytest
from helpers import rosenbrock, unit_ball, visited
from matplotlib import pyplot
from numpy.testing import assert_allclose

from jaxsqp import plot, solve


def test_plots_show_the_history():
    sol = solve(rosenbrock, unit_ball, [-0.5, 0.5], history=True)
    assert_allclose(plot.convergence(sol).lines[0].get_ydata(), visited(sol, "optimality"))
    ax = plot.iterates(
        sol, rosenbrock, unit_ball, h=lambda x: x[0], bounds=(-1, None), window=((-2, 2), (-2, 2))
    )
    assert_allclose(ax.lines[0].get_xydata(), visited(sol, "x"))
    boundary = np.vstack([path.vertices for path in ax.collections[2].get_paths()])
    assert_allclose(np.linalg.norm(boundary, axis=1), 1, atol=1e-2)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("n", "history", "words"), [(2, False, "history=True"), (3, True, "two variables")]
)
def test_mistakes(n, history, words):
    shapes = jax.eval_shape(lambda: solve(rosenbrock, None, np.zeros(n), history=history))
    with pytest.raises(ValueError, match=words):
        plot.iterates(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes), rosenbrock)
