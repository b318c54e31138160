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
    places: Array  # among the tiles' entries: of the diagonal, the other entries, and the gaps
    slot: Array  # of each unknown
    unknown: Array  # in each slot; a gap names the one after the last
    phase: Columns | Waves

    @classmethod
    def of(cls, layout: Layout, first: np.ndarray, second: np.ndarray, in_kernel: bool) -> "Plan":
        size = layout.slot.size
        unknown = np.full(layout.count * TILE, size)
        unknown[layout.slot] = np.arange(size)
        gaps = np.flatnonzero(unknown == size)
        of_gaps = layout.starts[gaps // TILE] * TILE**2 + gaps % TILE * (TILE + 1)
        ends = (np.append(np.arange(size), own) for own in (first, second))
        lists = np.append(layout.places(*ends), of_gaps), layout.slot, unknown
        phase = Columns.of(layout) if in_kernel else Waves.of(layout)
        places, slot, unknowns = (jnp.asarray(a.astype(np.int32)) for a in lists)
        return cls(layout.rows.size, places, slot, unknowns, phase)

    @property
    def entries(self) -> int:
        return self.tiles * TILE**2

    def blank(self, like: Array) -> Array:
        return jnp.zeros_like(like, shape=(self.tiles, TILE, TILE))

    def factorise(self, diagonal: Array, others: Array) -> tuple[Array, Array]:
        """The factors, and how many eigenvalues are negative."""
        gaps = jnp.ones(self.unknown.size - self.slot.size, diagonal.dtype)
        spots = self.blank(diagonal).ravel().at[self.places]
        entries = spots.set(
            jnp.concatenate([diagonal, others, gaps]),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )
        return self.phase.factorise(entries.reshape(-1, TILE, TILE))

    def solve(self, factors: Array, right: Array) -> Array:
        ordered = take(jnp.pad(right, (0, 1)), self.unknown).reshape(-1, TILE)
        return take(self.phase.solve(factors, ordered).ravel(), self.slot)
