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
            "bcsr_dot_general": self._sparse_product,
            "conv_general_dilated": self._convolution,
            "cumsum": self._running_sum,
            "dot_general": self._product,
            "reduce_sum": self._sum,
            "reduce_window_sum": self._window_sum,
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

    def _sparse_product(self) -> Sets | None:
        """A BCOO or BCSR matrix times an array."""
        position, shape = len(self.inputs) - 1, self.params["lhs_spinfo"].shape
        (summed, _), (batch, _) = self.params["dimension_numbers"]
        plain = len(self.shapes[0]) == len(summed) == 1 and len(shape) == 2 and not batch
        stored = [self.facts.indices(value) for value in self.inputs[1:position]]
        if not plain or list(self.moving) != [position] or any(a is None for a in stored):
            return None
        first, *starts = (np.asarray(a) for a in stored)
        if starts:
            rows = np.searchsorted(starts[0], np.arange(first.size), side="right") - 1
            first = np.column_stack([rows, first])
        first = np.where(first < 0, first + shape, first)
        first = first[((first >= 0) & (first < shape)).all(axis=1)]  # the rest is padding
        row, term = first[:, 1 - summed[0]], first[:, summed[0]]
        entries = np.zeros_like(row), row, term
        return self._matrix_times(1, position, entries, shape[1 - summed[0]])

    def _sliding(self, axis: int, own: int, taps: int, *settings: Any) -> Sets:
        """Along one axis, which entries of the first operand each entry of the result sees."""
        stride, (before, _), spacing, dilation = settings
        length, count = self.shapes[0][axis], self.results[0][own]
        self.budget.check(count * taps)
        seen = np.arange(count)[:, None] * stride + np.arange(taps) * dilation - before
        real = (seen >= 0) & (seen % spacing == 0) & (seen // spacing < length)
        return relation(np.nonzero(real)[0], seen[real] // spacing, (count, length))

    def _window_sum(self) -> Sets:
        keys = "window_dimensions window_strides padding base_dilation window_dilation".split()
        settings = zip(*(self.params[key] for key in keys), strict=True)
        links = [self._sliding(axis, axis, *own) for axis, own in enumerate(settings)]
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
            links.append(self._sliding(image[k], result[k], self.shapes[1][kernel[k]], *own))
        ordered = self.budget.take(self.moving[0], numbered(shape).transpose(image))
        places = numbered([made[axis] for axis in result]).transpose(np.argsort(result))
        return self.budget.take(self.budget.by_axes(links, ordered), places)
