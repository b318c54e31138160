"""The solver's loop. Each kind of evaluation has one call site in it.

    the method's lean iteration, if it has one and for as long as that is healthy
    until the status is known:
        first derivatives, as often as the phases ask       (stages.request, stages.receive)
        second derivatives, if they are wanted
        a direction, the stopping test and the incumbent    (stages.plan)
        values, until the search ends                       (stages.judge)
        the next request                                    (stages.conclude)

A `Runner` decides what becomes of this: one traced program, or Python calling compiled stages.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src import control, logbook
from jaxsqp._src.algebra.dense import all_finite
from jaxsqp._src.driver import stages, start
from jaxsqp._src.driver.contract import Method, Outcome, Request, Trial, WarmStart
from jaxsqp._src.driver.state import CURVATURE, State
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Settings
from jaxsqp._src.status import Status

T = TypeVar("T")


class Runner:
    """Traces the loop into one program."""

    def __init__(self, method: Method, oracle: Oracle) -> None:
        self.method, self.oracle = method, oracle

    def stage(self, function: Callable[..., T], *args: Any) -> T:
        return function(self.method, self.oracle.problem, *args)

    def evaluate(self, function: Callable[..., T], *args: Any) -> T:
        return function(self.oracle, *args)

    def linearise(self, x: Array) -> Point:
        return self.evaluate(Oracle.linearise, x)

    def hessian(self, x: Array, f_weight: Array, weights: Array) -> Any:
        return self.evaluate(Oracle.lagrangian_hessian, x, f_weight, weights)

    def read(self, array: Array) -> Any:
        """An array, in the form that conditions are made of."""
        return array

    def loop(self, condition: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
        return control.loop(condition, body, start)

    def run_if(self, condition: Any, change: Callable[[T], T], value: T) -> T:
        return control.run_if(condition, change, value)

    def show(self, state: State, is_new: Array | None = None) -> None:
        """Called in each pass, once its point has been judged."""


class Printer(Runner):
    """The same, with a callback that prints each iterate."""

    def show(self, state: State, is_new: Array | None = None) -> None:
        assert state.latest is not None
        if is_new is None:
            was_shown = self.method.has_lean & (state.iterations == 0)
            is_new = (state.progress.retries == 0) & ~state.checking & ~was_shown
        entry = control.cast(
            logbook.entry(state.latest, state.target.length), self.oracle.problem.dtype
        )
        logbook.show(state.iterations, entry, state.latest.active, state.restoring, is_new)


def _widens(method: Method) -> bool:
    return method.needs_float64 and control.has_float64()


def working_precision(method: Method) -> AbstractContextManager[Any]:
    """The context for all that follows. It leaves JAX's setting as it was for the caller."""
    return jax.enable_x64(jax.enable_x64.value or _widens(method))


def begin(
    method: Method, settings: Settings, oracle: Oracle, x0: Array, warm: WarmStart | None
) -> tuple[Oracle, State]:
    """The oracle and the first state, in the precision that the method works in."""
    dtype = np.float64 if _widens(method) else x0.dtype
    problem, x0, warm = control.cast((oracle.problem, x0, warm), dtype)
    state = start.initial_state(method, settings, problem, x0, warm)
    return replace(oracle, problem=problem, is_solving=True), state


def _step(run: Runner, state: State) -> State:
    """The part of a pass that follows the derivatives."""

    def search(trial: Trial) -> Trial:
        return run.stage(stages.judge, state, done, trial, run.evaluate(Oracle.values, trial.x))

    state, done, trial = run.stage(stages.plan, state)
    run.show(state)
    trial = run.loop(lambda trial: ~run.read(trial.finished), search, trial)
    return run.stage(stages.conclude, state, done, trial)


def one_pass(run: Runner, state: State) -> State:
    def first_derivatives(state: State) -> State:
        x = run.stage(stages.request, state)
        return run.stage(stages.receive, state, run.evaluate(Oracle.linearise, x))

    def second_derivatives(state: State) -> State:
        wanted = Oracle.lagrangian_hessian if run.method.exact else Oracle.nearby_gradients
        answer = run.evaluate(wanted, *run.stage(stages.curvature_request, state))
        return run.stage(stages.receive_curvature, state, answer)

    state = run.loop(lambda s: run.read(s.phase) < CURVATURE, first_derivatives, state)
    if run.method.exact:
        state = run.run_if(run.read(state.phase) == CURVATURE, second_derivatives, state)
    elif state.hessian is not None:
        state = run.loop(lambda s: run.read(s.phase) == CURVATURE, second_derivatives, state)
    return _step(run, state)


def iterate_lean(run: Runner, state: State, passes: Array | int | None = None) -> State:
    """For as long as the mode is LEAN, or for this many passes."""
    method, problem = run.method, run.oracle.problem
    last = None if passes is None else state.lean.passes + passes

    def allowed(state: State) -> Array | bool:
        return True if last is None else state.lean.passes < last

    def turn(state: State) -> State:
        return method.review(problem, method.lean_passes(problem, run, state, allowed, None))

    return run.loop(lambda s: s.running & s.is_lean & allowed(s), turn, state)


def iterate(run: Runner, state: State, passes: Array | int | None = None) -> State:
    """With safeguards, until the status is known or for this many passes."""
    last = None if passes is None else state.passes + passes

    def goes_on(state: State) -> Any:
        running = run.read(state.status) == int(Status.RUNNING)
        return running if last is None else running & (state.passes < last)

    return run.loop(goes_on, lambda state: one_pass(run, state), state)


def _iterate_both(run: Runner, state: State) -> State:
    """The same steps as `iterate_lean` and then `iterate`, but the second has the first take its
    derivatives, so that the user's functions are compiled once for both."""
    method, problem = run.method, run.oracle.problem

    def request(state: State) -> Request:
        _, *lagrangian = stages.curvature_request(method, problem, state)
        x = stages.request(method, problem, state)
        return Request(state.phase < CURVATURE, state.phase == CURVATURE, x, *lagrangian)

    def turn(carry: tuple[State, Request]) -> tuple[State, Request]:
        before, made = carry
        answered = method.lean_passes(problem, run, before, lambda _: True, made)

        def with_safeguards(carry: tuple[State, Request]) -> tuple[State, Request]:
            state, point, hessian = carry[0], carry[0].point, carry[0].hessian
            state = state.having(control.choose(made.first, before.point, point), hessian)
            state = run.run_if(made.first, lambda s: run.stage(stages.receive, s, point), state)
            second = run.stage(stages.receive_curvature, state, hessian)
            state = control.choose(made.second, second, state)
            state = run.run_if(state.phase > CURVATURE, lambda s: _step(run, s), state)
            return state, request(state)

        state = control.run_in_place(before.is_lean, lambda s: method.review(problem, s), answered)
        return control.run_in_place(state.running & ~state.is_lean, with_safeguards, (state, made))

    none = jax.tree.map(jnp.zeros_like, request(state))
    return run.loop(lambda carry: carry[0].running, turn, (state, none))[0]


def iterate_to_end(run: Runner, state: State, passes: int | None = None) -> State:
    """In one traced program. Only a method without a lean iteration takes a limit on passes."""
    if not run.method.has_lean:
        return iterate(run, state, passes)
    return iterate_lean(run, state) if run.oracle.problem.real_time else _iterate_both(run, state)


def outcome(method: Method, problem: Problem, state: State) -> Outcome:
    """In the precision of the user's variables."""
    basis, best = method.basis(state), state.best
    basis = jnp.where(~state.restoring & all_finite(basis, best.optimality), basis, 0)
    found = Outcome(best, state.status, state.iterations, basis, state.history)
    return control.cast(found, problem.dtype)
