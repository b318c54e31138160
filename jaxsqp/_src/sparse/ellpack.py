"""Where a sparse matrix has entries, in the form that its products need.

A product gathers each row's terms and adds them up (sliced ELLPACK). That fuses into one operation
and is several times as fast as scattering them, and its result does not vary between runs on a GPU.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import take
from jaxsqp._src.control import record, static

# Rows share a slice while padding leaves it at most this many times their entries.
MOST_PADDING = 1.5
# A slice of its own costs about as much as this many padded entries.
SLICE_COST = 2000


def indices_of(array: np.ndarray) -> Array:
    return jnp.asarray(array.astype(np.int32))


def _slices(lengths: np.ndarray) -> list[np.ndarray]:
    """The rows, in groups of about one length."""
    rest, found = np.argsort(-lengths, kind="stable"), []
    while rest.size:
        padded = lengths[rest[0]] * np.arange(1, rest.size + 1)
        fits = padded <= MOST_PADDING * np.cumsum(lengths[rest]) + SLICE_COST
        count = np.flatnonzero(fits)[-1] + 1
        found.append(np.sort(rest[:count]))
        rest = rest[count:]
    return found or [rest]


@record
class Rows:
    """Each slice is a table with a line for each of its rows."""

    entries: list[Array]  # by their numbers, padded with −1
    columns: list[Array]
    places: Array | None  # of each row among those of the slices, if there are several

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, count: int) -> "Rows":
        lengths = np.bincount(rows, minlength=count)
        starts, in_order = np.cumsum(lengths) - lengths, np.argsort(rows, kind="stable")
        slices, tables = _slices(lengths), []
        for own in slices:
            steps = np.arange(lengths[own].max(initial=0))
            positions = np.where(steps < lengths[own, None], starts[own, None] + steps, -1)
            tables.append(np.append(in_order, -1)[positions])
        return cls(
            [indices_of(table) for table in tables],
            [indices_of(np.concatenate([columns, [0]])[table]) for table in tables],
            indices_of(np.argsort(np.concatenate(slices))) if len(slices) > 1 else None,
        )

    def reduced(self, reduce: Callable[..., Array], entries: Array, by_column: Array) -> Array:
        """`reduce` over each row of the entries times their columns' factors, starting from 0."""

        def of_slice(own: Array, columns: Array) -> Array:
            if not own.size:
                return jnp.zeros_like(entries, shape=len(own))
            terms = take(entries, jnp.maximum(own, 0)) * take(by_column, columns)
            return reduce(jnp.where(own >= 0, terms, 0), axis=1, initial=0)

        found = jnp.concatenate(list(map(of_slice, self.entries, self.columns)))
        return found if self.places is None else take(found, self.places)


@record
class Pattern:
    shape: tuple[int, int] = static()
    rows: Array  # of each entry
    columns: Array
    by_row: Rows
    by_column: Rows

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Pattern":
        tables = Rows.of(rows, columns, shape[0]), Rows.of(columns, rows, shape[1])
        return cls(shape, indices_of(rows), indices_of(columns), *tables)

    @property
    def T(self) -> "Pattern":
        return Pattern(self.shape[::-1], self.columns, self.rows, self.by_column, self.by_row)
