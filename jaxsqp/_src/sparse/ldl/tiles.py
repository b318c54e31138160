"""Arithmetic on tiles, written out so that it needs no library. Leading axes are batches."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.sparse.ldl.symbolic import PAIR


def product(left: Array, right: Array) -> Array:
    terms = (left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, terms)


def times(tile: Array, vector: Array) -> Array:
    terms = (tile[..., :, k] * vector[..., None, k] for k in range(vector.shape[-1]))
    return functools.reduce(jnp.add, terms)


def _pivot(block: Array) -> tuple[Array, Array]:
    a, b, c = block[..., 0, 0], block[..., 1, 0], block[..., 1, 1]
    determinant = a * c - b * b
    adjugate = jnp.stack([jnp.stack([c, -b], -1), jnp.stack([-b, a], -1)], -1)
    negatives = jnp.where(determinant < 0, 1, jnp.where(a < 0, jnp.int32(2), 0))
    # The barrier stops XLA from computing the inverse again for each use.
    return lax.optimization_barrier(adjugate / determinant[..., None, None]), negatives


def pivoted(tile: Array) -> tuple[Array, Array]:
    """The factors of a symmetric tile from its lower half, and its negative eigenvalues' number.

    The inverses of its two pivots are on the diagonal, and the multiplier between them is below it.
    """
    first, in_first = _pivot(tile[..., :PAIR, :PAIR])
    coupling = tile[..., PAIR:, :PAIR]
    lower = product(coupling, first)
    second, in_second = _pivot(tile[..., PAIR:, PAIR:] - product(lower, coupling.mT))
    halves = jnp.concatenate([first, lower.mT], -1), jnp.concatenate([lower, second], -1)
    return jnp.concatenate(halves, -2), in_first + in_second


def divided(factors: Array, right: Array) -> Array:
    """A tile's inverse times a matrix. Forming the inverse would lose the digits that cancel."""
    top, lower = right[..., :PAIR, :], factors[..., PAIR:, :PAIR]
    bottom = product(factors[..., PAIR:, PAIR:], right[..., PAIR:, :] - product(lower, top))
    top = product(factors[..., :PAIR, :PAIR], top) - product(lower.mT, bottom)
    return jnp.concatenate([top, bottom], -2)


def solved(factors: Array, vector: Array) -> Array:
    return divided(factors, vector[..., None])[..., 0]
