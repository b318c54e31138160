"""What is known of each value of a program while its pattern is found."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from scipy import sparse

from jaxsqp._src.compiler.jaxprs import equations, shape_of
from jaxsqp._src.sparse.patterns import constants
from jaxsqp._src.sparse.patterns.constants import Constant, Rounding
from jaxsqp._src.sparse.patterns.movement import moved

# One row for each entry of an array, and one column for each entry of the program's input.
Sets: TypeAlias = sparse.csr_array
# An entry of `Sets` is this if its coefficient depends on x. It survives every sum.
VARIES = np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    sets: Sets | None = None  # None if it does not depend on the input
    varies: bool = False  # it depends on x
    constant: Constant | None = None
    support: Constant | None = None  # where it may be other than zero, if that is known
    branches: tuple["Value", tuple["Value", ...]] | None = None  # an index, and what it is for each


UNKNOWN = Value()


def is_known(array: Any) -> bool:
    """Whether this is neither traced, nor of a type that NumPy lacks."""
    is_plain = isinstance(getattr(array, "dtype", np.dtype(float)), np.dtype)
    return is_plain and not isinstance(array, jax.core.Tracer | jax.Ref)


def known(array: Any, *sources: int) -> Value:
    if not is_known(array):
        return UNKNOWN
    return Value(constant=Constant(lambda: np.asarray(array), (), frozenset(sources)))


def is_computable(equation: JaxprEqn) -> bool:
    """Whether its results may be computed while tracing, and held in NumPy arrays."""
    is_plain = all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in equation.outvars)
    calls_back = any("callback" in step.primitive.name for step in equations([equation]))
    return is_plain and not (equation.effects or calls_back)


def without_sets(equation: JaxprEqn, inputs: Sequence[Value], rounding: Rounding) -> list[Value]:
    """The results of an equation that does not depend on the input."""
    known = [value.constant for value in inputs if value.constant]
    if len(known) == len(inputs) and is_computable(equation):
        return [Value(constant=own) for own in constants.results_of(equation, known, rounding)]
    varies = any(value.varies for value in inputs)
    return [Value(varies=varies, support=_support(equation, inputs)) for _ in equation.outvars]


def _support(equation: JaxprEqn, inputs: Sequence[Value]) -> Constant | None:
    """That of the result. It starts where a known mask selects, as in a diagonal matrix."""
    name = equation.primitive.name
    selects = name == "select_n" and len(inputs) == 3 and inputs[0].constant is not None
    passes_on = name in ("mul", "neg", "add", "add_any", "sub", "convert_element_type", "transpose")
    if not (selects or (passes_on and any(value.support for value in inputs))):
        return None
    everywhere, shape = Constant(lambda: np.True_), shape_of(equation.outvars[0])

    def nonzeros(value: Value) -> Constant:
        if value.constant and not value.constant.sources:
            return value.constant.derived(lambda array: array != 0)
        return value.support or everywhere

    def compute(*masks: np.ndarray) -> np.ndarray:
        if name == "transpose":
            return moved(equation, masks)[0]
        if selects:
            return np.broadcast_to(np.where(masks[0], masks[2], masks[1]), shape)
        joined = functools.reduce(np.logical_and if name == "mul" else np.logical_or, masks)
        return np.broadcast_to(joined, shape)

    masks = [nonzeros(value) for value in inputs]
    if selects and (mask := inputs[0].constant):
        masks[0] = mask
    if any(own.sources for own in masks):  # a mask from data may change from call to call
        return None
    return Constant(compute, masks, rearranged=False)


class Facts:
    """Reads constants, and notes of which parameters the pattern then depends on the values, or
    only on where their zeros are."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self._floats = {
            i for i, p in enumerate(parameters) if jax.dtypes.issubdtype(p.dtype, np.inexact)
        }
        self.values, self.zeros = set[int](), set[int]()
        self.missed = 0  # how many times an index was not known

    def indices(self, value: Value) -> np.ndarray | None:
        if value.constant is None:
            self.missed += 1
            return None
        self.values |= value.constant.sources
        return value.constant.array

    def mask(self, value: Value) -> np.ndarray | None:
        """A mask that real numbers decide is not used: they change from call to call."""
        is_structural = value.constant and self._floats.isdisjoint(value.constant.sources)
        return self.indices(value) if is_structural else None

    def nonzeros(self, value: Value) -> np.ndarray | None:
        if value.constant is None:
            return None if value.support is None else value.support.array
        (self.zeros if value.constant.rearranged else self.values).update(value.constant.sources)
        return value.constant.array != 0
