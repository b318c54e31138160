"""JAX's other transformations and debugging aids, around a solve and inside its functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, unit_ball
from jax.experimental import checkify
from numpy.testing import assert_allclose

from jaxsqp import solve


def checked_distance(x, y):
    checkify.check(y > 0, "y must be positive")
    return distance(x, y)


def first(y):
    return solve(checked_distance, None, np.zeros(2), args=(y,)).x[0]


def test_a_check_raises_in_a_plain_call():
    assert_allclose(first(2.0), 2)
    with pytest.raises(checkify.JaxRuntimeError, match="must be positive"):
        first(-2.0)


def test_a_check_is_reported_through_grad_and_vmap():
    run = jax.jit(checkify.checkify(jax.vmap(jax.grad(first))))
    error, slopes = run(np.array([1.0, 2.0]))
    assert error.get() is None
    assert_allclose(slopes, 1)
    assert "must be positive" in run(np.array([1.0, -2.0]))[0].get()


def test_a_reference_inside_a_row():
    def g(x):
        total = jax.new_ref(-jnp.ones(()))
        for entry in x:
            total[...] += entry**2
        return total[...]

    assert_allclose(solve(lambda x: distance(x, np.array([3, 4])), g, np.zeros(2)).x, [0.6, 0.8])


def test_closures_over_tracers_leak_nothing():
    nearest = lambda y: solve(lambda x: distance(x, y), unit_ball, jnp.zeros(2)).x[0]
    with jax.checking_leaks():
        jax.eval_shape(jax.vmap(jax.grad(nearest)), np.ones((3, 2)))


def test_debug_nans_allows_the_padding_of_a_history():
    with jax.debug_nans(True):
        sol = solve(distance, None, np.zeros(2), args=(np.ones(2),), history=True)
    assert sol.success
    assert np.isnan(np.asarray(sol.history.fun)[-1])


def test_an_exported_solve_can_be_stored():
    nearest = jax.jit(lambda y: solve(distance, unit_ball, jnp.zeros(2), args=(y,), history=True))
    y = jnp.array([3.0, 4.0])
    stored = jax.export.export(nearest)(y).serialize()
    assert_allclose(jax.export.deserialize(stored).call(y).x, [0.6, 0.8])
