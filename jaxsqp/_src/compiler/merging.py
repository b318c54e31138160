"""Computing once what several programs compute alike, such as a simulation that f, g and h call.

Two equations are merged if they are pure, and have equal parameters and the same inputs.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxsqp._src.compiler import cost
from jaxsqp._src.compiler.jaxprs import Scope, equations, needed
from jaxsqp._src.compiler.signature import Reader
from jaxsqp._src.releases import jaxpr_of

# Which numbers happen to be equal decides what is merged, so new data may compile again. That is
# worth it for a loop, or for this much work: a hundred small operations.
WORTHWHILE = 100 * cost.OPERATION


class _Numbering:
    """Gives equal numbers to the values that are sure to be equal."""

    def __init__(self) -> None:
        self.of_variable: dict[Any, int] = {}
        self._reader, self._numbers = Reader(), dict[Hashable, int]()
        self._alike: dict[Hashable, list[JaxprEqn]] = {}
        self._settings: dict[int, Hashable] = {}

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))

    def _of_atom(self, atom: Any) -> int:
        if isinstance(atom, Literal):
            return self._number(self._reader.constant(atom.aval, atom.val))
        return self.of_variable[atom]

    def _settings_of(self, equation: JaxprEqn) -> Hashable:
        if id(equation) not in self._settings:
            self._settings[id(equation)] = self._reader.settings(equation)
        return self._settings[id(equation)]

    def enter(self, closed: ClosedJaxpr) -> None:
        for position, variable in enumerate(jaxpr_of(closed).invars):
            self.of_variable[variable] = self._number(position)
        for variable, value in zip(jaxpr_of(closed).constvars, closed.consts, strict=True):
            self.of_variable[variable] = self._number(self._reader.constant(variable.aval, value))

    def original(self, equation: JaxprEqn) -> JaxprEqn:
        """The first equation that computes the same, which may be this one."""
        types = tuple(atom.aval for atom in equation.outvars)
        key = equation.primitive, types, *map(self._of_atom, equation.invars)
        alike = self._alike.setdefault(key, [])
        same = (other for other in alike if self._settings_of(other) == self._settings_of(equation))
        first = next(same, equation)
        if first is equation:
            alike.append(equation)
        for position, variable in enumerate(equation.outvars):
            self.of_variable[variable] = self._number((id(first), position))
        return first


def merged(programs: Sequence[ClosedJaxpr]) -> Callable[..., list[Any]] | None:
    """A function to the results of all these programs, which take the same arguments. It is None
    if they share little, or have effects."""
    if len(programs) < 2 or any(closed.effects for closed in programs):
        return None
    if sum(_is_substantial(jaxpr_of(closed).eqns) for closed in programs) < 2:
        return None
    numbering, owners = _Numbering(), dict[int, int]()
    originals: list[list[tuple[JaxprEqn, JaxprEqn]]] = []
    shared = []
    for position, closed in enumerate(programs):
        numbering.enter(closed)
        originals.append([(own, numbering.original(own)) for own in needed(jaxpr_of(closed))])
        firsts = (first for _, first in originals[-1])
        shared += [first for first in firsts if owners.setdefault(id(first), position) != position]
    if not _is_substantial(shared):
        return None

    def replay(*args: Any) -> list[Any]:
        results: list[Any] = []
        known: dict[int, list[Any]] = {}
        for closed, pairs in zip(programs, originals, strict=True):
            scope = Scope.entering(closed, args)
            for own, first in pairs:
                if id(first) in known:
                    scope.write(own.outvars, known[id(first)])
                else:
                    scope.run(own)
                    known[id(first)] = scope.read(own.outvars)
            results += scope.read(jaxpr_of(closed).outvars)
        return jax.tree.map(jax.numpy.asarray, results)

    return replay


def _is_substantial(roots: Sequence[JaxprEqn]) -> bool:
    has_loop = any(step.primitive.name in ("scan", "while") for step in equations(roots))
    return has_loop or cost.work(roots) >= WORTHWHILE
