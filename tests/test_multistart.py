import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import Status, multistart, sample_starts

STARTS = np.array([2.0, -2.0, np.nan, 1.5, -1.5, 3.0, 2.5])
TILT = 0.1
# Roots of f' = 4x³ − 4x + TILT: the deep well, the ridge and the shallow well.
DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, TILT]))


def wells(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x


@pytest.mark.parametrize("keywords", [{}, {"chunk_size": 2}, {"chunk_size": 3, "progress": True}])
def test_best_all_and_distinct(keywords, capsys):
    result = multistart(wells, None, STARTS, args=(TILT,), hessian="exact", **keywords)
    assert_allclose(result.best.x, DEEP)
    assert result.all.success.tolist() == np.isfinite(STARTS).tolist()
    assert_allclose([(sol.x, count) for sol, count in result.distinct()], [(DEEP, 2), (SHALLOW, 4)])
    assert ("7/7" in capsys.readouterr().err) == ("progress" in keywords)


def test_best_is_differentiable_beside_a_failed_lane():
    slope = jax.jit(jax.grad(lambda tilt: multistart(wells, None, STARTS, args=(tilt,)).best.x))(
        TILT
    )
    assert_allclose(slope, -1 / (12 * DEEP**2 - 4), rtol=1e-6)


def _falling(p):
    return -p["x"]


def _below_one(p):
    return p["x"] - 1


@pytest.mark.parametrize(
    ("starts", "best", "status"),
    [
        ([5.0, 1.0, 0.5], 1.0, Status.CONVERGED),
        ([5.0, 0.0, 0.5], 0.5, Status.MAX_ITER),
        ([5.0, np.nan, 3.0], 3.0, Status.MAX_ITER),
    ],
)
def test_best_prefers_converged_then_feasible_then_least_violating(starts, best, status):
    result = multistart(_falling, _below_one, {"x": np.array(starts)}, max_iter=0)
    assert (result.best.x["x"], result.best.status) == (best, status)


@pytest.mark.parametrize(
    ("starts", "keywords", "error", "words"),
    [
        (1.0, {}, ValueError, "leading axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, ValueError, "leading axis"),
        (STARTS, {"chunk_size": 0}, ValueError, "chunk_size=0"),
        (STARTS, {"maxiter": 3}, TypeError, "'maxiter' is not a keyword.*max_iter"),
        (STARTS, {"progress": True}, ValueError, "inside jit"),
    ],
)
def test_mistakes(starts, keywords, error, words):
    with pytest.raises(error, match=words):
        jax.jit(lambda s: multistart(jnp.sum, None, s, **keywords))(starts)


def test_sampled_starts_fill_every_slice_of_every_range():
    lower, upper = {"a": np.array([0.0, -4.0]), "b": 1.0}, 6.0
    starts = sample_starts(jax.random.key(0), 50, (lower, upper))
    for name, values in starts.items():
        slices = np.floor(50 * (values - lower[name]) / (upper - lower[name]))
        assert (np.arange(50) == np.sort(slices, axis=0).T).all()
    assert abs(np.corrcoef(starts["a"].T)[0, 1]) < 0.5
    assert sample_starts(jax.random.key(0), 5, (0, 1), like=np.zeros((2, 3))).shape == (5, 2, 3)
    with pytest.raises(ValueError, match="finite"):
        sample_starts(jax.random.key(0), 5, (np.zeros(2), None))
