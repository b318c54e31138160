"""The interior method's loop, for one problem. docs/interior.md describes each step."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.control import first_of, has_float64, loop, run_if
from jaxsqp._src.interior import (
    barrier,
    convergence,
    newton,
    safeguards,
    search,
    start,
    termination,
)
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.convergence import Assessment
from jaxsqp._src.interior.local import Local, linearise
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import ESTIMATE, START, State
from jaxsqp._src.interior.termination import Decision
from jaxsqp._src.interior.view import View, cast
from jaxsqp._src.logbook import History
from jaxsqp._src.model.method import Outcome, Report, WarmStart
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.options import Settings
from jaxsqp._src.status import RUNNING


def run(
    settings: Settings, problem: Problem, limits: Limits, x0: Array, warm: WarmStart | None
) -> Outcome:
    """The barrier's pivots span more than float32 can, so the method works in float64 if it may."""
    dtype = np.dtype(np.float64) if has_float64() else x0.dtype
    view = View(problem, dtype, jax.enable_x64.value)
    with jax.enable_x64(view.user_x64 or has_float64()):
        outcome = _iterate(settings, view.prepared(), cast(limits, dtype), cast(x0, dtype), warm)
        return cast(outcome, x0.dtype)


def _iterate(
    settings: Settings, view: View, limits: Limits, x0: Array, warm: WarmStart | None
) -> Outcome:
    def one_pass(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, history = carry
        local = linearise(view, state)
        measures = (state.phase == START) & local.finite
        state = _noting(run_if(measures, lambda s: start.measure(view, s, local), state), local)
        found = barrier.residuals(view, state, local)
        goal = convergence.allowed_gap(state, local, found, limits.tol)
        state = barrier.lowered(view, state, found, goal, safeguards.is_stuck(state))
        has_equalities = view.count > view.inequalities
        wanted = ~state.estimating | ((state.phase == ESTIMATE) & has_equalities)
        system = newton.step(view, state, local, found, wanted & local.finite)
        judged = convergence.assess(view, state, local, found, system, limits)
        theta = search.violation(state, local, found.rows)
        decision = termination.decide(view, state, local, system, judged, theta, limits)
        state, shown = termination.keep_better(view, state, local, judged, decision)
        history = logbook.write(history, state.iterations, entry := _entry(state, shown))
        if settings.verbose:
            is_new = state.progress.retries == 0
            shown_entry = cast(entry, view.problem.lower.dtype)
            logbook.show(state.iterations, shown_entry, shown.active, state.restoring, is_new)
        return _move(view, state, local, found, system, judged, decision), history

    state = start.initial_state(view, x0, warm)
    history = logbook.begin(settings.history_rows, _entry(state, state.best))
    state, history = loop(lambda carry: carry[0].status == RUNNING, one_pass, (state, history))
    no_basis = jnp.zeros((0, 0), view.dtype)
    return Outcome(state.best, state.status, state.iterations, state.size, no_basis, history)


def _entry(state: State, report: Report) -> History:
    violation = jnp.max(report.violations)
    return History(report.x, report.fun, violation, report.optimality, state.step_size)


def _noting(state: State, local: Local) -> State:
    known = state.scaling
    peak = jnp.maximum(known.peak, jnp.abs(local.point.gradient) @ local.size)
    known = replace(
        known,
        largest=local.largest,
        height=local.height,
        peak=jnp.where(local.finite, peak, known.peak),
    )
    return replace(state, scaling=known)


def _move(
    view: View,
    state: State,
    local: Local,
    found: Residuals,
    system: Newton,
    judged: Assessment,
    decision: Decision,
) -> State:
    """Search along the step and take it; failing that, get ready to try again."""
    other = state.estimating | decision.escapes | decision.ends_restoration | ~local.finite
    searches = (state.status == RUNNING) & ~other
    result = search.search(view, state, local, found, system, searches & system.found)
    state = replace(state, regularisation=newton.remembered(state.regularisation, system))
    stepped = safeguards.after_search(state, result, found, judged)
    jammed = (~result.accepted & ~result.blocked) | (
        stepped.progress.crawls > safeguards.MOST_CRAWLS
    )
    restores = searches & (jammed | safeguards.is_stuck(stepped)) & ~state.restoring
    restores &= judged.clearly_violated | (jammed & (judged.infeasibility > 1))

    def remedy(_: State) -> State:
        barred = replace(state, filter=result.filter)
        return first_of(
            (~local.finite, lambda: safeguards.retreat(view, state)),
            (state.estimating, lambda: start.with_estimate(view, state, system.solution)),
            (decision.escapes, lambda: safeguards.escape(view, state)),
            (decision.ends_restoration, lambda: safeguards.end_restoration(view, state)),
            otherwise=lambda: safeguards.begin_restoration(view, barred, found, result.theta),
        )

    state = run_if((state.status == RUNNING) & (other | restores), remedy, stepped)
    return replace(state, progress=replace(state.progress, retries=state.progress.retries + 1))
