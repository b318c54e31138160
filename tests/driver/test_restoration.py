"""Constraints that start far steeper than they end."""

import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

from jaxsqp import solve

STEPS, HALF = 24, 0.7


def shares_left(supply):
    """Of a reagent that is dosed steadily, and used at the rate supply·rest / (rest + HALF)."""

    def implicit_step(rest, dosed):
        middle = HALF - rest
        rest = (jnp.sqrt(middle**2 + 4 * HALF * (rest + supply)) - middle) / 2
        return rest, rest / dosed

    return jax.lax.scan(implicit_step, 0 * supply, supply * jnp.arange(1, STEPS + 1))[1]


def fitted(guard, supply):
    """At the flat start nothing is dosed, so each share is 0 / guard."""

    def h(x):
        dosed = (x["volume"] - 500) * supply / 10
        rest = dosed - x["used"]
        return (
            jnp.diff(x["volume"], prepend=500.0) - 10,
            jnp.diff(x["used"], prepend=0.0) - supply * rest / (rest + x["half"]),
            x["left"] - rest / (dosed + guard),
        )

    f = lambda x: jnp.sum((100 * (x["left"] - shares_left(supply))[STEPS // 2 :]) ** 2)
    ones = jnp.ones(STEPS)
    start = {"volume": 500 * ones, "used": 0 * ones, "left": ones, "half": 1.0}
    lower = {"volume": 0, "used": 0, "left": 0, "half": 0.2}
    upper = {"volume": None, "used": None, "left": 1, "half": 3}
    return solve(f, None, start, h, (lower, upper), method="interior")


def test_a_kinetics_fit_that_starts_beside_a_pole(float32):
    guards, supplies = jnp.meshgrid(10.0 ** -jnp.arange(4, 8), jnp.array([0.02, 0.05, 0.1, 0.2]))
    sol = jax.jit(jax.vmap(fitted))(guards.ravel(), supplies.ravel())
    assert sol.success.all()
    assert_allclose(sol.x["half"], HALF, rtol=3e-3)
    # With the weights of the start, restoration crawls, and these take 60 on average.
    assert sol.iterations.mean() < 55
