"""Running a lane's program on all lanes at once, as an accelerator wants.

Under a plain `vmap` each loop waits for its slowest lane, even one that has finished or is in
another branch, and every branch runs. Here the program is replayed with a mask of the live lanes.
Only those drive a loop, and a costly branch runs only if one of them takes it.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import (
    around,
    bodies,
    called,
    carried_positions,
    equations,
    needed,
    shape_of,
    walk,
)
from jaxsqp._src.compiler.widening import is_wide, spread, widened
from jaxsqp._src.control import device_varying, loop, run_if, vary_with
from jaxsqp._src.lanes import stragglers
from jaxsqp._src.releases import jaxpr_of

# Skipping a branch costs a test, and a copy of each result. It pays if the branch has this many
# equations for each of those, since XLA fuses about as many into one operation.
WORTH_SKIPPING = 10
# With a multiple of the first number of lanes, all entries of a lane fall into the same few sets of
# a CPU's cache, which can double the time. The second number of dead lanes staggers them.
COLLIDING_LANES, SPARE_LANES = 256, 16


class _Live:
    """The lanes that count in a loop's pass or a branch."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask
        self._before: dict[int, tuple[Array, Array]] = {}  # holding a value keeps its id taken

    def left_alone(self, results: list[Array], before: list[Array]) -> list[Array]:
        """Note that these results differ from what they replace in live lanes only."""
        pairs = zip(results, before, strict=True)
        self._before.update({id(new): (new, old) for new, old in pairs if new is not old})
        return results

    def merged(self, new: Array, old: Array) -> Array:
        """`new` in the live lanes and `old` in the rest, which inner masks may have seen to."""
        source = new
        while source is not old and id(source) in self._before:
            source = self._before[id(source)][1]
        if source is old:
            return new
        mask = spread(self.mask, new.shape[:-1], True, self.mask.size)
        return lax.select(*device_varying((mask, new, old)))


def _forwarded(branch: ClosedJaxpr) -> list[int | None]:
    """For each result, the position of the operand that it only passes on."""
    positions = {
        id(variable): position for position, variable in enumerate(jaxpr_of(branch).invars)
    }
    return [positions.get(id(atom)) for atom in jaxpr_of(branch).outvars]


def _size(closed: ClosedJaxpr) -> float:
    names = [equation.primitive.name for equation in equations(jaxpr_of(closed).eqns)]
    return jnp.inf if {"while", "scan"} & set(names) else len(names)


class _Replay:
    """Replays programs on values of which some have a last axis of lanes."""

    def __init__(self, lanes: int, main_loop: JaxprEqn | None = None) -> None:
        self.lanes, self.main_loop = lanes, main_loop
        self._known: dict[tuple[int, tuple[bool, ...]], list[bool]] = {}
        self._read: set[int] = set()  # the variables that something uses

    def has_lanes(self, closed: ClosedJaxpr, inputs: Sequence[bool]) -> list[bool]:
        """Which results may differ between lanes, if these inputs do."""
        key = id(closed), tuple(inputs)
        if key not in self._known:
            wide = {id(v) for v, has in zip(jaxpr_of(closed).invars, inputs, strict=True) if has}
            for equation in jaxpr_of(closed).eqns:
                found = self._flags(equation, [id(atom) in wide for atom in equation.invars])[1]
                wide.update(id(v) for v, has in zip(equation.outvars, found, strict=True) if has)
            self._known[key] = [id(atom) in wide for atom in jaxpr_of(closed).outvars]
        return self._known[key]

    def _flags(self, equation: JaxprEqn, inputs: list[bool]) -> tuple[list[bool], list[bool], bool]:
        """Which inputs need lanes, which results have them, and whether lanes part ways."""
        name, nested, count = equation.primitive.name, bodies(equation), len(equation.outvars)
        if body := called(equation):
            return inputs, self.has_lanes(body, inputs), False
        if not (nested and any(inputs)):
            return inputs, [any(inputs)] * count, False
        if name == "cond":
            each = [self.has_lanes(branch, inputs[1:]) for branch in nested]
            return inputs, [inputs[0] or any(f) for f in zip(*each, strict=True)], inputs[0]
        carried, tested = carried_positions(equation), equation.params.get("cond_nconsts", 0)
        while True:
            results, carry = self.has_lanes(nested[-1], inputs[tested:]), inputs[carried]
            parts = name == "while" and self.has_lanes(nested[0], inputs[:tested] + carry)[0]
            grown = [parts or a or b for a, b in zip(carry, results, strict=False)]
            if grown == carry:
                return inputs, carry + results[len(carry) :], parts
            inputs = inputs[: carried.start] + grown + inputs[carried.stop :]

    def _filled(self, values: Sequence[Any], atoms: Sequence[Any], flags: Any) -> list[Any]:
        return [
            spread(value, shape_of(atom), False, self.lanes)
            if has and not is_wide(value, atom)
            else value
            for value, atom, has in zip(values, atoms, flags, strict=True)
        ]

    def run(self, closed: ClosedJaxpr, live: _Live, flags: Any, *args: Any) -> list[Any]:
        """The results, with lanes at least where flagged. Those of dead lanes are arbitrary."""
        self._read.update(id(atom) for step in needed(jaxpr_of(closed)) for atom in step.invars)
        self._read.update(map(id, jaxpr_of(closed).outvars))
        results = walk(closed, args, lambda equation, inputs: self._step(equation, inputs, live))
        return self._filled(results, jaxpr_of(closed).outvars, flags or [False] * len(results))

    def _step(self, equation: JaxprEqn, inputs: list[Any], live: _Live) -> list[Any]:
        if body := called(equation):
            return self.run(body, live, None, *inputs)
        nested, wide = bodies(equation), list(map(is_wide, inputs, equation.invars))
        # Under `shard_map`, a mask would change the type of results that the devices share.
        results = [atom.aval for atom in equation.outvars]
        if not (nested and any(wide) and vary_with(results, [jax.typeof(live.mask)])):
            return widened(equation, inputs, self.lanes)
        needs, gives, parts = self._flags(equation, wide)
        inputs = self._filled(inputs, equation.invars, needs)
        if parts:
            diverging = self._branches if equation.primitive.name == "cond" else self._loop
            return diverging(equation, inputs, live)

        def replay(body: ClosedJaxpr, *args: Any) -> list[Any]:
            is_test = body is equation.params.get("cond_jaxpr")
            return self.run(body, _Live(live.mask), None if is_test else gives, *args)

        return around(equation, [functools.partial(replay, body) for body in nested], inputs)

    def _branches(self, equation: JaxprEqn, inputs: list[Any], live: _Live) -> list[Any]:
        """The smallest branch always runs. Each other one then overwrites its own lanes."""
        (index, *operands), everywhere = inputs, [True] * len(equation.outvars)
        (own, smallest), *others = sorted(enumerate(bodies(equation)), key=lambda b: _size(b[1]))
        results = self.run(smallest, _Live(live.mask & (index == own)), everywhere, *operands)
        for position, branch in others:
            pairs = enumerate(zip(_forwarded(branch), _forwarded(smallest), strict=True))
            changed = [k for k, (its, usual) in pairs if its is None or its != usual]
            old = {k: results[k] for k in changed}
            new = self._overwritten(branch, live.mask & (index == position), operands, old)
            before, results = results, [new.get(k, result) for k, result in enumerate(results)]
            live.left_alone(results, before)
        return results

    def _overwritten(
        self, branch: ClosedJaxpr, takes: Array, operands: list[Any], old: dict[int, Array]
    ) -> dict[int, Array]:
        """Some results, by position, with the branch's own in the lanes that take it."""

        def taken() -> dict[int, Array]:
            live = _Live(takes)
            new = self.run(branch, live, [True] * len(jaxpr_of(branch).outvars), *operands)
            return {k: live.merged(new[k], old[k]) for k in old}

        if _size(branch) > WORTH_SKIPPING * (len(old) + 2):
            return run_if(jnp.any(takes), lambda _: taken(), old)
        return taken()

    def _loop(self, equation: JaxprEqn, inputs: list[Any], live: _Live) -> list[Any]:
        (test, body), tested = bodies(equation), equation.params["cond_nconsts"]
        fixed = carried_positions(equation).start
        # A lane that has finished need keep only what is read after the loop.
        is_read = [id(variable) in self._read for variable in equation.outvars]

        def goes_on(replay: _Replay, shared: list[Any], mask: Array, carry: list[Any]) -> Array:
            return mask & replay.run(test, _Live(mask), [True], *shared[:tested], *carry)[0]

        def one_pass(shared: list[Any], state: stragglers.Lanes) -> stragglers.Lanes:
            mask, carry = state
            replay = self if mask.shape[0] == self.lanes else _Replay(mask.shape[0])
            running = _Live(mask)
            new = replay.run(body, running, [True] * len(carry), *shared[tested:], *carry)
            pairs = zip(new, carry, is_read, strict=True)
            carry = [running.merged(own, old) if read else own for own, old, read in pairs]
            return goes_on(replay, shared, mask, carry), carry

        shared, carry = inputs[:fixed], inputs[fixed:]
        state = goes_on(self, shared, live.mask, carry), carry
        if equation is self.main_loop:
            wide = list(map(is_wide, shared, equation.invars))
            return stragglers.run(one_pass, shared, wide, state)
        end = loop(lambda s: jnp.any(s[0]), functools.partial(one_pass, shared), state)[1]
        live.left_alone(*(list(itertools.compress(own, is_read)) for own in (end, carry)))
        return end


def _main_loop(closed: ClosedJaxpr) -> JaxprEqn | None:
    """The outermost loop that has the most in it."""
    loops = [equation for equation in jaxpr_of(closed).eqns if equation.primitive.name == "while"]
    return max(loops, key=lambda loop: sum(1 for _ in equations([loop])), default=None)


def _spare_lanes(closed: ClosedJaxpr, lanes: int) -> int:
    """None if a callback would see them, or if the lanes may be split between devices."""
    on_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    collide = isinstance(lanes, int) and lanes > 0 and lanes % COLLIDING_LANES == 0
    return SPARE_LANES if on_one_cpu and collide and not closed.effects else 0


def over_lanes(closed: ClosedJaxpr, is_batched: Sequence[bool], *args: Any) -> list[Array]:
    """A program's results for each lane, where the flagged arguments have a first axis of lanes."""
    pairs = list(zip(args, is_batched, strict=True))
    lanes = next(arg.shape[0] for arg, batched in pairs if batched)
    spare = _spare_lanes(closed, lanes)

    def lanes_last(arg: Array) -> Array:
        return jnp.moveaxis(jnp.concatenate([arg, arg[:spare]]) if spare else arg, 0, -1)

    replay = _Replay(lanes + spare, _main_loop(closed))
    inputs = [lanes_last(arg) if batched else arg for arg, batched in pairs]
    live = _Live(device_varying(jnp.arange(lanes + spare) < lanes))
    results = replay.run(closed, live, [True] * len(jaxpr_of(closed).outvars), *inputs)
    return [jnp.moveaxis(result, -1, 0)[:lanes] for result in results]
