"""INFEASIBLE must speak of the point that is returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp import Status, solve

DECOY, DEPTH = np.array([4.0, 0.0]), 0.5


@pytest.mark.parametrize("x64", [True, False])
def test_a_distant_minimum_of_the_violation_is_no_conflict(x64):
    """h is zero on a small circle round the starts. f pulls them to h's only minimum above zero."""
    f = lambda x: jnp.sum((x - DECOY) ** 2)
    h = lambda x: jnp.minimum(x @ x - 0.1**2, DEPTH + f(x))
    starts = 0.02 * np.random.default_rng(0).standard_normal((2048, 2))
    with jax.enable_x64(x64):
        sol = jax.jit(jax.vmap(lambda x0: solve(f, None, x0, h, method="interior")))(starts)
    status, violation = np.asarray(sol.status), np.asarray(sol.violation)
    assert np.all(violation[status == Status.INFEASIBLE] >= DEPTH / 2)
    assert np.mean(status == Status.CONVERGED) > 0.95


def test_a_convex_conflict_stands_whatever_the_units(float32):
    """In the user's units, an earlier point may violate far less than where the conflict shows."""
    rng = np.random.default_rng(0)
    centres, units = 3 * rng.standard_normal((200, 4, 5)), 10 ** rng.uniform(-3, 3, (200, 4))
    assert np.linalg.norm(centres - centres[:, :1], axis=2).max(axis=1).min() > 2

    def within_all_balls(x0, centres, units):
        g = lambda x: units * (jnp.sum((x - centres) ** 2, axis=1) - 1)
        return solve(lambda x: x @ x, g, x0).status

    status = jax.jit(jax.vmap(within_all_balls))(3 * rng.standard_normal((200, 5)), centres, units)
    assert not np.any(np.asarray(status) == Status.STALLED)
    assert np.mean(np.asarray(status) == Status.INFEASIBLE) > 0.98
