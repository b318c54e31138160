"""The sets of one operation's results. An operation without a rule couples all that it is given."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxsqp._src.compiler.jaxprs import ELEMENTWISE, shape_of
from jaxsqp._src.sparse.patterns.movement import MOVEMENTS, Window, moved
from jaxsqp._src.sparse.patterns.sets import Budget, identity, numbered, relation, stacked, union
from jaxsqp._src.sparse.patterns.values import Facts, Sets, Value

# The zeros of a constant matrix count only in sums longer than this. Those of a small one gain
# little, and would make a new pattern of every change in its data.
LONG_SUM = 32

_SAME_ENTRIES = ELEMENTWISE | {"device_put", "name", "reshard", "sharding_constraint"}
_WINDOWS = {"gather", "dynamic_slice", "dynamic_update_slice"} | {
    "scatter" + kind for kind in ("", "-add", "-sub", "-mul", "-min", "-max")
}
# How many last axes make up one element of a batch.
_CORE_RANK = {"triangular_solve": 2, "tridiagonal_solve": 2}


def _flat(places: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """The positions of these entries once these axes are made one."""
    flat = np.zeros(places.shape[1], np.int64)
    for axis in axes:
        flat = flat * shape[axis] + places[axis]
    return flat


class Operation:
    def __init__(
        self, equation: JaxprEqn, inputs: Sequence[Value], width: int, budget: Budget, facts: Facts
    ) -> None:
        self.equation, self.params, self.name = equation, equation.params, equation.primitive.name
        self.inputs, self.width, self.budget, self.facts = inputs, width, budget, facts
        self.shapes = list(map(shape_of, equation.invars))
        self.results = list(map(shape_of, equation.outvars))
        self.moving: dict[int, Any] = {
            i: value.sets for i, value in enumerate(inputs) if value.sets is not None
        }

    def sets(self) -> list[Sets]:
        if self.name in MOVEMENTS:
            return self._movement()
        rules: dict[str, Callable[[], Sets | None]] = {
            "bcoo_dot_general": self._sparse_product,
            "bcoo_dot_general_sampled": self._sampled_product,
            "bcsr_dot_general": self._sparse_product,
            "conv_general_dilated": self._convolution,
            "cumsum": self._running_sum,
            "dot_general": self._product,
            "reduce_sum": self._sum,
            "reduce_window_sum": self._window_sum,
            "select_and_gather_add": self._window_sum,
            "select_and_scatter_add": self._window_spread,
        }
        rule = self._elementwise if self.name in _SAME_ENTRIES else rules.get(self.name)
        rule = self._window if self.name in _WINDOWS else rule
        found = rule() if rule and len(self.results) == 1 else None
        return self._coupled() if found is None else [found]

    def _coupled(self) -> list[Sets]:
        core = len(self.params["fft_lengths"]) if self.name == "fft" else _CORE_RANK.get(self.name)
        batch = self.results[0][:-core] if core else ()
        pieces = (
            self.budget.reduce(sets, self.shapes[i], range(len(batch), len(self.shapes[i])))
            for i, sets in self.moving.items()
        )
        whole = union(*pieces)
        return [
            self.budget.broadcast(whole, batch + (1,) * (len(shape) - len(batch)), shape)
            for shape in self.results
        ]

    def _movement(self) -> list[Sets]:
        if self.name == "squeeze" or (self.name == "reshape" and not self.params["dimensions"]):
            return [self.moving[0]]
        firsts = np.cumsum([0, *(sets.shape[0] for sets in self.moving.values())])
        arrays = [np.broadcast_to(-1, shape) for shape in self.shapes]
        for i, first in zip(self.moving, firsts, strict=False):
            arrays[i] = numbered(self.shapes[i], first)
        table = stacked(list(self.moving.values()))
        return [self.budget.take(table, rows) for rows in moved(self.equation, arrays)]

    def _kept(self, position: int) -> np.ndarray | None:
        """Where an operand of an elementwise operation counts, if that is not everywhere."""
        if self.name == "select_n" and position:
            mask = self.facts.mask(self.inputs[0])
            return None if mask is None else mask == position - 1
        # A factor with more entries than the input is a matrix, even if no product is named.
        if self.name == "mul" and math.prod(self.shapes[1 - position]) > LONG_SUM * self.width:
            return self.facts.nonzeros(self.inputs[1 - position])
        return None

    def _elementwise(self) -> Sets:
        shape, pieces = self.results[0], []
        for i, sets in self.moving.items():
            if (kept := self._kept(i)) is None:
                pieces.append(self.budget.broadcast(sets, self.shapes[i], shape))
            else:
                rows = np.broadcast_to(numbered(self.shapes[i]), shape)
                pieces.append(self.budget.take(sets, np.where(kept, rows, -1)))
        return union(*pieces)

    def _sum(self) -> Sets:
        return self.budget.reduce(self.moving[0], self.shapes[0], self.params["axes"])

    def _running_sum(self) -> Sets:
        links = [identity(length) for length in self.shapes[0]]
        length = self.shapes[0][self.params["axis"]]
        self.budget.check(length**2 / 2)
        triangle = np.triu_indices(length) if self.params["reverse"] else np.tril_indices(length)
        links[self.params["axis"]] = relation(*triangle, (length, length))
        return self.budget.by_axes(links, self.moving[0])

    def _window(self) -> Sets | None:
        window = Window(self.equation)
        if any(value.sets is not None for value in self.inputs[window.indices]):
            return None
        found = [self.facts.indices(value) for value in self.inputs[window.indices]]
        if not self.name.startswith("dynamic"):
            found = [
                None if found[0] is None else found[0][..., k] for k in range(len(window.indexed))
            ]
        # An index that is not known may be any.
        anywhere = [
            axis
            for axis, start in zip(window.indexed, found, strict=True)
            if start is None and window.extent(axis) < window.large[axis]
        ]
        places, in_range = window.places([np.array(0) if s is None else s for s in found])
        if window.reads:
            table = self.budget.blur(self.moving[0], window.large, anywhere)
            return self.budget.take(table, np.where(in_range | (not window.drops), places, -1))
        pieces, size = [], math.prod(window.large)
        if 0 in self.moving:
            rows = np.arange(size)
            overwrites = self.name == "dynamic_update_slice" or (
                self.name == "scatter" and self.params["update_jaxpr"] is None
            )
            if overwrites and all(start is not None for start in found):
                rows[places[in_range]] = -1
            pieces.append(self.budget.take(self.moving[0], rows))
        if window.update in self.moving:
            # JAX leaves it open whether a window that is partly outside is dropped or clipped.
            links = relation(places, numbered(window.small), (size, places.size))
            written = links @ self.moving[window.update]
            pieces.append(self.budget.blur(written, window.large, anywhere))
        return union(*pieces)

    def _as_matrices(self, array: np.ndarray, side: int) -> np.ndarray:
        """An operand of a product, with the axes (batch, free, summed)."""
        summed, batch = (axes[side] for axes in self.params["dimension_numbers"])
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[a] for a in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    def _matrix_times(
        self, side: int, position: int, entries: Sequence[np.ndarray], free: int
    ) -> Sets:
        """The product of one operand with a matrix that has these (batch, free, summed) entries."""
        own = self._as_matrices(numbered(self.shapes[position]), side)
        (batch, row, term), (count, width, _) = entries, own.shape
        self.budget.check(row.size * width)
        results = numbered((count, free, width)) if side else numbered((count, width, free)).mT
        links = relation(results[batch, row], own[batch, :, term], (results.size, own.size))
        return self.budget.through(links, self.moving[position])

    def _product(self) -> Sets:
        pieces = []
        for side, sets in self.moving.items():
            own = self._as_matrices(numbered(self.shapes[side]), side)
            count, width, terms = own.shape
            free = math.prod(self.results[0]) // (count * width)
            nonzeros = self.facts.nonzeros(self.inputs[1 - side]) if terms > LONG_SUM else None
            if nonzeros is not None and not nonzeros.all():
                entries = np.nonzero(self._as_matrices(nonzeros, 1 - side))
                pieces.append(self._matrix_times(side, side, entries, free))
                continue
            totals = relation(numbered((count, width, 1)), own, (count * width, own.size)) @ sets
            shapes = [(count, 1, width), (count, free, width)]
            pieces.append(
                self.budget.broadcast(totals, *(s if side else (s[0], s[2], s[1]) for s in shapes))
            )
        return union(*pieces)

    def _stored(self, values: Sequence[Value], shape: Sequence[int]) -> tuple[Any, Any] | None:
        """For a BCOO or BCSR array with these indices, each stored entry's number and its place."""
        stored = [self.facts.indices(value) for value in values]
        if any(array is None for array in stored):
            return None
        indices, *starts = (np.asarray(array) for array in stored)
        if starts and indices.ndim == 1:
            rows = np.searchsorted(starts[0], np.arange(indices.size), side="right") - 1
            indices = np.column_stack([rows, indices])
        elif starts:
            return None
        batch = tuple(shape[: indices.ndim - 2])
        if len(batch) + indices.shape[-1] != len(shape):  # its entries are dense blocks
            return None
        indices = np.broadcast_to(indices, (*batch, *indices.shape[-2:]))
        places = np.concatenate([np.indices(indices.shape[:-1])[:-1], np.moveaxis(indices, -1, 0)])
        places, limits = places.reshape(len(shape), -1), np.array(shape)[:, None]
        places = np.where(places < 0, places + limits, places)
        real = ((places >= 0) & (places < limits)).all(axis=0)  # the rest is padding
        return np.flatnonzero(real), places[:, real]

    def _sparse_product(self) -> Sets | None:
        """A BCOO or BCSR array times a dense one."""
        position, shape = len(self.inputs) - 1, self.params["lhs_spinfo"].shape
        stored = self._stored(self.inputs[1:position], shape)
        if stored is None or not self.moving.keys() <= {0, position}:
            return None
        summed, batch = (axes[0] for axes in self.params["dimension_numbers"])
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        entries = [_flat(stored[1], shape, axes) for axes in (batch, free, summed)]
        height, pieces = math.prod(shape[axis] for axis in free), []
        if position in self.moving:
            pieces.append(self._matrix_times(1, position, entries, height))
        if 0 in self.moving:
            count = math.prod(shape[axis] for axis in batch)
            results = numbered(self.results[0]).reshape(count, height, -1)
            own = numbered(self.shapes[0])
            data = np.broadcast_to(own, (*shape[: own.ndim - 1], own.shape[-1])).ravel()[stored[0]]
            self.budget.check(data.size * results.shape[2])
            links = relation(results[*entries[:2]], data[:, None], (results.size, own.size))
            pieces.append(self.budget.through(links, self.moving[0]))
        return union(*pieces)

    def _sampled_product(self) -> Sets | None:
        """The entries of a dense product at a BCOO array's indices, as in the transpose of that."""
        groups = [self._as_matrices(numbered(self.shapes[side]), side) for side in (0, 1)]
        summed, batch = self.params["dimension_numbers"]
        free = [
            [length for axis, length in enumerate(own) if axis not in (*summed[k], *batch[k])]
            for k, own in enumerate(self.shapes[:2])
        ]
        shape = [*(self.shapes[0][axis] for axis in batch[0]), *free[0], *free[1]]
        stored = self._stored(self.inputs[2:], shape)
        if stored is None or self.results[0] != (
            *shape[: len(self.shapes[2]) - 2],
            self.shapes[2][-2],
        ):
            return None
        whole = _flat(stored[1], shape, range(len(shape)))
        batches, *rows = np.unravel_index(whole, (*groups[0].shape[:2], groups[1].shape[1]))
        self.budget.check(whole.size * groups[0].shape[2])
        size, pieces = math.prod(self.results[0]), []
        for side, sets in self.moving.items():
            terms = groups[side][batches, rows[side]]
            links = relation(stored[0][:, None], terms, (size, groups[side].size))
            pieces.append(self.budget.through(links, sets))
        return union(*pieces)

    def _sliding(self, length: int, count: int, taps: int, *settings: Any) -> Sets:
        """Along one axis of this length, which entries each of `count` windows sees."""
        stride, (before, _), spacing, dilation = settings
        self.budget.check(count * taps)
        seen = np.arange(count)[:, None] * stride + np.arange(taps) * dilation - before
        real = (seen >= 0) & (seen % spacing == 0) & (seen // spacing < length)
        return relation(np.nonzero(real)[0], seen[real] // spacing, (count, length))

    def _windows(self, image: Sequence[int], pooled: Sequence[int]) -> list[Sets]:
        keys = "window_dimensions window_strides padding base_dilation window_dilation".split()
        settings = (self.params.get(key, [1] * len(image)) for key in keys)
        return [self._sliding(*own) for own in zip(image, pooled, *settings, strict=True)]

    def _window_sum(self) -> Sets | None:
        """A sum over each window, or the tangent of its largest entry, which may be any."""
        if list(self.moving) != [0]:
            return None
        return self.budget.by_axes(self._windows(self.shapes[0], self.results[0]), self.moving[0])

    def _window_spread(self) -> Sets | None:
        """The transpose of that."""
        if list(self.moving) != [0]:
            return None
        links = [Sets(own.T) for own in self._windows(self.results[0], self.shapes[0])]
        return self.budget.by_axes(links, self.moving[0])

    def _convolution(self) -> Sets | None:
        if list(self.moving) != [0] or self.params["batch_group_count"] != 1:
            return None
        (image, kernel, result), shape = self.params["dimension_numbers"], self.shapes[0]
        groups, given, made = self.params["feature_group_count"], shape[image[1]], self.results[0]
        in_group = [np.arange(size) * groups // size for size in (made[result[1]], given)]
        links = [identity(shape[image[0]]), Sets(np.equal.outer(*in_group).astype(float))]
        keys = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
        for k, own in enumerate(zip(*(self.params[key] for key in keys), strict=True), 2):
            taps = self.shapes[1][kernel[k]]
            links.append(self._sliding(shape[image[k]], made[result[k]], taps, *own))
        ordered = self.budget.take(self.moving[0], numbered(shape).transpose(image))
        places = numbered([made[axis] for axis in result]).transpose(np.argsort(result))
        return self.budget.take(self.budget.by_axes(links, ordered), places)
