"""A traced program as one flat list of steps on numbered values."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxsqp._src.compiler.jaxprs import is_window
from jaxsqp._src.compiler.kernel import INLINABLE
from jaxsqp._src.compiler.signature import Reader
from jaxsqp._src.releases import jaxpr_of

# What a value depends on. Autodiff skips whatever does not depend on its variable, but a loop
# treats all its passes alike. In one loop, sqrt(0) of a constant would get the slope 0 × inf.
_CONSTANT, _ON_PARAMETERS, _ON_X = 0, 1, 2
# A loop copies the data that differs between its passes. From this many entries on, the copy
# costs more than compiling the passes apart.
BULKY = 2**16
# What the tests roll into loops. Any other step stays where it is.
_REPEATABLE = INLINABLE | frozenset(
    """
    bitcast_convert_type cholesky conv_general_dilated custom_linear_solve lu random_bits
    random_split scatter scatter-add scatter-mul shift_right_logical sort triangular_solve
    """.split()
)


@dataclasses.dataclass(frozen=True)
class Step:
    equation: JaxprEqn
    inputs: tuple[int, ...]  # those of a window end with where it starts
    outputs: tuple[int, ...]
    kind: int  # equal for steps that differ only in which values they read


def _may_repeat(equation: JaxprEqn) -> bool:
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    plain = all(isinstance(aval, jax.core.ShapedArray) for aval in types)
    return plain and equation.primitive.name in _REPEATABLE and not equation.effects


def _value(literal: Any) -> Any:
    value = literal.val
    return value if isinstance(value, jax.Array) else np.asarray(value, literal.aval.dtype)


class Listing:
    """The steps that a program needs, with `jit` calls written out. Its last argument is x."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.constants: dict[int, Any] = {}
        self._dependence: list[int] = []
        self._literals: dict[Hashable, int] = {}
        self._kinds: dict[Hashable, int] = {}
        self._written: list[Step] = []
        self._reader = Reader()
        self.arguments = [self._number(_ON_PARAMETERS) for _ in closed.in_avals[:-1]]
        self.arguments.append(self._number(_ON_X))
        self._bulky = {
            number
            for number, aval in zip(self.arguments, closed.in_avals, strict=True)
            if np.size(aval) >= BULKY
        }
        self.results = self._write_out(closed, self.arguments)
        self.steps = self._needed()

    def _number(self, dependence: int) -> int:
        self._dependence.append(dependence)
        return len(self._dependence) - 1

    def _constant(self, value: Any) -> int:
        """A value's number. Equal scalars share one."""
        is_scalar = isinstance(value, np.ndarray | np.generic) and not value.ndim
        key = (value.dtype, value.tobytes()) if is_scalar else id(value)
        if key not in self._literals:
            traced = isinstance(value, jax.core.Tracer)
            self._literals[key] = self._number(_ON_PARAMETERS if traced else _CONSTANT)
            self.constants[self._literals[key]] = value
            if np.size(value) >= BULKY:
                self._bulky.add(self._literals[key])
        return self._literals[key]

    def _write_out(self, closed: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        program = jaxpr_of(closed)
        numbers = dict(zip(program.invars, arguments, strict=True))
        numbers.update(zip(program.constvars, map(self._constant, closed.consts), strict=True))

        def read(atom: Any) -> int:
            return self._constant(_value(atom)) if isinstance(atom, Literal) else numbers[atom]

        for equation in program.eqns:
            inputs = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = self._write_out(equation.params["jaxpr"], inputs)
            else:
                outputs = self._write(equation, inputs)
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, program.outvars))

    def _write(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        settings: Hashable = self._reader.settings(equation, None, None)
        if is_window(equation):
            inputs += [self._constant(np.int32(i)) for i in equation.params["start_indices"]]
            settings = None
        dependences = tuple(self._dependence[number] for number in inputs)
        shared = tuple(number if number in self._bulky else None for number in inputs)
        types = tuple(atom.aval for atom in (*equation.invars, *equation.outvars))
        key = (equation.primitive, settings, types, dependences, shared)
        outputs = [self._number(max(dependences, default=_CONSTANT)) for _ in equation.outvars]
        kind = self._kinds.setdefault(key if _may_repeat(equation) else object(), len(self._kinds))
        self._written.append(Step(equation, tuple(inputs), tuple(outputs), kind))
        return outputs

    def _needed(self) -> list[Step]:
        """In a loop, an unused result would pass on a slope of 0, and that too may meet inf."""
        wanted, kept = set(self.results), []
        for step in reversed(self._written):
            if step.equation.effects or not wanted.isdisjoint(step.outputs):
                wanted.update(step.inputs)
                kept.append(step)
        return kept[::-1]
