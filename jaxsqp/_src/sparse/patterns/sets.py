"""Arithmetic on dependency sets, within a budget of entries."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxsqp._src.sparse.limits import MOST_ENTRIES, TooDenseError
from jaxsqp._src.sparse.patterns.values import VARIES, Sets

# A search may go over its budget of entries this many times, which is a long program's worth.
WORK_PER_ENTRY = 100
# An operation on sets takes as long as this many entries do, however few it has.
OPERATION = 2000
# Any search gets this much work, which is a few seconds.
LEAST_WORK = 10**8


def relation(targets: Any, sources: Any, shape: tuple[int, int]) -> Sets:
    targets, sources = (a.ravel() for a in np.broadcast_arrays(targets, sources))
    return Sets((np.ones(targets.size), (targets, sources)), shape)


def identity(size: int, first: int = 0, width: int | None = None) -> Sets:
    steps = np.arange(size + 1)
    return Sets((np.ones(size), first + steps[:-1], steps), (size, width or size))


def numbered(shape: Sequence[int], first: int = 0) -> np.ndarray:
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def varying(sets: Sets) -> Sets:
    return Sets((np.full(sets.nnz, VARIES), sets.indices, sets.indptr), sets.shape)


def stacked(pieces: Sequence[Sets]) -> Sets:
    return pieces[0] if len(pieces) == 1 else sparse.vstack(pieces, "csr")


def union(*pieces: Sets) -> Sets:
    def add(a: Sets, b: Sets) -> Sets:
        same = np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
        if same:  # as most sums are, and SciPy takes several times as long
            return a if (a.data >= b.data).all() else Sets((a.data + b.data, *_places(a)), a.shape)
        return a + b

    return functools.reduce(add, pieces)


def _places(sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    return sets.indices, sets.indptr


class Budget:
    """The operations that can make sets grow. Each checks the size first."""

    def __init__(self, entries: int) -> None:
        self.entries = entries
        self._work_left = WORK_PER_ENTRY * entries + LEAST_WORK

    def spend(self, entries: int) -> None:
        """Count an operation that made this many."""
        self._work_left -= entries + OPERATION
        if self._work_left < 0:
            raise TooDenseError("following them took too long")

    def check_size(self, size: int) -> None:
        """Of an array. Each of its entries takes memory here, even if it depends on nothing."""
        if size > MOST_ENTRIES:
            raise TooDenseError(f"{size:,} entries")

    def check(self, entries: float) -> None:
        if entries > self.entries:
            raise TooDenseError(f"{entries:,.0f} entries")

    def take(self, sets: Sets, rows: np.ndarray) -> Sets:
        """These rows, where −1 stands for an empty one."""
        rows = rows.ravel()
        counts = np.concatenate([np.diff(sets.indptr), [0]])[rows]
        ends = np.append(0, np.cumsum(counts, dtype=np.int64))
        self.check(ends[-1])
        places = np.repeat(sets.indptr[rows] - ends[:-1], counts) + np.arange(ends[-1])
        return Sets((sets.data[places], sets.indices[places], ends), (rows.size, sets.shape[1]))

    def through(self, links: Sets, sets: Sets) -> Sets:
        """For each row of `links`, the union of the sets that it names."""
        counts = np.append(0, np.cumsum(np.diff(sets.indptr)[links.indices], dtype=np.int64))
        self.check(np.minimum(np.diff(counts[links.indptr]), sets.shape[1]).sum())
        return links @ sets

    def broadcast(self, sets: Sets, shape: Sequence[int], wanted: Sequence[int]) -> Sets:
        if tuple(shape) == tuple(wanted):
            return sets
        self.check(sets.nnz * math.prod(wanted) / max(math.prod(shape), 1))
        return self.take(sets, np.broadcast_to(numbered(shape), wanted))

    def reduce(self, sets: Sets, shape: Sequence[int], axes: Sequence[int]) -> Sets:
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        targets = np.broadcast_to(numbered(kept), shape)
        return relation(targets, numbered(shape), (math.prod(kept), targets.size)) @ sets

    def blur(self, sets: Sets, shape: Sequence[int], axes: Sequence[int]) -> Sets:
        """Every entry takes the sets of all that differ from it only along these axes."""
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        return self.broadcast(self.reduce(sets, shape, axes), kept, shape) if axes else sets

    def by_axes(self, links: Sequence[Sets], sets: Sets) -> Sets:
        """Apply a relation along each axis."""
        self.check(math.prod(link.nnz for link in links))
        product = functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), links, identity(1))
        return self.through(product, sets)
