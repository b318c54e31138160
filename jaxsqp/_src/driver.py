"""The solver's loop, for one problem. docs/method.md follows it line by line."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.control import choose, loop, record, run_if, run_rarely
from jaxsqp._src.ingredients import (
    arc_search,
    best_point,
    direction,
    gauge,
    hessian,
    local_model,
    luo2011,
    merit,
    recovery,
    start,
    termination,
    update,
)
from jaxsqp._src.ingredients.start import WarmStart
from jaxsqp._src.ingredients.state import Report, State
from jaxsqp._src.ingredients.termination import Limits
from jaxsqp._src.linalg import all_finite, max_abs
from jaxsqp._src.logbook import History
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import RUNNING


@record
class Outcome:
    report: Report
    status: Array
    iterations: Array
    active: Array  # the final working set, with any rows that leave no interior
    basis: Array  # the Hessian model for a warm start; zeros if there is none
    history: History | None


@record
class _Carry:
    state: State
    history: History | None


def _iterate(problem: Problem, settings: Settings, limits: Limits, carry: _Carry) -> _Carry:
    state = run_rarely(carry.state.gauge.due, lambda s: gauge.probe(problem, s), carry.state)
    local = local_model.build(problem, state, limits.tol)
    model = hessian.current_model(problem, state, local, exact=settings.hessian == "exact")
    heading = direction.active_set(state, local, model)
    if settings.method == "luo2011":
        heading = run_if(state.feasible, lambda _: luo2011.direction(problem, local, model.basis, settings.options), heading)
    measure = merit.build(problem, state, local, heading)

    assessment = termination.assess(problem, state, local, heading, measure, limits)
    decision = recovery.decide(problem, settings, state, local, model, heading, assessment, limits)
    report = best_point.describe(state, local, assessment)
    if settings.verbose:
        logbook.show(state, report, heading.members)
    history = logbook.write(carry.history, state, report)
    best = choose(best_point.supersedes(problem, state, report, decision.status), report, state.best)
    state = replace(state, best=best, status=decision.status)

    trial = arc_search.search(problem, settings, state, local, heading, measure, decision.searches)
    point = run_if(trial.accepted, lambda _: problem.linearise(trial.x, trial.fun, trial.rows), state.point)
    moves = trial.accepted & all_finite(point.gradient, point.jacobian)
    radius = jnp.where(trial.accepted, max_abs((trial.x - state.point.x) / local.reach) / 2, jnp.inf)
    running = decision.status == RUNNING
    state = run_if(moves, lambda s: update.advance(problem, settings, s, local, model, heading, measure, decision, trial, point), state)
    state = run_if(running & ~moves, lambda s: recovery.retry(problem, s, local, heading, decision, radius), state)
    state = replace(
        state,
        working=jnp.where(running, state.working, heading.members | heading.tight),
        curvature=replace(state.curvature, basis=jnp.where(running, state.curvature.basis, model.basis)),
    )
    return _Carry(state, history)


def run(settings: Settings, problem: Problem, limits: Limits, x0: Array, warm: WarmStart | None) -> Outcome:
    state = start.initial_state(problem, settings, x0, warm)
    end = loop(
        lambda carry: carry.state.status == RUNNING,
        lambda carry: _iterate(problem, settings, limits, carry),
        _Carry(state, logbook.begin(state, settings.history_rows)),
    )
    state = end.state
    reusable = ~state.restoration.active & all_finite(state.curvature.basis, state.best.optimality)
    basis = jnp.where(reusable, state.curvature.basis, 0)
    return Outcome(state.best, state.status, state.iterations, state.working, basis, end.history)
