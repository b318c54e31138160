"""Space-filling starts."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import outside_any_trace
from jaxsqp._src.tracing.layout import Layout, PyTree, as_bounds, as_variables, flatten_bound


def sample_starts(
    key: Array, count: int, bounds: tuple[PyTree, PyTree], like: PyTree = None
) -> PyTree:
    """`count` starts for `multistart`, as a Latin hypercube within finite bounds.

    Each variable's range is cut into `count` equal slices, and each slice holds one start.

    Args:
        key: a JAX random key.
        count: the number of starts.
        bounds: `(lower, upper)`, as for `solve`.
        like: a value of x0 that gives the structure; by default, the larger of the two bounds.

    Examples:
        >>> import jax, jaxsqp
        >>> jaxsqp.sample_starts(jax.random.key(0), 100, ([0.0, -1.0], 1.0)).shape
        (100, 2)
    """
    if not isinstance(count, int) or count < 1:
        raise ValueError(
            f"count={count!r} is not a number of starts. Give a positive Python integer."
        )
    sides = as_bounds(bounds)
    if like is None:
        like = max((0.0, *sides), key=lambda side: (Layout.of(side).size, not jnp.isscalar(side)))
    layout = Layout.of(variables := as_variables(like, "like"))
    lower = flatten_bound(sides[0], variables, "lower")
    upper = flatten_bound(sides[1], variables, "upper")
    if outside_any_trace() and not jnp.all(jnp.isfinite(upper - lower) & (lower <= upper)):
        raise ValueError(
            "These bounds are not a finite box, so they cannot be filled. "
            "Give finite lower <= upper to sample in."
        )

    shuffle, jitter = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    slices = jax.random.permutation(shuffle, slices, independent=True)
    unit = (slices + jax.random.uniform(jitter, slices.shape, layout.dtype)) / count
    return layout.unflatten(
        jnp.minimum(lower[None, :] + unit * (upper - lower)[None, :], upper[None, :])
    )
