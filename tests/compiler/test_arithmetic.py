"""XLA computes the rewritten program as it is written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsqp._src.compiler.arithmetic import as_written


def test_a_sine_that_many_results_read_is_computed_once():
    def many(x):
        sin = jnp.sin(x)
        return [jnp.cumsum(sin * x**k) for k in range(1, 6)] + [x / jax.jit(jnp.cos)(x)]

    x = jnp.linspace(0, 1, 50)
    plain, rewritten = jax.jit(many), jax.jit(functools.partial(as_written, many))
    assert rewritten.lower(x).compile().as_text().count(" sine(") == 1
    assert_allclose(rewritten(x), plain(x), rtol=1e-14)


def test_quotients_in_turn_do_not_underflow(float32):
    def in_a_loop(a, b, c):
        return jax.lax.map(lambda own: own[0] / own[1] / own[2], (a, b, c))

    a, b, c = np.float32(10) ** np.random.default_rng(0).uniform(-25, -22, (3, 40)).astype("f")
    assert_allclose(
        jax.jit(functools.partial(as_written, in_a_loop))(a, b, c), a / b / c, rtol=1e-6
    )
