"""The solver's loop, for one problem. docs/method.md describes each step."""

from dataclasses import replace

import chex
import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.active_set import acceptance, convergence, incumbent, safeguards, termination
from jaxsqp._src.active_set.iterate import release, scaling
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.safeguards import Safeguard
from jaxsqp._src.active_set.search import arc_search, sqp_step
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.active_set.start import initial_state
from jaxsqp._src.algebra.dense import all_finite, max_abs
from jaxsqp._src.control import first_of, loop, run_if
from jaxsqp._src.logbook import History
from jaxsqp._src.model.method import Outcome, Report, WarmStart
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.options import Settings
from jaxsqp._src.status import RUNNING


def run(
    settings: Settings, problem: Problem, limits: Limits, x0: Array, warm: WarmStart | None
) -> Outcome:
    chex.assert_shape([x0, problem.lower, problem.upper], (problem.functions.n,))

    def one_pass(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, history = carry
        state = scaling.probe_if_due(problem, state)
        sqp = sqp_step.make(problem, settings, state, limits.tol)
        found = convergence.assess(problem, settings, state, sqp, limits)
        state, safeguard = termination.decide(problem, settings, state, sqp, found, limits)
        report = incumbent.describe(state, sqp, found)
        history = logbook.write(history, state.iterations, entry := _entry(state, report))
        if settings.verbose:
            is_new = state.progress.retries == 0
            logbook.show(state.iterations, entry, report.active, state.restoration.active, is_new)
        state = incumbent.keep_better(problem, state, report, safeguard)
        return _move(problem, settings, state, sqp, safeguard), history

    state = initial_state(problem, settings, x0, warm)
    history = logbook.begin(settings.history_rows, _entry(state, state.best))
    state, history = loop(lambda carry: carry[0].status == RUNNING, one_pass, (state, history))
    reusable = ~state.restoration.active & all_finite(state.curvature.basis, state.best.optimality)
    basis = jnp.where(reusable, state.curvature.basis, 0)
    return Outcome(state.best, state.status, state.iterations, state.reach, basis, history)


def _entry(state: State, report: Report) -> History:
    violation = jnp.max(report.violations)
    return History(report.x, report.fun, violation, report.optimality, state.step_size)


def _move(
    problem: Problem, settings: Settings, state: State, sqp: SqpStep, safeguard: Safeguard
) -> State:
    """Search along the direction and step; failing that, get ready to try again from here."""
    running, here = state.status == RUNNING, state.point
    trial = arc_search.search(problem, settings, state, sqp, running & ~safeguard.chosen)
    there = run_if(
        trial.accepted, lambda _: problem.linearise(trial.x, trial.fun, trial.rows), here
    )

    def advance() -> State:
        return acceptance.advance(problem, settings, state, sqp, trial, there)

    def retry() -> State:
        distance = jnp.where(trial.accepted, max_abs((trial.x - here.x) / state.near_reach), 0)
        radius = distance * arc_search.retreat(problem, here, trial)
        return safeguards.retry(problem, state, sqp, safeguard, radius)

    def stop() -> State:
        basis = jnp.where(state.releasing, state.curvature.basis, sqp.model.basis)
        status = jnp.where(running, state.release.verdict, state.status)
        return replace(state, status=status, curvature=replace(state.curvature, basis=basis))

    landed, spent = release.review(problem, state, sqp.local.rows.scale, there)
    moves = trial.accepted & landed & all_finite(there.gradient, there.jacobian)
    return first_of((moves, advance), (running & ~spent, retry), otherwise=stop)
