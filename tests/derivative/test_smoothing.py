"""Smoothed derivatives, beside central paths that are known in closed form or by bisection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance
from numpy import inf
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxsqp import Options, least_squares, project, solve

Y, MU = np.array([-2.0, -0.1, 0.0, 0.05, 3.0]), 0.01


def soft_minimum(y, mu=MU):
    """The central path of ½(x − y)² with x <= 0."""
    return (y - jnp.sqrt(y**2 + 4 * mu)) / 2


def slopes(function):
    return jax.grad(lambda y, *rest: function(y, *rest).sum())


BELOW_ZERO = {
    "project": lambda y: project(y, lambda x: x, smoothing=MU),
    "least_squares": lambda y: (
        least_squares(lambda x: x - y, None, -jnp.ones(5), bounds=(None, 0), smoothing=MU).x
    ),
}


@pytest.mark.parametrize("name", BELOW_ZERO)
def test_the_solution_is_exact_and_its_derivative_is_smooth(name, float32):
    x, change = jax.jit(lambda y: jax.jvp(BELOW_ZERO[name], (y,), (jnp.ones(5),)))(Y)
    assert_allclose(x, np.minimum(Y, 0), atol=1e-6)
    assert_allclose(change, slopes(soft_minimum)(Y), rtol=1e-3)


@pytest.mark.parametrize("mu", [None, MU])
def test_a_dense_problem_too_large_for_one_kernel_in_float32(mu, float32):
    y = np.linspace(-1, 1, 70)
    found = jax.jit(slopes(lambda y: project(y, None, bounds=(None, 0), smoothing=mu)))(y)
    assert_allclose(found, slopes(soft_minimum)(y, mu or 0), rtol=1e-3, atol=1e-6)


def test_second_derivatives():
    found = jax.jit(slopes(slopes(BELOW_ZERO["project"])))(Y)
    assert_allclose(found, slopes(slopes(soft_minimum))(Y), rtol=1e-3)


@pytest.mark.parametrize("schedule", ["sequential", "lockstep"])
def test_each_lane_has_its_own_mu(schedule):
    def solved(y, mu):
        given = {"smoothing": mu, "options": Options(schedule=schedule)}
        return solve(distance, None, -jnp.ones(5), bounds=(None, 0), args=(y,), **given).x

    y, mus = Y + 0.01, np.array([1e-9, 1e-3, 1e3, 0, -1, np.nan])
    found = jax.jit(jax.vmap(slopes(solved), (None, 0)))(y, mus)
    for mu, lane in zip(mus[:4], found, strict=False):
        assert_allclose(lane, slopes(soft_minimum)(y, mu), rtol=1e-3, atol=1e-12)
    assert np.isnan(found[4:]).all()


@pytest.mark.parametrize("method", ["active-set", "interior"])
def test_a_linear_program_on_the_simplex(method, float32):
    """Its solution is a vertex, whose exact derivative is 0. On the path, x = mu / (cost − ν)."""

    def solved(costs):
        given = {"h": lambda x: x.sum() - 1, "bounds": (0, None), "method": method}
        return solve(lambda x: costs @ x, None, jnp.ones(6), smoothing=MU, **given).x

    batch = np.random.default_rng(0).uniform(0, 0.3, (20, 6))
    for costs, found in zip(batch, jax.jit(jax.vmap(jax.jacrev(solved)))(batch), strict=True):
        level = brentq(lambda nu, c: np.sum(MU / (c - nu)) - 1, -9, costs.min() - MU, (costs,))
        weights = MU / (costs - level) ** 2
        expected = np.outer(weights, weights) / weights.sum() - np.diag(weights)
        assert_allclose(found, expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["active-set", "interior"])
def test_constraints_that_have_no_central_path(method):
    """An equality typed as two inequalities, a pinned variable, and an equality that puts its
    variable on a bound each follow p. An unused variable with one bound stays. The last variable is
    smoothed as if it were alone."""

    def solved(p):
        g, h = lambda x: [x[0] - p, 2 * (p - x[0])], lambda x: x[2] - p
        bounds = jnp.array([-inf, p, -inf, -1, -inf]), jnp.array([inf, p, p, inf, 0])
        f = lambda x: distance(x[np.array([0, 1, 2, 4])], jnp.array([1, 2, -1, p]))
        return solve(f, g, jnp.zeros(5), h, bounds, smoothing=MU, method=method).x

    ps = np.linspace(-1, 1.5, 11)
    expected = np.c_[np.ones((11, 3)), np.zeros(11), slopes(soft_minimum)(ps)]
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(solved)))(ps), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("mu", [-1e-3, inf, np.nan, True, "small", np.ones(2)])
def test_what_is_no_mu_is_refused(mu):
    with pytest.raises(ValueError, match="smoothing="):
        project(Y, lambda x: x, smoothing=mu)


def test_the_limited_memory_method_refuses():
    with pytest.raises(ValueError, match="limited-memory method takes no smoothing"):
        solve(distance, None, Y, bounds=(None, 0), args=(Y,), hessian="lbfgs", smoothing=MU)
