"""Cholesky of a block-tridiagonal matrix with a border, in log₂(blocks) rounds of batched calls.

The matrix is a sum of elements. Element k is a dense matrix over (block k, block k + 1, border).
Each round joins neighbouring elements in pairs, and eliminates the block that the two share:

    pivot = L·Lᵀ        X = L⁻¹·coupling        joined = the rest of both − XᵀX

What is left is again such a chain, of half the length. A vector is a sum of elements too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.control import record


@record
class Factors:
    rounds: list[tuple[Array, Array]]  # L⁻¹ and X, for each pair
    last: Array  # L⁻¹ of the one element that is left. It is NaN if any pivot was not positive


def _divided(pivots: Array, right: Array) -> tuple[Array, Array]:
    """L⁻¹ and L⁻¹·right. With the first, a solve needs no call into a library."""
    order = pivots.shape[-1]
    identity = jnp.zeros_like(pivots) + jnp.eye(order, dtype=pivots.dtype)
    triangles = lax.linalg.cholesky(pivots, symmetrize_input=False)
    both = jnp.concatenate([identity, right], axis=2)
    both = lax.linalg.triangular_solve(triangles, both, left_side=True, lower=True)
    return both[..., :order], both[..., order:]


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


def _pairs(elements: Array) -> tuple[Array, Array, Array]:
    """The first and the second of each pair, and the one that is left over, if any."""
    end = len(elements) // 2 * 2
    return elements[:end:2], elements[1:end:2], elements[end:]


def _kept(size: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The places that a joined element takes from the first of a pair, and from the second."""
    block = np.arange(size) // width
    return block != 1, block != 0


def factorise(elements: Array, width: int) -> Factors:
    of_first, of_second = _kept(elements.shape[1], width)
    rounds, shared = [], slice(width, 2 * width)
    while len(elements) > 1:
        first, second, odd = _pairs(elements)
        pivots = first[:, shared, shared] + second[:, :width, :width]
        coupling = of_first * first[:, shared] + of_second * second[:, :width]
        inverse, divided = _divided(pivots, coupling)
        rest = np.outer(of_first, of_first) * first + np.outer(of_second, of_second) * second
        elements = jnp.concatenate([rest - divided.mT @ divided, odd])
        rounds.append((inverse, divided))
    return Factors(rounds, _divided(elements, elements[..., :0])[0])


def solve(factors: Factors, elements: Array, width: int) -> Array:
    """The solution on each element, for the right side that these add up to."""
    of_first, of_second = _kept(elements.shape[1], width)
    forward = []
    for inverse, divided in factors.rounds:
        first, second, odd = _pairs(elements)
        forward.append(_times(inverse, first[:, width : 2 * width] + second[:, :width]))
        rest = of_first * first + of_second * second
        elements = jnp.concatenate([rest - _times(divided.mT, forward[-1]), odd])
    solution = _times(factors.last.mT, _times(factors.last, elements))
    for (inverse, divided), known in zip(factors.rounds[::-1], forward[::-1], strict=True):
        joined, odd = jnp.split(solution, [len(known)])
        middle = _times(inverse.mT, known - _times(divided, joined))
        left, right, border = jnp.split(joined, [width, 2 * width], axis=1)
        both = jnp.concatenate([left, middle, border, middle, right, border], axis=1)
        solution = jnp.concatenate([both.reshape(-1, joined.shape[1]), odd])
    return solution
