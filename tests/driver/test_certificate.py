"""A success is judged by the magnitudes at its own point, and not by those of the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxsqp


@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_a_ball_far_smaller_than_the_start(float32, method):
    random = np.random.default_rng(0)
    for radius in 10.0 ** np.repeat([-3, -5, -7], 6):
        start, target = random.normal(size=(2, 10)) * [[0.3], [2]]
        sol = jaxsqp.solve(
            lambda x, y, _: jnp.sum((x - y) ** 2),
            lambda x, _, r: x @ x - r**2,
            start,
            args=(radius * target, jnp.asarray(radius)),
            method=method,
        )
        assert sol.success
        assert_allclose(sol.x / radius, target / np.linalg.norm(target), atol=1e-2)


def test_variables_on_their_bounds_add_no_rounding_to_a_budget(float32):
    wishes = np.random.default_rng(0).uniform(0, 2, 20_000).astype(np.float32)
    f, g = lambda x, _: jnp.sum((x - wishes) ** 2), lambda x, budget: jnp.sum(x) - budget
    for budget, start in zip([100, 10, 1, 0.1, 0.03, 0.01], [0, 0.5, 1] * 2, strict=True):
        x0, args = np.full(wishes.size, start, np.float32), (jnp.float32(budget),)
        sol = jaxsqp.solve(f, g, x0, None, (0, 1), args, method="limited-memory")
        level = brentq(lambda t, b=budget: np.clip(wishes.astype(float) - t, 0, 1).sum() - b, 0, 2)
        assert sol.success and 0.999 < np.sum(np.asarray(sol.x, float)) / budget <= 1
        assert_allclose(sol.x, np.clip(wishes - level, 0, 1), atol=1e-4)


def test_a_line_through_dates(float32):
    random = np.random.default_rng(0)
    for first in np.geomspace(2e3, 1e5, 12):
        t = (first + np.linspace(0, 20, 200)).astype(np.float32)
        y = (3 + 0.5 * (t - first) + random.normal(size=200) / 2).astype(np.float32)
        fit = jaxsqp.least_squares(
            lambda p, t, y: p[0] + p[1] * t - y, None, [0.0, 0.0], args=(t, y)
        )
        assert fit.success
        assert_allclose(fit.x[1], np.polyfit(t.astype(float) - first, y, 1)[0], atol=2e-3)


def test_amounts_whose_squares_are_near_underflow(float32):
    random = np.random.default_rng(0)
    units = jnp.asarray(10 ** random.uniform(-17, 0, (100, 4)))
    f = lambda x, unit: jnp.sum(x / unit * (jnp.log(x / unit) - 1))
    h = lambda x, unit: jnp.sum(x / unit) - 12
    solve = lambda x0, unit: jaxsqp.solve(f, None, x0, h, (0, None), (unit,))
    sol = jax.vmap(solve)(units * random.uniform(0.5, 4, units.shape), units)
    assert sol.success.all()
    assert_allclose(sol.x / units, 3, rtol=1e-2)
