"""How a solve is run. The steps are the same in every way, but for rounding.

Under a transformation it is one traced program. Called straight from Python it must be quick to
compile and possible to stop, and the work of a pass decides how:

    whole       tiny: one compiled program, over before anyone could press Ctrl-C
    in slices   the compiled loop returns to Python several times a second
    in stages   costly functions, or NumPy's: Python drives the loop, and calls them on their own
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.compiler import effort
from jaxsqp._src.control import mesh_of, outside_any_trace
from jaxsqp._src.driver import loop
from jaxsqp._src.driver.contract import Method
from jaxsqp._src.driver.state import Mode, State
from jaxsqp._src.interface import sharding
from jaxsqp._src.interface.program import Inputs, Program, as_plain_call, blame_functions
from jaxsqp._src.interface.stepping import Compiled, Stepper, Stop
from jaxsqp._src.interface.watcher import Watcher
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.cache import Cache
from jaxsqp._src.tracing.layout import PyTree

T = TypeVar("T")

# A slice is this long: Ctrl-C still feels prompt, and at a quarter of it a tenth was overhead.
SLICE_SECONDS = 0.2
# It takes a second if the method's largest array has this many entries, so that copying the state
# stays a small part.
SLICE_ENTRIES = 3e6
# Entries that a core computes in a second, for the first slice. The clock sizes the others.
SPEED = 1e9
# A whole solve gets this many passes, which the default max_iter never needs. A solve that does
# starts again in slices.
WHOLE_PASSES = 4000
# It is run whole if those would take at most this long.
WHOLE_SECONDS = 1.0

# Eviction from this cache frees the executables.
_executables = Cache[dict[Hashable, Compiled]]()


def _pass_seconds(program: Program, inputs: Inputs) -> float:
    """A guess. It is infinite if the functions take as long as their values tell them to."""
    functions, structure = program.traced.functions, inputs.structure
    if functions.calls_back or "while" in functions.primitives:
        return np.inf
    if structure is not None:
        return structure.work(functions) / SPEED
    # Every method factorises its largest array, or multiplies it by its transpose.
    bulk = program.method(inputs).bulk(functions.n, functions.constraint_count)
    return (functions.jacobian_work + bulk**2 / functions.n) / SPEED


@dataclasses.dataclass(frozen=True)
class _Call:
    program: Program
    inputs: Inputs
    watcher: Watcher
    method: Method
    executables: dict[Hashable, Compiled]

    def run(self, function: Callable[..., T], options: Callable[[], Any], *args: Any) -> T:
        """`function(*args)` under `jit`. It must be the same for every call of this program."""
        key = function.__name__, self.method
        if key not in self.executables:
            # Checks put it inside another program, and only the outermost takes options.
            has_checks = self.program.traced.functions.has_checks
            self.executables[key] = Compiled(function, {} if has_checks else options())
        run = functools.partial(self.executables[key], self.watcher)
        return as_plain_call(self.program, run, *args)

    def suits_stages(self) -> bool:
        """Each copies what it changes, which is too much for long vectors and sparse factors."""
        functions = self.program.traced.functions
        is_short = (
            self.method.bulk(functions.n, functions.constraint_count) < effort.BRIEF_STAGE_BULK
        )
        is_light = self.program.settings.is_dense or (is_short and self.inputs.structure is None)
        return (functions.is_costly and is_light) or self.program.settings.on_host

    def loop_options(self) -> dict[str, Any]:
        functions = self.program.traced.functions
        bulk = max(functions.bulk, self.method.bulk(functions.n, functions.constraint_count))
        return effort.compiler_options(bulk, functions.only_float64)

    def whole(self, x0: PyTree) -> Solution:
        program = self.program

        def whole(inputs: Inputs, x0: PyTree) -> Solution:
            return program.solve(inputs, x0, WHOLE_PASSES)

        return self.run(whole, self.loop_options, self.inputs, x0)

    def begin(self, x0: PyTree) -> tuple[Oracle, State]:
        program, method = self.program, self.method

        def begin(inputs: Inputs, x0: PyTree) -> tuple[Oracle, State]:
            with mesh_of((inputs, x0)), solver_settings():
                given = program.start(inputs, x0)
                with loop.working_precision(method):
                    oracle, state = loop.begin(method, program.settings, *given)
            return replace(
                oracle, parameters=(), problem=replace(oracle.problem, structure=None)
            ), state

        oracle, state = self.run(begin, effort.least, self.inputs, x0)
        problem = replace(oracle.problem, structure=self.inputs.structure)
        return replace(oracle, parameters=self.inputs.parameters, problem=problem), state

    def advance(self, oracle: Oracle, state: State, passes: int) -> State:
        """Each of the two iterations is compiled when it is first needed."""
        settings, method = self.program.settings, self.method
        iterate = loop.iterate_lean if int(np.asarray(state.mode)) == Mode.LEAN else loop.iterate

        def lane(oracle: Oracle, state: State, passes: Array) -> State:
            return iterate(loop.Runner(method, oracle), state, passes)

        @functools.wraps(iterate)
        def advance(oracle: Oracle, state: State, passes: Array) -> State:
            # Only while tracing: a callback in f must run under the caller's own precision.
            with mesh_of((oracle, state)), loop.working_precision(method):
                return run_lanes(lane, settings, oracle, state, passes)

        return self.run(advance, self.loop_options, oracle, state, np.int32(passes))

    def evaluate(self, function: Callable[..., T], oracle: Oracle, *args: Any) -> T:
        @functools.wraps(function)
        def precisely(*args: Any) -> T:
            with solver_settings(), mesh_of(args):
                return function(*args)

        return self.watcher.serve(lambda: self.run(precisely, effort.for_functions, oracle, *args))

    def solution(self, oracle: Oracle, state: State) -> Solution:
        program, method = self.program, self.method

        def finish(inputs: Inputs, oracle: Oracle, state: State) -> Solution:
            with mesh_of((inputs, state)), solver_settings(), jax.enable_x64(oracle.user_x64):
                with loop.working_precision(method):
                    outcome = loop.outcome(method, oracle.problem, state)
                return program.finish(inputs, outcome)

        options = effort.least if program.traced.aux is None else dict
        return self.run(finish, options, self.inputs, oracle, state)


def _in_slices(call: _Call, oracle: Oracle, stepper: Stepper) -> State:
    watcher, state, structure = call.watcher, stepper.state, call.inputs.structure
    # Each slice begins by copying the state, and by taking fresh memory for the factors.
    problem = oracle.problem
    entries = call.method.bulk(problem.n, problem.general)
    entries = structure.entries(oracle.functions) if structure else entries
    longest = max(SLICE_SECONDS, entries / SLICE_ENTRIES)
    passes = min(longest, watcher.seconds_left) / _pass_seconds(call.program, call.inputs)
    while int(np.asarray(state.status)) == Status.RUNNING:
        count = 1 if watcher.wants_iterates else int(np.clip(passes, 1, WHOLE_PASSES))
        began, spare = time.monotonic(), watcher.seconds_left
        stepper.state = state = call.advance(oracle, state, count)
        state.status.block_until_ready()
        stepper.show(state)
        seconds = min(longest, spare, watcher.seconds_left)
        passes = count * seconds / max(time.monotonic() - began, SLICE_SECONDS / 16)
    return state


def _watched(call: _Call, x0: PyTree) -> Solution:
    """In slices or in stages. Whatever ends it early, the last state that was judged stands."""
    parameters = [p if isinstance(p, Array) else jax.device_put(p) for p in call.inputs.parameters]
    call = replace(call, inputs=replace(call.inputs, parameters=parameters))
    functions, (oracle, state) = call.program.traced.functions, call.begin(x0)

    def current(state: State) -> Solution:
        return call.solution(oracle, replace(state, best=state.latest or state.best))

    def see(state: State) -> Status:
        return call.watcher.see(state, current)

    def stopped(status: Status) -> Solution:
        known = stepper.state
        code: Any = np.int32(status)
        ended = int(known.status) != Status.RUNNING
        return call.solution(oracle, known if ended else replace(known, status=code))

    stepper = Stepper(call.method, oracle, state, call.watcher, call.evaluate, see)
    call.watcher.start_clock()
    try:
        with call.watcher.deferring_interrupts(
            functions.calls_back and not call.program.settings.on_host
        ):
            in_stages = call.suits_stages()
            end = loop.iterate(stepper, state) if in_stages else _in_slices(call, oracle, stepper)
        return call.solution(oracle, end)
    except Stop as stop:
        return stopped(stop.status)
    except KeyboardInterrupt as interrupt:
        if not np.isnan(stepper.state.best.fun):  # or nothing has been evaluated yet
            interrupt.solution = stopped(Status.STOPPED)  # type: ignore[attr-defined]
        raise


def _waited_for(solution: Solution) -> Solution:
    try:
        solution.status.block_until_ready()
    except KeyboardInterrupt as interrupt:
        interrupt.solution = solution  # type: ignore[attr-defined]
        raise
    return solution


def _directly(call: _Call, x0: PyTree) -> Solution:
    is_tiny = WHOLE_PASSES * _pass_seconds(call.program, call.inputs) <= WHOLE_SECONDS
    if call.watcher.is_idle and is_tiny and not call.method.has_lean:
        solution = _waited_for(call.whole(x0))
        if int(np.asarray(solution.status)) != Status.RUNNING:
            return solution
    return _watched(call, x0)


def execute(
    program: Program, inputs: Inputs, x0: PyTree, watcher: Watcher | None = None
) -> Solution:
    is_direct, watcher = outside_any_trace(), watcher or Watcher()
    if sharding.is_explicit((x0, inputs.parameters)):
        solve = functools.partial(execute, program, watcher=watcher)
        return sharding.with_auto_axes(solve, inputs, x0, watcher)
    if is_direct and watcher.wants_iterates:
        program = replace(program, settings=replace(program.settings, verbose=False, watched=True))
    executables = _executables.found_or_made(program.key(is_direct), dict)
    call = _Call(program, inputs, watcher, program.method(inputs), executables)
    if not is_direct:
        return call.run(program.solve, dict, inputs, x0)
    solution = _directly(call, x0)
    blame_functions(program, inputs, solution)
    return solution
