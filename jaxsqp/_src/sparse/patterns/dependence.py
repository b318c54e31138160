"""Following dependency sets through a program, with its calls, branches and loops.

Nothing that is only true of some values counts: every branch may be taken, and a traced index may
be any. Only constants are read, and `Facts` notes which.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from scipy import sparse

from jaxsqp._src.compiler.jaxprs import (
    affected,
    bodies,
    called,
    carried_positions,
    needed,
    shape_of,
)
from jaxsqp._src.releases import jaxpr_of
from jaxsqp._src.sparse.limits import TooDenseError
from jaxsqp._src.sparse.patterns import constants
from jaxsqp._src.sparse.patterns.constants import Constant, Rounding
from jaxsqp._src.sparse.patterns.rules import Operation
from jaxsqp._src.sparse.patterns.sets import Budget, identity, stacked, union, varying
from jaxsqp._src.sparse.patterns.values import (
    UNKNOWN,
    Facts,
    Sets,
    Value,
    is_computable,
    known,
    without_sets,
)

# Sets that still grow after this many passes of a `while_loop` are spreading along a stencil, and
# will not stop until they are full.
MOST_PASSES = 32


def _size(atom: Any) -> int:
    return math.prod(shape_of(atom))


def _either(*values: Value) -> Value:
    pieces = [value.sets for value in values if value.sets is not None]
    return Value(union(*pieces) if pieces else None, any(value.varies for value in values))


def _extent(values: Sequence[Value]) -> list[tuple[bool, int]]:
    return [(value.varies, -1 if value.sets is None else value.sets.nnz) for value in values]


class _NamedError(TooDenseError):
    pass


@dataclasses.dataclass(frozen=True)
class _Walk:
    width: int
    budget: Budget
    facts: Facts
    rounding: Rounding

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = jaxpr_of(program)
        given = [*map(known, getattr(program, "consts", ())), *inputs]
        scope = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
        steps = needed(jaxpr)
        last_use: dict[int, Any] = {
            id(atom): equation for equation in steps for atom in equation.invars
        }
        last_use |= dict.fromkeys(map(id, jaxpr.outvars))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [known(a.val) if isinstance(a, Literal) else scope[a] for a in atoms]

        for equation in steps:
            scope.update(
                zip(equation.outvars, self.step(equation, read(equation.invars)), strict=True)
            )
            for atom in equation.invars:  # to free the memory
                if last_use[id(atom)] is equation and not isinstance(atom, Literal):
                    scope.pop(atom, None)
        return read(jaxpr.outvars)

    def step(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        try:
            results = self._step(equation, inputs)
            self.budget.spend(sum(value.sets.nnz for value in results if value.sets is not None))
            return results
        except _NamedError:
            raise
        except TooDenseError as error:
            shapes = " and ".join(str(shape_of(atom)) for atom in equation.invars[:2])
            term = f"{equation.primitive.name} of arrays of shape {shapes}"
            raise _NamedError(f"a term couples too many variables ({error}, at a {term})") from None

    def _step(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.run(called(equation), inputs)
        if name == "optimization_barrier":
            return inputs
        if body := params["jaxpr"] if name in ("remat2", "checkpoint") else called(equation):
            return self.run(body, inputs)
        if name == "cond" and inputs[0].sets is None and not all(v.constant for v in inputs):
            return self._cond(equation, inputs)
        if all(value.sets is None for value in inputs):
            return _with_indices(equation, inputs, without_sets(equation, inputs, self.rounding))
        self.budget.check_size(max(map(_size, equation.outvars), default=0))
        if name == "while" and (found := self._while(equation, inputs)):
            return found
        if name == "scan":
            return _with_indices(equation, inputs, self._scan(equation, inputs))
        if name == "custom_linear_solve":
            of_product, of_transpose, of_solve, *_ = lengths = params["const_lengths"]
            if all(value.sets is None for value in inputs[: sum(lengths)]):
                own = inputs[of_product + of_transpose :][:of_solve]
                return self.run(params["jaxprs"].solve, [*own, *inputs[sum(lengths) :]])
        if not any(map(_size, equation.outvars)):
            return [UNKNOWN] * len(equation.outvars)
        found = Operation(equation, inputs, self.width, self.budget, self.facts).sets()
        varies = any(value.varies for value in inputs)
        return [Value(varying(sets) if varies else sets) for sets in found]

    def _cond(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """Any branch may be taken. Autodiff passes a branch's indices on to a second `cond` with
        the same index, so each result remembers what it is in each branch."""
        index, *operands = inputs

        def in_branch(value: Value, k: int) -> Value:
            is_same = value.branches and value.branches[0] is index and index is not UNKNOWN
            return value.branches[1][k] if value.branches and is_same else value

        results = [
            self.run(branch, [in_branch(value, k) for value in operands])
            for k, branch in enumerate(equation.params["branches"])
        ]
        found = [_either(*own, Value(varies=index.varies)) for own in zip(*results, strict=True)]
        return [
            dataclasses.replace(value, branches=(index, own)) if value.sets is None else value
            for value, own in zip(found, zip(*results, strict=True), strict=True)
        ]

    def _while(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
        """Any number of passes may be made. None if the sets go on growing."""
        carried = carried_positions(equation)
        fixed, carry = inputs[equation.params["cond_nconsts"] : carried.start], inputs[carried]
        carry = list(map(_either, carry))
        for _ in range(MOST_PASSES):
            grown = list(
                map(_either, carry, self.run(equation.params["body_jaxpr"], fixed + carry))
            )
            if _extent(grown) == _extent(carry):
                return grown
            carry = grown
        return None

    def _scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """One pass's pattern serves for all, unless it depends on indices that change."""
        missed, carried = self.facts.missed, carried_positions(equation)
        try:
            summary = self._one_pass(equation, inputs)
        except TooDenseError:
            return self._unrolled(equation, inputs)
        if self.facts.missed > missed and any(v.constant for v in inputs[carried.start :]):
            return self._unrolled(equation, inputs)
        return self._composed(equation, inputs, *summary)

    def _one_pass(self, equation: JaxprEqn, inputs: list[Value]) -> tuple[list[bool], list[Value]]:
        """Which of the body's inputs can have sets, and its results in terms of those."""
        body, carried = equation.params["jaxpr"], carried_positions(equation)
        flags = [(value.sets is not None, value.varies) for value in inputs]
        while True:
            sizes = [
                _size(v) * has for v, (has, _) in zip(jaxpr_of(body).invars, flags, strict=True)
            ]
            firsts, width = np.cumsum([0, *sizes]), sum(sizes)
            local = [
                Value(identity(sizes[i], firsts[i], width) if has else None, varies)
                if has or i >= carried.start
                else inputs[i]
                for i, (has, varies) in enumerate(flags)
            ]
            results = dataclasses.replace(self, width=width).run(body, local)
            grown = [
                (has or result.sets is not None, varies or result.varies)
                for (has, varies), result in zip(flags[carried], results, strict=False)
            ]
            if grown == flags[carried]:
                return [has for has, _ in flags], results
            flags[carried] = grown

    def _composed(
        self, equation: JaxprEqn, inputs: list[Value], moving: list[bool], results: list[Value]
    ) -> list[Value]:
        """Chain one pass's pattern. Inputs and results are stacked by kind, pass after pass."""
        body, length = jaxpr_of(equation.params["jaxpr"]), equation.params["length"]
        carried, take, through = carried_positions(equation), self.budget.take, self.budget.through
        sizes = [_size(v) * has for v, has in zip(body.invars, moving, strict=True)]
        count, (fixed, held) = (
            len(inputs[carried]),
            (sum(sizes[: carried.start]), sum(sizes[carried])),
        )
        heights = [*sizes[carried], *map(_size, body.outvars[count:])]

        def table(values: Sequence[Value], rows: Sequence[int], width: int) -> Sets:
            pairs = zip(values, rows, strict=True)
            pieces = (Sets((k, width)) if v.sets is None or not k else v.sets for v, k in pairs)
            return stacked([Sets((0, width)), *pieces])

        def by_pass(own: Sequence[int]) -> np.ndarray:
            """The rows of arrays that are stacked whole, for each pass."""
            firsts = np.cumsum([0, *own]) * length
            blocks = (a + np.arange(length * k).reshape(length, k) for a, k in zip(firsts, own))  # noqa: B905
            return np.hstack([np.zeros((length, 0), int), *blocks])

        def each_pass(links: Sets, sets: Sets) -> Sets:
            self.budget.check(links.nnz * length)
            return through(sparse.kron(identity(length), links, "csr"), sets)

        local, scanned = table(results, heights, sum(sizes)), sizes[carried.stop :]
        shared = through(
            local[:, :fixed], table(inputs[: carried.start], sizes[: carried.start], self.width)
        )
        own = table(inputs[carried.stop :], [length * k for k in scanned], self.width)
        direct = union(
            take(shared, np.tile(np.arange(sum(heights)), length)),
            each_pass(local[:, fixed + held :], take(own, by_pass(scanned))),
        )
        carry = table(inputs[carried], sizes[carried], self.width)
        onward = local[:, fixed : fixed + held]
        recurrence, is_collected = onward[:held], onward[held:].nnz > 0
        before, total = [Sets((0, self.width))] * length, 0
        for k in _passes(equation) if held else ():
            if is_collected:
                before[k], total = carry, total + carry.nnz
                self.budget.check(total)
            first = k * sum(heights)
            carry = union(through(recurrence, carry), direct[first : first + held])
        rows = np.arange(length * sum(heights)).reshape(length, sum(heights))
        collected = take(direct, rows[:, held:])
        if is_collected and length:
            collected = union(collected, each_pass(onward[held:], stacked(before)))
        rows = np.arange(collected.shape[0]).reshape(length, sum(heights) - held)
        ends = np.cumsum([0, *heights])
        found = []
        for i, (result, first, last) in enumerate(zip(results, ends, ends[1:], strict=False)):
            if i < count:
                sets = carry[first:last] if moving[carried][i] else None
            else:
                sets = (
                    None
                    if result.sets is None
                    else take(collected, rows[:, first - held : last - held])
                )
            found.append(Value(sets, result.varies))
        return found

    def _unrolled(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        body, carried = equation.params["jaxpr"], carried_positions(equation)
        carry, collected, total = inputs[carried], {}, 0
        scanned = list(
            zip(inputs[carried.stop :], jaxpr_of(body).invars[carried.stop :], strict=True)
        )
        for k in _passes(equation):
            own = [_at(value, k, _size(atom)) for value, atom in scanned]
            results = self.run(body, [*inputs[: carried.start], *carry, *own])
            pairs = zip(results[: len(carry)], jaxpr_of(body).outvars, strict=False)
            carry, collected[k] = [_settled(*pair) for pair in pairs], results[len(carry) :]
            total += sum(getattr(value.sets, "nnz", 0) for value in collected[k])
            self.budget.check(total)
        stacks = []
        for i, atom in enumerate(jaxpr_of(body).outvars[len(carry) :]):
            values = [collected[k][i] for k in sorted(collected)]
            blank = Sets((_size(atom), self.width))
            pieces = [blank if value.sets is None else value.sets for value in values]
            has_sets = any(value.sets is not None for value in values)
            stacks.append(
                Value(stacked(pieces) if has_sets else None, any(v.varies for v in values))
            )
        return carry + stacks


def _with_indices(equation: JaxprEqn, inputs: list[Value], results: list[Value]) -> list[Value]:
    """The results, with any integers that a scan computes from known inputs alone made known.
    Autodiff hands a loop's indices on to the loop that runs backwards in this way."""
    if equation.primitive.name != "scan" or not bodies(equation) or not is_computable(equation):
        return results
    unknown = affected(equation, [value.constant is None for value in inputs])
    kinds = [getattr(atom.aval, "dtype", np.dtype(float)).kind for atom in equation.outvars]
    wanted = [k for k, kind in enumerate(kinds) if kind in "biu" and not unknown[k]]
    given = {i: value.constant for i, value in enumerate(inputs) if value.constant}
    found = dict(zip(wanted, constants.some_results_of(equation, given, wanted), strict=True))
    return [Value(constant=found[k]) if k in found else value for k, value in enumerate(results)]


def _passes(scan: JaxprEqn) -> range:
    return range(scan.params["length"])[:: -1 if scan.params["reverse"] else 1]


def _at(value: Value, k: int, size: int) -> Value:
    """One pass's part of a scanned value."""
    whole = value.constant
    part = whole and Constant(lambda: whole.array[k], (), whole.sources, whole.rearranged)
    sets = None if value.sets is None else value.sets[k * size : (k + 1) * size]
    return Value(sets, value.varies, part)


def _settled(value: Value, atom: Any) -> Value:
    """A carried constant is computed now if it can be an index, and otherwise forgotten."""
    if value.constant is None:
        return value
    return value if atom.aval.dtype.kind in "biu" and value.constant.array.size else UNKNOWN


def pattern(program: ClosedJaxpr, parameters: Sequence[Any], budget: int, facts: Facts) -> Sets:
    """The pattern of a program from `(*parameters, x, direction)` that is linear in the last."""
    width = _size(jaxpr_of(program).invars[-1])
    data = [known(parameter, i) for i, parameter in enumerate(parameters)]
    inputs = [*data, Value(varies=True), Value(identity(width))]
    rounding, found = Rounding(), [Sets((_size(jaxpr_of(program).outvars[0]), width))]
    for rounding.bias in (0, -1, 1):
        sets = _Walk(width, Budget(budget), facts, rounding).run(program, inputs)[0].sets
        found = found if sets is None else [union(*found[rounding.bias == 0 :], sets)]
        if not rounding.is_close:
            break
    return found[0].sorted_indices()
