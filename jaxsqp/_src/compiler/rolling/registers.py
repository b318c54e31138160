"""The values of a listing while it is replayed.

A loop returns one array for all its passes. Its rows stay in it until they are needed singly, so
that a list built by one loop reaches the next, or `jnp.stack`, without a step for each entry.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.compiler.jaxprs import apply, is_window, shape_of
from jaxsqp._src.compiler.rolling.listing import Step


@dataclasses.dataclass(frozen=True)
class _Row:
    array: Any
    index: int


def _is_plain_data(value: Any) -> bool:
    return not isinstance(value, _Row | jax.core.Tracer) and isinstance(value.dtype, np.dtype)


class Registers:
    def __init__(self, values: Mapping[int, Any]) -> None:
        self._values = dict(values)
        self._extracted: dict[int, Array] = {}

    def read(self, number: int) -> Any:
        value = self._values[number]
        if not isinstance(value, _Row):
            return value
        if number not in self._extracted:
            self._extracted[number] = lax.index_in_dim(value.array, value.index, keepdims=False)
        return self._extracted[number]

    def write(self, numbers: Iterable[int], values: Iterable[Any]) -> None:
        self._values.update(zip(numbers, values, strict=True))

    def write_rows(self, numbers: Sequence[int], array: Array) -> None:
        self.write(numbers, (_Row(array, index) for index in range(len(numbers))))

    def stack(self, numbers: Sequence[int]) -> Any:
        values = [self._values[number] for number in numbers]
        if all(map(_is_plain_data, values)):
            return np.stack(values)
        parts, offsets, places, size = [], {}, [], 0
        for value in values:
            whole, index = (value.array, value.index) if isinstance(value, _Row) else (value, 0)
            key = id(whole), isinstance(value, _Row)
            if key not in offsets:
                parts.append(whole if isinstance(value, _Row) else whole[None])
                offsets[key], size = size, size + len(parts[-1])
            places.append(offsets[key] + index)
        pool = jnp.concatenate(parts)
        if np.all(np.diff(places) == 1):
            return pool[places[0] : places[-1] + 1]
        return pool.at[np.array(places, np.int32)].get(mode="promise_in_bounds")

    def _joins_rows(self, step: Step) -> bool:
        equation = step.equation
        axis = {"stack": "axis", "concatenate": "dimension"}.get(equation.primitive.name)
        return (
            axis is not None
            and equation.params[axis] == 0
            and len({shape_of(atom) for atom in equation.invars}) == 1
            and any(isinstance(self._values[number], _Row) for number in step.inputs)
        )

    def run(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self._run(step)

    def _run(self, step: Step) -> None:
        equation = step.equation
        if equation.primitive.name == "unstack" and equation.params["axis"] == 0:
            self.write_rows(step.outputs, self.read(step.inputs[0]))
        elif self._joins_rows(step):
            shape = shape_of(equation.outvars[0])
            self.write(step.outputs, [self.stack(step.inputs).reshape(shape)])
        elif is_window(equation):
            array, *starts = map(self.read, step.inputs)
            self.write(step.outputs, [_window(array, starts, shape_of(equation.outvars[0]))])
        else:
            self.write(step.outputs, apply(equation, list(map(self.read, step.inputs))))


def _window(array: Array, starts: Sequence[Any], shape: tuple[int, ...]) -> Array:
    if all(map(_is_plain_data, starts)):
        return lax.slice(array, list(map(int, starts)), np.add(starts, shape).tolist())
    return lax.dynamic_slice(array, starts, shape, allow_negative_indices=False)
