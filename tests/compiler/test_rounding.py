import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp._src.compiler.rounding import with_terms

CASES = {  # at x = (3, −4)
    "a difference": (lambda x: x[0] - x[1] - 7, 14),
    "a product of a sum": (lambda x: (x[0] + x[1]) * 10, 70),
    "a dot product": (lambda x: x @ np.array([4.0, 3.0]), 24),
    "a quotient": (lambda x: (x[0] + x[1]) / x[1], 7 / 4),
    "no rule, so one term": (lambda x: jnp.exp(x[0] + x[1]), np.exp(-1)),
    "a branch": (lambda x: lax.cond(x[0] > 0, lambda: x[0] + x[1], lambda: x[0]), 7),
    "a loop's results": (lambda x: lax.map(lambda entry: entry - 3, x).sum(), 13),
}


@pytest.mark.parametrize("name", CASES)
def test_terms_are_the_magnitudes_that_were_added(name):
    (function, expected), x = CASES[name], jnp.array([3.0, -4.0])
    (value,), (terms,) = with_terms(jax.make_jaxpr(function)(x), [x])
    assert_allclose([value, terms], [function(x), expected])
