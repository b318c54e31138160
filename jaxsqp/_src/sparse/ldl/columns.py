"""The numeric phase for a CPU: loops over the tiles, in one kernel whose size is that of its code.

The factors are U = LD below the diagonal and D's own factors on it. No loop reads one place of an
array and writes another, since XLA would then copy the array on each pass.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.algebra.dense import diagonal_matrix, pick, put
from jaxsqp._src.compiler.kernel import as_kernel
from jaxsqp._src.control import loop, record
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

T = TypeVar("T")

ONE = np.uint32(1)


def _over(first: Array | int, last: Array | int, body: Callable[[Array, T], T], start: T) -> T:
    begin = jnp.asarray(first, jnp.uint32), start
    return loop(lambda c: c[0] < last, lambda c: (c[0] + ONE, body(*c)), begin)[1]


def _factorise(
    starts: Array,
    rows: Array,
    row_starts: Array,
    sources: Array,
    entry_starts: Array,
    places: Array,
    entries: Array,
    diagonal: Array,
    margins: Array,
) -> tuple[Array, Array]:
    """Each column is gathered in `work`, by row, and takes its updates from the earlier ones."""

    def column(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, work, count = state
        top, end = pick(starts, j), pick(starts, j + ONE)

        def take_entry(k: Array, work: Array) -> Array:
            which, *place = pick(places, k)
            entry = pick(entries, which).reshape(1, 1, 1)
            return lax.dynamic_update_slice(work, entry, place, allow_negative_indices=False)

        def take_update(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            (work, terms), (pivot, own, last) = sums, pick(sources, k)
            weights = divided(pick(factors, pivot), pick(factors, own).T)

            # A product for a row that this column lacks is zero, so it may land anywhere.
            def subtract(p: Array, work: Array) -> Array:
                row = pick(rows, p)
                return put(work, row, pick(work, row) - product(pick(factors, p), weights))

            terms += diagonal_terms(pick(factors, own), weights)
            return _over(own, last, subtract, work), terms

        work = _over(top, end, lambda p, w: put(w, pick(rows, p), jnp.zeros_like(w[0])), work)
        work = _over(pick(entry_starts, j), pick(entry_starts, j + ONE), take_entry, work)
        own, updates = pick(diagonal, j), (pick(row_starts, j), pick(row_starts, j + ONE))
        work, terms = _over(*updates, take_update, (work, jnp.zeros_like(own)))
        tile = pick(work, j) + diagonal_matrix(own)
        pivot = pivoted(tile)
        stored = _over(
            top + ONE,
            end,
            lambda p, f: put(f, p, pick(work, pick(rows, p))),
            put(factors, top, pivot),
        )
        return stored, work, count + negatives(tile, pivot, terms, pick(margins, j))

    # These are made here, since XLA would copy an argument before writing to it.
    stored = jnp.zeros((rows.size, TILE, TILE), diagonal.dtype)
    work = jnp.zeros((len(diagonal), TILE, TILE), diagonal.dtype)
    factors, _, count = _over(0, len(diagonal), column, (stored, work, jnp.int32(0)))
    return factors, count


def _solve(starts: Array, rows: Array, factors: Array, right: Array) -> Array:
    count = starts.size - 1

    def forward(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, own = state  # own is rest[j], carried because reading it here would copy rest
        top = pick(starts, j)
        scaled = solved(pick(factors, top), own)

        def subtract(p: Array, rest: Array) -> Array:
            row = pick(rows, p)
            return put(rest, row, pick(rest, row) - times(pick(factors, p), scaled))

        rest = _over(top + ONE, pick(starts, j + ONE), subtract, rest)
        return rest, pick(rest, j + ONE)

    rest = _over(0, count, forward, (right, right[0]))[0]

    def backward(k: Array, x: Array) -> Array:
        j = np.uint32(count - 1) - k
        top = pick(starts, j)

        def subtract(p: Array, total: Array) -> Array:
            return total - times(pick(factors, p).T, pick(x, pick(rows, p)))

        total = _over(top + ONE, pick(starts, j + ONE), subtract, pick(rest, j))
        return put(x, j, solved(pick(factors, top), total))

    return _over(0, count, backward, jnp.zeros_like(right))


def _by_column(columns: np.ndarray, lists: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each column's lists start, and the lists in that order. They are never empty."""
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(count + 1))
    return starts, np.pad(lists[order], ((0, 1), (0, 0)))


@record
class Columns:
    starts: Array
    rows: Array
    row_starts: Array  # of each row in `sources`
    sources: Array  # for each tile below the diagonal, by row: its column's top, itself, the end
    entry_starts: Array  # of each column in `places`
    places: Array  # for each entry off the diagonal: its number, tile's row, and place there

    @classmethod
    def of(cls, layout: Layout, row: np.ndarray, column: np.ndarray) -> "Columns":
        columns, starts, rows = layout.columns, layout.starts, layout.rows
        below = np.flatnonzero(rows != columns)
        sources = np.column_stack([starts[columns[below]], below, starts[columns[below] + 1]])
        places = np.column_stack([np.arange(row.size), row // TILE, row % TILE, column % TILE])
        updates = _by_column(rows[below], sources, layout.count)
        lists = starts, rows, *updates, *_by_column(column // TILE, places, layout.count)
        return cls(*(jnp.asarray(a.astype(np.uint32)) for a in lists))

    def factorise(self, diagonal: Array, margins: Array, entries: Array) -> tuple[Array, Array]:
        """The factors, and how many eigenvalues are negative."""
        updates, given = (self.row_starts, self.sources), (self.entry_starts, self.places)
        entries = entries if entries.size else jnp.zeros_like(entries, shape=1)
        run = as_kernel(_factorise, only_loops=True)
        return run(self.starts, self.rows, *updates, *given, entries, diagonal, margins)

    def solve(self, factors: Array, right: Array) -> Array:
        return as_kernel(_solve, only_loops=True)(self.starts, self.rows, factors, right)
