"""Dense building blocks, in forms that XLA can inline when the matrices are small."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.control import repeat

# From this order on, blocked LAPACK routines beat loops of rank-one updates.
BLOCKED_ORDER = 64
# Up to this many entries, XLA unrolls a product written as a sum, which beats its `dot`.
TINY = 256
# Up to this many multiplications, a product of matrices is written as a sum too, which is no loop.
TINY_PRODUCT = 1024
# Multiples of the golden ratio spread evenly and share no symmetry with a user's problem. This is
# its fractional part in 32 bits.
GOLDEN_RATIO = np.uint32(2**32 * (5**0.5 - 1) / 2)
# A longer constant is computed in the program. Built in, it would slow compilation.
LONGEST_CONSTANT = 1024


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Accelerators would otherwise round float32 products to about three digits."""
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """For tracing the solver's own code. Rules that the user set on promotion are for theirs."""
    with full_precision(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def indices(size: int) -> Array:
    return lax.iota(np.int32, size)


def positions(size: int) -> Any:
    """`indices`, but as a NumPy array if it is short, so that masks made of it are constants."""
    return np.arange(size, dtype=np.int32) if size <= LONGEST_CONSTANT else indices(size)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One entry or row. The index is clamped into range."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def put(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """Replace one entry or row, without the scatter that `.at[].set` would emit."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def take(vector: Array, places: Array) -> Array:
    """`vector[places]` for places known to be in range."""
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def outer(column: Array, row: Array) -> Array:
    return column[:, None] * row[None, :]


def matvec(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1) if matrix.size <= TINY else matrix @ vector


def vecmat(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[:, None] * matrix, axis=0) if matrix.size <= TINY else vector @ matrix


@jax.jit
def row_by_row(left: Array, right: Array) -> Array:
    """The products of two stacks of matrices, by a loop: a kernel cannot call a library."""
    count, height, _ = left.shape
    rows = jnp.zeros((count * height, right.shape[2]), left.dtype)
    if left.size and right.size:
        left = left.reshape(len(rows), -1)

        def add_row(k: Array, rows: Array) -> Array:
            matrix = right[0] if count == 1 else pick(right, lax.div(k, np.int32(height)))
            return put(rows, k, pick(left, k) @ matrix)

        rows = repeat(len(rows), add_row, rows)
    return rows.reshape(count, height, right.shape[2])


def matmul(left: Array, right: Array) -> Array:
    if left.size * right.shape[1] <= TINY_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    large = right.shape[1] >= BLOCKED_ORDER
    return left @ right if large else row_by_row(left[None], right[None])[0]


@jax.jit
def linear_solve(matrix: Array, right: Array) -> Array:
    """By Gaussian elimination on both. `jnp.linalg.solve` would compile a loop to permute them."""
    order = len(matrix)
    upper = lax.linalg.lu(jnp.concatenate([matrix, right[:, None]], axis=1))[0]
    return lax.linalg.triangular_solve(upper[:, :order], upper[:, order:], left_side=True)[:, 0]


def diagonal_matrix(entries: Array) -> Array:
    position = indices(entries.size)
    return jnp.where(position[:, None] == position[None, :], entries[None, :], 0)


def max_abs(array: Array) -> Array:
    return jnp.max(jnp.abs(array), initial=0)


def largest(vector: Array) -> tuple[Array, Array]:
    """The maximum and its first index; two plain reductions cost half of `argmax`."""
    value = jnp.max(vector)
    return value, jnp.min(jnp.where(vector == value, indices(vector.size), vector.size - 1))


def all_finite(*arrays: Array) -> Array:
    return jnp.all(jnp.concatenate([jnp.isfinite(array).ravel() for array in arrays]))


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient of non-negative numbers in which 0/0 is 0."""
    return numerator / jnp.maximum(denominator, jnp.finfo(denominator.dtype).tiny)


def power_of_eps(exponent: float, like: Array) -> Array:
    return jnp.full((), float(jnp.finfo(like.dtype).eps) ** exponent, like.dtype)


def irregular_vector(like: Array) -> Array:
    """A fixed vector of mixed signs with magnitudes between 1/2 and 1."""
    turns = (positions(like.size) + 1).astype(np.uint32) * GOLDEN_RATIO
    fraction = turns.astype(like.dtype) / 2.0**32
    return jnp.asarray(fraction - (fraction < 1 / 2), like.dtype)
