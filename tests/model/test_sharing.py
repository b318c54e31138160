"""How often the user's functions stand in the program, which the time to compile follows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy.special import erf
from numpy.testing import assert_allclose

from jaxsqp import least_squares, solve
from jaxsqp._src.tracing.layout import Layout
from jaxsqp._src.tracing.trace import trace


def copies(function, *args):
    def count(program):
        nested = (own for step in program.eqns for own in jaxprs_in_params(step.params))
        return sum(step.primitive.name == "erf" for step in program.eqns) + sum(map(count, nested))

    return count(jax.make_jaxpr(function)(*args).jaxpr)


def path(u, gain=1.0):
    return lax.scan(lambda s, push: (s + gain * erf(push - s),) * 2, 0.0, u)[1]


@pytest.mark.parametrize(
    "keywords", [{}, {"hessian": "exact"}, {"method": "interior"}, {"method": "luo2011"}], ids=str
)
def test_a_simulation_that_f_and_g_share_stands_once_for_each_order_of_derivative(keywords):
    def best(target):
        f, g = lambda u: jnp.sum((path(u) - target) ** 2), lambda u: path(u) - 0.5
        return solve(f, g, jnp.zeros(6), **keywords).fun

    assert copies(best, 1.0) <= 3
    assert copies(jax.grad(best), 1.0) <= 6


def test_so_do_a_fits_residuals():
    assert copies(lambda u: least_squares(path, lambda u: path(u) - 1, u).x, jnp.zeros(4)) == 3


def test_solution_and_derivative_through_a_shared_simulation(hessian):
    """The path is capped at 1/2 and pinned at first, and any path is reachable."""

    def lowest(target):
        f, g = lambda u: jnp.sum((path(u) - target) ** 2), lambda u: path(u) - 0.5
        return solve(f, g, jnp.zeros(6), lambda u: path(u)[0] - 0.25, hessian=hessian).fun

    assert_allclose(jax.value_and_grad(lowest)(1.0), [0.75**2 + 5 / 4, 1.5 + 5], rtol=1e-7)


def mirrored(factor):
    function = jax.custom_jvp(path)
    function.defjvp(lambda u, du: (path(*u), factor * du[0]))
    return function


@pytest.mark.parametrize(
    "other",
    [
        lambda u: path(u, 1.001),
        lambda u: path(u[::-1]),
        lambda u: path(u + np.eye(3)[0]),
        mirrored(2),
    ],
    ids=["number", "input", "array", "rule"],
)
def test_simulations_that_differ_at_all_are_kept_apart(other):
    first = mirrored(1) if isinstance(other, jax.custom_jvp) else lambda u: path(u + np.zeros(3))
    x = jnp.array([0.3, -0.2, 0.9])
    traced, parameters = trace(jnp.sum, first, other, Layout.of(x), ())
    values, _, jacobian = traced.functions.derivatives(x, parameters)[1]
    assert_allclose(values, np.r_[first(x), other(x)])
    assert_allclose(jacobian, np.r_[jax.jacfwd(first)(x), jax.jacfwd(other)(x)])


def test_functions_with_effects_each_keep_their_own():
    calls = []

    def noted(u):
        jax.debug.callback(lambda: calls.append(1))
        return path(u)

    traced, parameters = trace(jnp.sum, noted, noted, Layout.of(np.ones(3)), ())
    jax.block_until_ready(traced.functions.values(np.ones(3), parameters))
    jax.effects_barrier()
    assert len(calls) == 2


def test_sharing_does_not_spread_the_infinite_slope_of_a_pinned_variable():
    end = lambda x: lax.scan(lambda s, _: (s / 2 + x[1], None), jnp.sqrt(x[0]), length=2)[0]
    f, g = lambda x: (end(x) - 3) ** 2, lambda x: end(x) - 9
    sol = solve(f, g, [0.0, 0.5], bounds=([0.0, -4.0], [0.0, 4.0]))
    assert sol.success
    assert_allclose(sol.x, [0, 2], atol=1e-7)
