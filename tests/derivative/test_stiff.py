"""Derivatives where the active set is hard to tell from the solution, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import solve

pytestmark = pytest.mark.slow


def test_a_string_that_rests_on_a_floor(float32):
    """Under a load of 8, it touches a floor 1/4 below its ends over its middle half. Raising the
    floor costs the load on that half, and lifts the point at an eighth by half as much."""
    count = 1000

    def solved(floor, ends):
        def energy(x):
            stretch = jnp.diff(x, prepend=ends, append=ends)
            return (count + 1) * stretch @ stretch / 2 + 8 * jnp.sum(x - ends) / (count + 1)

        sol = solve(energy, None, jnp.full(count, ends), bounds=(floor, None))
        return jnp.array([sol.fun, sol.x[count // 2], sol.x[count // 8]])

    ends = np.array([0, 0.3, 1, 3, 10])
    slopes = jax.jit(jax.vmap(jax.jacfwd(solved)))(ends - 0.25, ends)
    assert_allclose(slopes, np.tile([4, 1, 0.5], (5, 1)), rtol=2e-2)


STAGES, INTERVAL = 25, 0.16


def steering(goal, radius, top_speed, state, mu):
    """Part of a vehicle's plan to drive round a disc. Its state is (x, y, heading, speed)."""

    def step(s, u):
        return s + INTERVAL * jnp.stack([s[3] * jnp.cos(s[2]), s[3] * jnp.sin(s[2]), u[1], u[0]])

    f = lambda z: INTERVAL * (jnp.sum((z["s"][:, :2] - goal) ** 2) + 0.1 * jnp.sum(z["u"] ** 2))
    g = lambda z: radius**2 - (z["s"][1:, 0] - 2) ** 2 - z["s"][1:, 1] ** 2
    h = lambda z: [z["s"][0] - state, z["s"][1:] - jax.vmap(step)(z["s"][:-1], z["u"])]
    along = np.linspace(0, 1, STAGES + 1)
    guess = np.c_[4 * along, np.sin(3 * along), 0 * along, 0 * along + 0.9]
    guess = {"s": guess, "u": np.zeros((STAGES, 2))}
    limit = {"s": np.array([np.inf, np.inf, np.inf, 0]) + top_speed + 0 * guess["s"], "u": 1}
    sol = solve(f, g, guess, h, (jax.tree.map(jnp.negative, limit), limit), smoothing=mu)
    return sol.x["u"][:3].sum() + sol.x["s"][STAGES // 2, :2].sum()


def test_a_vehicle_in_float32_beside_float64_and_differences():
    rng, count = np.random.default_rng(0), 32
    given = [
        rng.uniform(low, high, (count, *np.shape(low)))
        for low, high in (
            ([3.5, -0.6], [5, 0.6]),
            (0.4, 0.8),
            (1, 1.6),
            ([-0.3, 0.1, -0.3, 0], 0.5),
        )
    ]
    run = jax.jit(jax.vmap(jax.value_and_grad(steering, range(4)), (0, 0, 0, 0, None)))
    gradients = lambda mu: np.column_stack(run(*given, mu)[1])
    mus = 0.0, 1e-3, 0.3
    wide = [gradients(mu) for mu in mus]
    moved = [run(given[0], given[1] + change, *given[2:], 0.0)[0] for change in (1e-5, -1e-5)]
    assert_allclose(wide[0][:, 2], (moved[0] - moved[1]) / 2e-5, rtol=1e-2, atol=1e-3)
    with jax.enable_x64(False):
        narrow = [gradients(mu) for mu in mus]
    assert_allclose(narrow, wide, rtol=1e-2, atol=1e-3, equal_nan=False)


def test_a_state_limit_that_is_all_but_active_along_an_arc():
    """Bryson and Denham's problem. On a grid, the arc sags just below its limit, and only
    its ends are active. The derivative of its middle can then be far from 1."""
    count = 100

    def middle(limit):
        def h(z):
            x, v, u = z
            moves = jnp.diff(x) - (v[1:] + v[:-1]) / (2 * count), jnp.diff(v) - u / count
            return [*moves, x[0], x[-1], v[0] - 1, v[-1] + 1]

        start = jnp.zeros(count + 1), jnp.zeros(count + 1), jnp.zeros(count)
        sol = solve(lambda z: jnp.mean(z[2] ** 2), lambda z: z[0] - limit, start, h, tol=1e-11)
        return sol.x[0][count // 2]

    limits, run = np.linspace(0.05, 0.15, 13), jax.jit(jax.vmap(jax.value_and_grad(middle)))
    differences = (run(limits + 1e-6)[0] - run(limits - 1e-6)[0]) / 2e-6
    assert differences.max() > 2
    assert_allclose(run(limits)[1], differences, rtol=2e-2)


def test_ties_count_as_active_even_if_they_outnumber_the_variables(float32):
    """Each target lies on the corner of three half-planes, which all move with the parameter."""
    corners = np.random.default_rng(0).normal(size=(60, 2))

    def nearest(shift):
        gaps = lambda x: x - corners - shift
        g = lambda x: [gaps(x), gaps(x).sum(axis=1)]
        return solve(lambda x: jnp.sum((x - corners) ** 2), g, 0 * corners).x

    assert_allclose(jax.jit(jax.jacfwd(nearest))(0.0), 1, rtol=1e-3)
