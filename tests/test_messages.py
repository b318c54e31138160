import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock, unit_ball

from jaxsqp import solve


def limited(floor):
    g = lambda x: {"easy": x - 9, "floor": jnp.stack([-x[0] - 9, floor - x[1]])}
    return solve(rosenbrock, g, np.zeros(2), bounds=(None, 2))


def test_messages_name_the_worst_constraint_alone_and_in_a_batch():
    batch = jax.vmap(jax.vmap(limited))(np.array([[0.0, 5.0], [1.0, 6.0]]))
    assert "2 of 4 batch elements converged" in batch.message
    assert "2 like element (0, 1): INFEASIBLE" in batch.message
    assert "shape (2, 2, 2)" in str(batch)
    single = jax.tree.map(lambda leaf: leaf[0, 1], batch)
    assert "g['floor'][1], violated by 3" in single.message
    assert "try another start" in single.message
    assert "iterations" in str(single)


def test_message_explains_itself_inside_a_trace():
    with pytest.raises(TypeError, match="being traced"):
        jax.eval_shape(lambda floor: limited(floor).message, 0.0)


def test_verbose_prints_a_line_per_iterate_under_jit(capsys):
    sol = jax.jit(lambda x0: solve(rosenbrock, unit_ball, x0, verbose=True))(np.zeros(2))
    sol.x.block_until_ready()
    jax.effects_barrier()
    _, header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[:3] == ["iter", "f", "violation"]
    assert [int(row[0]) for row in rows] == list(range(sol.iterations + 1))
    assert float(rows[0][1]) == 1
