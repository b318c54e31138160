"""f, g and h as results of traced programs. Those that share work are results of one program."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxsqp._src import releases
from jaxsqp._src.compiler import cost
from jaxsqp._src.compiler.jaxprs import equations, needed, shape_of, walk
from jaxsqp._src.compiler.rounding import with_terms
from jaxsqp._src.model.differentiation import prefers_forward
from jaxsqp._src.releases import jaxpr_of

Parameters = Sequence[Any]

# A fit's residuals and f have no use for their terms.
CONSTRAINTS = "g", "h"
# These can have an infinite slope on the way to a finite result, as the root has at 0.
_STEEP = frozenset(
    "sqrt rsqrt cbrt pow log asin acos acosh atan2 custom_jvp_call custom_vjp_call".split()
)


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A function from `(*parameters, x)` to a vector, which is one result of a program."""

    name: str
    program: ClosedJaxpr
    position: int = 0

    @property
    def result(self) -> Any:
        return jaxpr_of(self.program).outvars[self.position]

    @property
    def size(self) -> int:
        return shape_of(self.result)[0]

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in equations(Group((self,)).equations)}

    def unchecked(self) -> "Part":
        """The same without its `checkify` checks."""
        checked = releases.experimental("checkify").checkify(jaxpr_as_fun(self.program))
        types = map(jax.ShapeDtypeStruct.like, self.program.in_avals)
        program = jax.make_jaxpr(lambda *args: checked(*args)[1])(*types)
        return dataclasses.replace(self, program=program)


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Parts of one program, which are evaluated together."""

    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @functools.cached_property
    def equations(self) -> list[JaxprEqn]:
        return needed(jaxpr_of(self.parts[0].program), [part.result for part in self.parts])

    @functools.cached_property
    def work(self) -> float:
        return cost.work(self.equations)

    def needs_reverse(self, n: int) -> bool:
        """Whether a part that would take reverse mode alone may have an infinite slope. That mode
        keeps it to its own variable, where forward mode spreads 0·∞ to all the others."""
        alone = (part for part in self.parts if not prefers_forward(n, part.size))
        return any(not _STEEP.isdisjoint(part.primitives) for part in alone)

    def jacobian_work(self, n: int) -> float:
        """That of the values, and of a sweep for each variable or for each result."""
        return self.work * (1 + (self.size if self.needs_reverse(n) else min(n, self.size)))

    def values(self, x: Array, parameters: Parameters) -> dict[str, Array]:
        results = [part.result for part in self.parts]
        found = walk(self.parts[0].program, [*parameters, x], results=results)
        return {part.name: jnp.asarray(own) for part, own in zip(self.parts, found, strict=True)}

    def with_terms(self, x: Array, parameters: Parameters) -> tuple[dict[str, Array], ...]:
        """The values, and for constraints the magnitudes that they add up."""
        names = [part.name for part in self.parts]
        if set(names).isdisjoint(CONSTRAINTS):
            return self.values(x, parameters), {}
        results = [part.result for part in self.parts]
        found = with_terms(self.parts[0].program, [*parameters, x], results=results)
        values, terms = (dict(zip(names, map(jnp.asarray, own), strict=True)) for own in found)
        return values, {name: terms[name] for name in names if name in CONSTRAINTS}

    def split(self, stacked: Array) -> dict[str, Array]:
        """By name, from an array in which the parts follow one another."""
        pieces, start = {}, 0
        for part in self.parts:
            pieces[part.name], start = stacked[start : start + part.size], start + part.size
        return pieces


def by_program(parts: Sequence[Part]) -> list[Group]:
    programs = dict.fromkeys(id(part.program) for part in parts)
    return [Group(tuple(part for part in parts if id(part.program) == key)) for key in programs]


def _partitions(parts: tuple[Part, ...]) -> Iterator[list[tuple[Part, ...]]]:
    """Every way to divide them, the coarser first."""
    if not parts:
        yield []
        return
    for rest in _partitions(parts[1:]):
        for position, joined in enumerate(rest):
            yield [*rest[:position], (parts[0], *joined), *rest[position + 1 :]]
        yield [parts[:1], *rest]


def for_jacobians(parts: Sequence[Part], n: int) -> list[Group]:
    """The groups whose Jacobians, each by the sweeps of one mode, are the least work in all."""

    def keeps_modes(group: Group) -> bool:
        """Reverse mode has its own 0·∞, in a branch of `where` that is not taken."""
        has_forward = any(prefers_forward(n, part.size) for part in group.parts)
        return not (has_forward and group.needs_reverse(n))

    def cheapest(group: Group) -> list[Group]:
        every = (list(map(Group, choice)) for choice in _partitions(group.parts))
        choices = (groups for groups in every if all(map(keeps_modes, groups)))
        return min(choices, key=lambda groups: sum(own.jacobian_work(n) for own in groups))

    return [own for group in by_program(parts) for own in cheapest(group)]
