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


def diagonal_terms(left: Array, right: Array) -> Array:
    """The magnitudes that each diagonal entry of their product adds up."""
    terms = (jnp.abs(left[..., :, k] * right[..., k, :]) for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, terms)


def _inverse(block: Array) -> Array:
    a, b, c = block[..., 0, 0], block[..., 1, 0], block[..., 1, 1]
    adjugate = jnp.stack([jnp.stack([c, -b], -1), jnp.stack([-b, a], -1)], -1)
    # The barrier stops XLA from computing the inverse again for each use.
    return lax.optimization_barrier(adjugate / (a * c - b * b)[..., None, None])


def _second_pivot(tile: Array, lower: Array) -> Array:
    return tile[..., PAIR:, PAIR:] - product(lower, tile[..., PAIR:, :PAIR].mT)


def pivoted(tile: Array) -> Array:
    """The factors of a symmetric tile, from its lower half.

    The inverses of its two pivots are on the diagonal, and the multiplier between them is below it.
    """
    first = _inverse(tile[..., :PAIR, :PAIR])
    lower = product(tile[..., PAIR:, :PAIR], first)
    second = _inverse(_second_pivot(tile, lower))
    halves = jnp.concatenate([first, lower.mT], -1), jnp.concatenate([lower, second], -1)
    return jnp.concatenate(halves, -2)


def negatives(tile: Array, factors: Array, terms: Array, margins: Array) -> Array:
    """The number of its negative eigenvalues, once each pivot's diagonal is lowered by these shares
    of the terms that it adds up. Those from other tiles are given."""

    def of_pivot(block: Array, lowering: Array) -> Array:
        a, c = (block[..., k, k] - lowering[..., k] for k in range(PAIR))
        return jnp.where(a * c < block[..., 1, 0] ** 2, 1, jnp.where(a < 0, jnp.int32(2), 0))

    lower = factors[..., PAIR:, :PAIR]
    later = terms[..., PAIR:] + diagonal_terms(lower, tile[..., PAIR:, :PAIR].mT)
    in_first = of_pivot(tile, margins * terms)
    return in_first + of_pivot(_second_pivot(tile, lower), margins[..., PAIR:] * later)


def divided(factors: Array, right: Array) -> Array:
    """A tile's inverse times a matrix. Forming the inverse would lose the digits that cancel."""
    top, lower = right[..., :PAIR, :], factors[..., PAIR:, :PAIR]
    bottom = product(factors[..., PAIR:, PAIR:], right[..., PAIR:, :] - product(lower, top))
    top = product(factors[..., :PAIR, :PAIR], top) - product(lower.mT, bottom)
    return jnp.concatenate([top, bottom], -2)


def solved(factors: Array, vector: Array) -> Array:
    return divided(factors, vector[..., None])[..., 0]
