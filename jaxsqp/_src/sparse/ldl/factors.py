"""Factorising a matrix that is given by its entries, and solving with it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import take
from jaxsqp._src.control import record, static
from jaxsqp._src.sparse.ldl.columns import Columns
from jaxsqp._src.sparse.ldl.symbolic import TILE, Layout
from jaxsqp._src.sparse.ldl.waves import Waves


@record
class Plan:
    tiles: int = static()
    slot: Array  # of each unknown
    unknown: Array  # in each slot; a gap names the one after the last
    phase: Columns | Waves

    @classmethod
    def of(cls, layout: Layout, first: np.ndarray, second: np.ndarray, in_kernel: bool) -> "Plan":
        slot = layout.slot
        unknown = np.full(layout.count * TILE, slot.size)
        unknown[slot] = np.arange(slot.size)
        gaps = np.flatnonzero(unknown == slot.size)
        # The entries are the diagonal, the others, and a one for each gap.
        column, row = np.sort([np.concatenate([slot, slot[a], gaps]) for a in (first, second)], 0)
        phase = Columns.of(layout, row, column) if in_kernel else Waves.of(layout, row, column)
        slots, unknowns = (jnp.asarray(a.astype(np.int32)) for a in (slot, unknown))
        return cls(layout.rows.size, slots, unknowns, phase)

    @property
    def entries(self) -> int:
        return self.tiles * TILE**2

    def blank(self, like: Array) -> Array:
        return jnp.zeros_like(like, shape=(self.tiles, TILE, TILE))

    def factorise(self, diagonal: Array, others: Array) -> tuple[Array, Array]:
        """The factors, and how many eigenvalues are negative."""
        gaps = jnp.ones(self.unknown.size - self.slot.size, diagonal.dtype)
        return self.phase.factorise(jnp.concatenate([diagonal, others, gaps]), self.blank(diagonal))

    def solve(self, factors: Array, right: Array) -> Array:
        ordered = take(jnp.pad(right, (0, 1)), self.unknown).reshape(-1, TILE)
        return take(self.phase.solve(factors, ordered).ravel(), self.slot)
