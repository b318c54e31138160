"""Derivatives where the active set is hard to tell from the solution, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsqp import solve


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
