"""A solution does not change with redundant rows, units, factors, shifts or order."""

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import solve

pytestmark = pytest.mark.slow

MEMBERS = 40


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", families.FAMILIES)
def test_no_success_is_false_and_nearly_all_are_solved(name, dtype, hessian):
    unsolved = 0
    for disguise in families.DISGUISES:
        sol, right = families.sweep(name, disguise, hessian, dtype, MEMBERS)
        assert np.flatnonzero(sol.success & ~right).tolist() == [], disguise
        unsolved += np.sum(~sol.success)
    assert unsolved <= MEMBERS * len(families.DISGUISES) / 100


def test_a_multiplier_that_was_once_huge_excuses_no_later_gradient():
    """Near the corner of x·y <= 0, rounding gives one of 1e8 from about one start in a hundred."""
    for first in range(0, 600, MEMBERS):
        lanes = slice(first, first + MEMBERS)
        given = "a corner as an inequality", "shifted", "bfgs", np.float32
        sol, right = families.sweep(*given, 600, lanes)
        assert not np.any(sol.success & ~right)


@jax.jit
@jax.vmap
def slopes_on_circle(start, y, unit):
    def nearest(y):
        f, h = lambda x: families.distance(x / unit, y), lambda x: jnp.sum((x / unit) ** 2) - 1
        return solve(f, None, start * unit, h, (-unit, unit)).x / unit

    return jax.jacfwd(nearest)(y)


@pytest.mark.parametrize("decades", [0, 14])
def test_derivative_on_a_circle_in_its_box_from_every_start(decades):
    """That of y/‖y‖ is the projector across y, over ‖y‖."""
    random = np.random.default_rng(0)
    starts, ys = random.uniform(-1, 1, (500, 2)), 2 * random.normal(size=(500, 2))
    units = 10 ** random.uniform(-decades, decades, (500, 2))
    lengths = np.linalg.norm(ys, axis=1)[:, None, None]
    expected = (np.eye(2) - ys[:, :, None] * ys[:, None, :] / lengths**2) / lengths
    assert_allclose(slopes_on_circle(starts, ys, units), expected, rtol=1e-5, atol=1e-5)


def test_derivative_of_a_projection_in_any_units():
    """Onto a half-space, it is the projector onto the boundary."""

    def slopes(y, unit):
        f, g = lambda x, y: families.distance(x / unit, y), lambda x, _: jnp.sum(x / unit) - 2
        return jax.jacfwd(lambda y: solve(f, g, unit, args=(y,)).x / unit)(y)

    random = np.random.default_rng(0)
    ys, units = random.uniform(1, 3, (300, 4)), 10 ** random.uniform(-16, 12, (300, 4))
    found = jax.jit(jax.vmap(slopes))(ys, units)
    assert_allclose(found, np.broadcast_to(np.eye(4) - 1 / 4, found.shape), atol=1e-6)
