"""Programs whose meaning is easy to change by tracing, caching or batching them."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp import Options, least_squares, solve

LOCKSTEP = Options(schedule="lockstep")


def test_a_backward_rule_is_that_of_the_model_in_hand():
    def least(model, b):
        @jax.custom_vjp
        def f(x, b):
            return (x - model.gain * b) ** 2 + model.gain * b

        def backward(saved, weight):
            slope = 2 * (saved[0] - model.gain * saved[1])
            return weight * slope, weight * model.gain * (1 - slope)

        f.defvjp(lambda x, b: (f(x, b), (x, b)), backward)
        return solve(f, None, 0.0, args=(b,)).fun

    earlier = types.SimpleNamespace(gain=3.0)
    assert_allclose(least(earlier, jnp.array(1.0)), 3)
    earlier.gain = 7.0
    assert_allclose(jax.grad(least, 1)(types.SimpleNamespace(gain=3.0), jnp.array(1.0)), 3)


def test_the_aux_of_a_failed_element_has_a_zero_derivative():
    def total(gain, ys):
        def one(y):
            f = lambda x: ((x - y) ** 2, gain * x * y)
            sol = solve(f, None, 0.0, has_aux=True, failed_derivative="zero")
            return jnp.where(sol.success, sol.aux, 0)

        return jax.vmap(one)(ys).sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0, jnp.array([3.0, np.nan])), 9)


def test_narrow_indices_in_a_lockstep_batch_of_any_width():
    read = lambda k: lax.dynamic_update_slice(jnp.zeros(290), jnp.ones(1), (k,)) @ np.arange(290.0)
    best = jax.vmap(lambda k: solve(lambda x: (x - read(k)) ** 2, None, 0.0, options=LOCKSTEP).x)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("width"), np.uint8)
    places = np.array([5, 60, 255], np.uint8)
    assert_allclose(jax.export.export(jax.jit(best))(shape).call(places), places)


@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_strict_promotion_is_for_the_users_code_alone(method):
    misses, rising = lambda x: x - jnp.array([2.0, 0.0]), lambda x: -jnp.diff(x)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = lambda x0: least_squares(misses, rising, x0, method=method).x
        assert jax.eval_shape(fit, jnp.zeros(2)).shape == (2,)
        with pytest.raises(ValueError, match="rank_promotion"):
            solve(lambda x: distance(x, jnp.ones((3, 2))), None, jnp.zeros(2), method=method)


def test_all_pairs_of_many_variables_are_refused():
    with pytest.raises(ValueError, match="GB of memory"):
        solve(lambda x: jnp.sum(jnp.cos(x[:, None] - x)), None, np.zeros(12_000))
