"""The numeric phase for any device: waves of independent tiles, all of one width, in a scan.

The factors are those of `columns`. A column's work can start once all columns that update it are
done. Each piece of work factorises its own pivot, which costs arithmetic but saves launches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.algebra.dense import diagonal_matrix, take
from jaxsqp._src.control import device_varying, record, static
from jaxsqp._src.sparse.ldl.symbolic import TILE, Layout
from jaxsqp._src.sparse.ldl.tiles import (
    diagonal_terms,
    divided,
    negatives,
    pivoted,
    product,
    solved,
    times,
)

# Launching a wave costs about as much as this many pieces of work in it.
LAUNCH_COST = 16


def _levels(layout: Layout) -> np.ndarray:
    """For each column, the length of the longest chain of columns that it waits for."""
    levels = np.zeros(layout.count, np.int64)
    for column, (top, end) in enumerate(zip(layout.starts, layout.starts[1:], strict=False)):
        below = layout.rows[top + 1 : end]
        levels[below] = np.maximum(levels[below], levels[column] + 1)
    return levels


def depth(layout: Layout) -> int:
    """The least number of waves in a factorisation, and in each half of a solve."""
    return int(_levels(layout).max(initial=0)) + 1


def _in_waves(work: np.ndarray, levels: np.ndarray, beyond: int) -> Array:
    """Lines of work as (wave, field, place). Idle places have a target that is dropped."""
    counts = np.bincount(levels)
    width = min(
        (2**k for k in range(int(counts.max(initial=1)).bit_length() + 1)),
        key=lambda width: np.sum(-(-counts // width)) * (LAUNCH_COST + width),
    )
    waves, order = -(-counts // width), np.argsort(levels, kind="stable")
    shift = (np.cumsum(waves) - waves) * width - (np.cumsum(counts) - counts)
    padded = np.zeros((waves.sum() * width, work.shape[1]), np.int32)
    padded[:, 0] = beyond
    padded[np.arange(order.size) + shift[levels[order]]] = work[order]
    return jnp.asarray(padded.reshape(-1, width, work.shape[1]).mT)


def _subtract(array: Array, targets: Array, amounts: Array) -> Array:
    return array.at[targets].add(-amounts, mode="drop", wrap_negative_indices=False)


@record
class Waves:
    tiles: int = static()
    places: Array  # of the entries off the diagonal, among those of the tiles
    diagonal: Array
    updates: Array  # target, left, right and pivot tiles
    forward: Array  # row, column, tile and the column's pivot
    backward: Array  # column, row, tile and the row's pivot

    @classmethod
    def of(cls, layout: Layout, row: np.ndarray, column: np.ndarray) -> "Waves":
        columns, rows, levels = layout.columns, layout.rows, _levels(layout)
        tiles, pivots = np.arange(rows.size), layout.starts[columns]
        below = tiles - pivots  # a tile updates with itself, and with each above it in its column
        left = np.repeat(tiles, below)
        right = left - (np.arange(left.size) - np.repeat(np.cumsum(below) - below, below))
        targets = layout.tile_at(rows[left], rows[right])
        updates = np.column_stack([targets, left, right, pivots[left]])[targets >= 0]
        forward = np.column_stack([rows, columns, tiles, pivots])[below > 0]
        backward = np.column_stack([columns, rows, tiles, layout.starts[rows]])[below > 0]
        return cls(
            rows.size,
            jnp.asarray(layout.places(row, column), jnp.int32),
            jnp.asarray(layout.starts[:-1], jnp.int32),
            _in_waves(updates, levels[columns[updates[:, 1]]], rows.size),
            _in_waves(forward, levels[forward[:, 1]], layout.count),
            _in_waves(backward, levels.max() - levels[backward[:, 0]], layout.count),
        )

    def factorise(self, diagonal: Array, margins: Array, entries: Array) -> tuple[Array, Array]:
        """The factors, and how many eigenvalues are negative."""
        spots = jnp.zeros_like(diagonal, shape=self.tiles * TILE**2).at[self.places]
        matrix = spots.set(
            entries, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        ).reshape(-1, TILE, TILE)
        matrix = matrix.at[self.diagonal].add(jax.vmap(diagonal_matrix)(diagonal))

        def update(tiles: Array, wave: Array) -> tuple[Array, None]:
            left, right, pivot = take(tiles, wave[1:])
            weights = lax.optimization_barrier(divided(pivoted(pivot), right.mT))
            return _subtract(tiles, wave[0], product(left, weights)), None

        tiles = lax.scan(update, device_varying(matrix), self.updates)[0]
        on_diagonal = take(tiles, self.diagonal)
        pivots = pivoted(on_diagonal)
        rows, columns, below, _ = self.forward.swapaxes(0, 1)
        own = take(tiles, below)
        weights = lax.optimization_barrier(divided(take(pivots, columns), own.mT))
        terms = _subtract(jnp.zeros_like(margins), rows, -diagonal_terms(own, weights))
        count = jnp.sum(negatives(on_diagonal, pivots, terms, margins), dtype=jnp.int32)
        return tiles.at[self.diagonal].set(pivots), count

    def solve(self, factors: Array, right: Array) -> Array:
        def sweep(waves: Array, transposed: bool, start: Array) -> Array:
            def substitute(rest: Array, wave: Array) -> tuple[Array, None]:
                tile, pivot = take(factors, wave[2:])
                known = solved(pivot, take(rest, wave[1]))
                return _subtract(rest, wave[0], times(tile.mT if transposed else tile, known)), None

            return lax.scan(substitute, device_varying(start), waves)[0]

        rest = sweep(self.backward, True, sweep(self.forward, False, right))
        return solved(take(factors, self.diagonal), rest)
