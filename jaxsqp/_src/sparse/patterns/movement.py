"""The operations that only move entries, in NumPy. Applied to numbered entries, they say where
each goes, and nothing has to be compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxsqp._src.compiler.jaxprs import shape_of


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _pad(a: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = a.shape[axis]
        places = before + np.arange(count) * (between + 1)
        length = before + count + max(count - 1, 0) * between + after
        kept = (places >= 0) & (places < length)  # negative padding cuts
        padded = np.full((*a.shape[:axis], length, *a.shape[axis + 1 :]), filler, a.dtype)
        np.moveaxis(padded, axis, 0)[places[kept]] = np.moveaxis(a, axis, 0)[kept]
        a = padded
    return a


MOVEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: np.squeeze(a, dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}


def moved(equation: JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = MOVEMENTS[equation.primitive.name](*arrays, **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


class Window:
    """A gather, a scatter or a dynamic slice: a small array that lies at indices in a large one."""

    def __init__(self, equation: JaxprEqn) -> None:
        name, params, shapes = equation.primitive.name, equation.params, equation.invars
        self.reads = name in ("gather", "dynamic_slice")
        self.large = shape_of(shapes[0])
        self.drops = params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
        if name.startswith("dynamic"):
            self.update, self.indices = 1, slice(1 if self.reads else 2, None)
            every = tuple(range(len(self.large)))
            self.numbers: tuple[Any, ...] = every, (), every, (), ()
        else:  # a scatter's numbers mean the same as those of its transpose
            self.update, self.indices = 2, slice(1, 2)
            self.numbers = tuple(params["dimension_numbers"])
        self.small = shape_of(equation.outvars[0] if self.reads else shapes[self.update])
        offsets, collapsed, self.indexed, batched, _ = self.numbers
        spanned = [axis for axis in range(len(self.large)) if axis not in (*collapsed, *batched)]
        self._offset_axes = dict(zip(spanned, offsets, strict=True))

    def extent(self, axis: int) -> int:
        return self.small[self._offset_axes[axis]] if axis in self._offset_axes else 1

    def places(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Where each entry of the small array lies, and whether its index was in range.

        There is one array of starts for each indexed axis.
        """
        offsets, _, indexed, batched, batch_axes = self.numbers
        outer = [axis for axis in range(len(self.small)) if axis not in offsets]
        grid = np.indices(self.small, sparse=True)
        along = {axis: grid[own] for axis, own in self._offset_axes.items()}
        along |= {axis: grid[outer[own]] for axis, own in zip(batched, batch_axes, strict=True)}
        in_range = np.ones(self.small, bool)
        for axis, given in zip(indexed, starts, strict=True):
            start = np.expand_dims(given, offsets).astype(np.int64) if given.ndim else given
            clipped = np.clip(start, 0, self.large[axis] - self.extent(axis)).astype(np.int64)
            in_range &= clipped == start
            along[axis] = along.get(axis, 0) + clipped
        places = np.zeros(self.small, np.int64)
        for axis, length in enumerate(self.large):
            places = places * length + along.get(axis, 0)
        return places, in_range
