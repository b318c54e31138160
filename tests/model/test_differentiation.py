"""Functions that support only some of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import solve


def test_objective_with_a_while_loop_uses_forward_mode():
    def f(x):
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        return jnp.sum((doubled - 1) ** 2)

    assert_allclose(solve(f, None, np.zeros(20)).x, 0.25, atol=1e-8)


def test_function_with_only_a_first_reverse_derivative():
    """Its callbacks cannot be batched, either."""
    on_host = lambda function, x: jax.pure_callback(function, x, x)
    exp = jax.custom_vjp(lambda x: on_host(np.exp, x))
    exp.defvjp(lambda x: (exp(x), x), lambda x, bar: (bar * on_host(np.exp, x),))
    f, g = lambda x: -jnp.sum(x), lambda x: exp(x) - 3
    sol = solve(f, g, np.zeros(2))
    assert sol.success
    assert_allclose(sol.x, np.log(3), atol=1e-7)
    with pytest.raises(TypeError, match=r"differentiate g twice.*bfgs"):
        solve(f, g, np.zeros(2), hessian="exact")


def test_a_function_without_any_derivative_is_named():
    with pytest.raises(TypeError, match="differentiate h in forward or in reverse"):
        solve(jnp.sum, None, np.ones(2), lambda x: jax.pure_callback(np.exp, x, x))


def test_reverse_only_beside_forward_only_under_grad(hessian):
    """The nearest point to (3, 3) of a disc of radius r is r/√2 in each variable."""
    power = jax.custom_vjp(lambda n, x: x**n, nondiff_argnums=(0,))
    power.defvjp(lambda n, x: (x**n, x), lambda n, x, slope: (slope * n * x ** (n - 1),))

    def root(a):
        return jax.lax.while_loop(
            lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a + 1
        )

    def first(radius):
        f, g = lambda x: power(2, x - 3).sum(), lambda x: root(x @ x + 9) - root(radius**2 + 9)
        return solve(f, g, np.zeros(2), bounds=(0, 9), hessian=hessian).x[0]

    assert_allclose(jax.value_and_grad(first)(2.0), [2**0.5, 0.5**0.5], atol=1e-7)
