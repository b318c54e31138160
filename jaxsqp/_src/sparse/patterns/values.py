"""What is known of each value of a program while its pattern is found."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from scipy import sparse

from jaxsqp._src.compiler.jaxprs import apply
from jaxsqp._src.sparse.patterns.movement import MOVEMENTS, moved

# One row for each entry of an array, and one column for each entry of the program's input.
Sets: TypeAlias = sparse.csr_array
# An entry of `Sets` is this if its coefficient depends on x. It survives every sum.
VARIES = np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """An array that is known while tracing. It is computed only if a pattern depends on it."""

    compute: Callable[[], np.ndarray]
    sources: frozenset[int] = frozenset()  # the parameters that it comes from
    rearranged: bool = True  # its entries are theirs, so its zeros are too

    @functools.cached_property
    def array(self) -> np.ndarray:
        return self.compute()


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    sets: Sets | None = None  # None if it does not depend on the input
    varies: bool = False  # it depends on x
    constant: Constant | None = None


UNKNOWN = Value()


def is_known(array: Any) -> bool:
    """Whether this is neither traced, nor of a type that NumPy lacks."""
    is_plain = isinstance(getattr(array, "dtype", np.dtype(float)), np.dtype)
    return is_plain and not isinstance(array, jax.core.Tracer | jax.Ref)


def known(array: Any, *sources: int) -> Value:
    if not is_known(array):
        return UNKNOWN
    return Value(constant=Constant(lambda: np.asarray(array), frozenset(sources)))


def without_sets(equation: JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    """The results of an equation that does not depend on the input."""
    constants, name = (
        [value.constant for value in inputs if value.constant],
        equation.primitive.name,
    )
    is_plain = all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in equation.outvars)
    if len(constants) < len(inputs) or equation.effects or "callback" in name or not is_plain:
        return [Value(varies=any(value.varies for value in inputs))] * len(equation.outvars)

    @functools.cache
    def results() -> list[np.ndarray]:
        pairs = zip(constants, equation.invars, strict=True)
        arrays = [np.asarray(c.array, getattr(atom.aval, "dtype", None)) for c, atom in pairs]
        if name in MOVEMENTS:
            return moved(equation, arrays)
        if name == "pvary":
            return arrays
        with jax.core.eval_context():
            return list(map(np.asarray, apply(equation, arrays)))

    sources = frozenset[int]().union(*(constant.sources for constant in constants))
    rearranged = name in MOVEMENTS and all(constant.rearranged for constant in constants)
    return [
        Value(constant=Constant(lambda i=i: results()[i], sources, rearranged))  # type: ignore[misc]
        for i in range(len(equation.outvars))
    ]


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
            return None
        (self.zeros if value.constant.rearranged else self.values).update(value.constant.sources)
        return value.constant.array != 0
