"""Factorising a matrix that is given by its entries, and solving with it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import take
from jaxsqp._src.control import record, static
from jaxsqp._src.sparse.ldl.columns import Columns
from jaxsqp._src.sparse.ldl.symbolic import TILE, Layout
from jaxsqp._src.sparse.ldl.waves import Waves

# A sum of k terms is taken to be off by √k times this many ulps of their magnitudes.
PIVOT_ULPS = 2


@record
class Plan:
    tiles: int = static()
    slot: Array  # of each unknown
    unknown: Array  # in each slot; a gap names the one after the last
    updates: Array  # how many terms each diagonal tile adds up
    phase: Columns | Waves

    @classmethod
    def of(cls, layout: Layout, first: np.ndarray, second: np.ndarray, in_kernel: bool) -> "Plan":
        slot = layout.slot
        unknown = np.full(layout.count * TILE, slot.size)
        unknown[slot] = np.arange(slot.size)
        column, row = np.sort([slot[first], slot[second]], axis=0)
        phase = Columns.of(layout, row, column) if in_kernel else Waves.of(layout, row, column)
        lists = slot, unknown, np.bincount(layout.rows)
        slots, unknowns, updates = (jnp.asarray(a.astype(np.int32)) for a in lists)
        return cls(layout.rows.size, slots, unknowns, updates, phase)

    @property
    def entries(self) -> int:
        return self.tiles * TILE**2

    @property
    def work(self) -> int:
        """Roughly, of a factorisation and its solves, if the fronts are a few tiles wide."""
        return self.entries * TILE**3

    def blank(self, like: Array) -> Array:
        return jnp.zeros_like(like, shape=(self.tiles, TILE, TILE))

    def _in_slots(self, by_unknown: Array, of_gaps: int) -> Array:
        padded = jnp.pad(by_unknown, (0, 1), constant_values=of_gaps)
        return take(padded, self.unknown).reshape(-1, TILE)

    def factorise(self, diagonal: Array, others: Array, primal: int) -> tuple[Array, Array]:
        """The factors, and how many eigenvalues are negative. Unknowns past the first `primal`
        belong to constraints.

        A dependent constraint's pivot is what cancellation leaves. If rounding made it positive, it
        would hide a saddle from that count. So there, it is lowered by the rounding of its updates.
        """
        own, eps = self._in_slots(diagonal, 1), jnp.finfo(diagonal.dtype).eps
        margin = PIVOT_ULPS * eps * jnp.sqrt((TILE * self.updates).astype(own.dtype))
        margins = jnp.where(self.unknown.reshape(own.shape) >= primal, margin[:, None], 0)
        return self.phase.factorise(own, margins, others)

    def solve(self, factors: Array, right: Array) -> Array:
        return take(self.phase.solve(factors, self._in_slots(right, 0)).ravel(), self.slot)
