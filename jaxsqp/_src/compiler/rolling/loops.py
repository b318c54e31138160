"""Turning unrolled Python loops back into `scan`s that do the same operations in the same order.

Tracing writes a loop out pass by pass, and autodiff multiplies the result. On the Hessian of a sum
of 200 terms written that way, XLA can need over 15 GB.
"""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxsqp._src.compiler.jaxprs import equations
from jaxsqp._src.compiler.rolling import repeats
from jaxsqp._src.compiler.rolling.listing import Listing, Step
from jaxsqp._src.compiler.rolling.registers import Registers
from jaxsqp._src.releases import jaxpr_of

# Up to this many steps a program compiles in seconds, and runs fastest as it was written.
LONG_PROGRAM = 600
# With exact Hessians, a program of this many steps takes about a minute to compile.
SLOW_PROGRAM = 4000

Column = tuple[int, ...]  # the value that one place in a loop's body has in each pass


def _run_loop(passes: list[Sequence[Step]], registers: Registers, needed: set[int]) -> None:
    """Run passes over one body as a `scan`. The first pass lends its numbers to the body."""
    places = list(zip(*passes, strict=True))
    written = [c for place in places for c in zip(*(step.outputs for step in place), strict=True)]
    own = set(itertools.chain.from_iterable(written))
    slots: dict[Column, int] = {}  # the body's arguments, numbered below zero

    def number(column: Column) -> int:
        return column[0] if column[0] in own else slots.setdefault(column, -1 - len(slots))

    body = [
        Step(
            place[0].equation,
            tuple(map(number, zip(*(step.inputs for step in place), strict=True))),
            place[0].outputs,
            place[0].kind,
        )
        for place in places
    ]
    carried = {slot: column for column, slot in slots.items() if column[1] in own}
    outer = {slot: column for column, slot in slots.items() if slot not in carried}
    fixed = {slot: registers.read(c[0]) for slot, c in outer.items() if len(set(c)) == 1}
    varying = {slot: registers.stack(c) for slot, c in outer.items() if slot not in fixed}
    carrier = {column[1]: slot for slot, column in carried.items()}
    wanted = [column for column in written if not needed.isdisjoint(column)]
    last_only = [c for c in wanted if c[0] in carrier and needed.isdisjoint(c[:-1])]
    collected = [column for column in wanted if column not in last_only]

    def one_pass(carry: dict[int, Any], own_inputs: dict[int, Any]) -> tuple[Any, Any]:
        inner = Registers(fixed | carry | own_inputs)
        _run(body, inner, {*carrier, *(column[0] for column in collected)})
        passed_on = {slot: inner.read(column[1]) for slot, column in carried.items()}
        return passed_on, [inner.read(column[0]) for column in collected]

    first = {slot: registers.read(column[0]) for slot, column in carried.items()}
    last, stacks = lax.scan(one_pass, first, varying, length=len(passes))
    registers.write((c[-1] for c in last_only), (last[carrier[c[0]]] for c in last_only))
    for column, stack in zip(collected, stacks, strict=True):
        registers.write_rows(column, stack)


def _run(steps: Sequence[Step], registers: Registers, results: set[int]) -> None:
    """Run the steps, leaving at least `results` in the registers."""
    last_use = {number: index for index, step in enumerate(steps) for number in step.inputs}
    last_use |= dict.fromkeys(results, len(steps))
    position = 0
    for loop in repeats.find(steps):
        registers.run(steps[position : loop.start])
        passes = [steps[i : i + loop.period] for i in range(loop.start, loop.stop, loop.period)]
        made = (number for step in steps[loop.start : loop.stop] for number in step.outputs)
        _run_loop(passes, registers, {i for i in made if last_use.get(i, -1) >= loop.stop})
        position = loop.stop
    registers.run(steps[position:])


def _replay(listing: Listing, *args: Any) -> list[Any]:
    registers = Registers(listing.constants)
    registers.write(listing.arguments, args)
    _run(listing.steps, registers, set(listing.results))
    return list(map(registers.read, listing.results))


def _length(closed: ClosedJaxpr) -> int:
    """The most steps that a listing of this program can have."""
    return sum(_length(e.params["jaxpr"]) if e.primitive.name == "jit" else 1 for e in closed.eqns)


def rolled(closed: ClosedJaxpr, *args: Any) -> ClosedJaxpr:
    """A program traced with these arguments, with its loops restored if it is long."""
    if _length(closed) <= LONG_PROGRAM or len((listing := Listing(closed)).steps) <= LONG_PROGRAM:
        return closed
    shorter = jax.make_jaxpr(functools.partial(_replay, listing))(*args)
    length = sum(1 for _ in equations(jaxpr_of(shorter).eqns))
    if length > SLOW_PROGRAM:
        warnings.warn(
            f"A function traces to {length:,} operations that form no regular loop, so the solver "
            "may take minutes and gigabytes to compile. Use arrays, jax.vmap or lax.scan.",
            RuntimeWarning,
            stacklevel=1,
        )
    return shorter
