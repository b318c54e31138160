"""The solver's loop, for one problem. docs/method.md describes each step."""

from dataclasses import replace

import chex
import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.control import first_of, loop, record, run_if, run_rarely
from jaxsqp._src.ingredients import (
    arc_search,
    best_point,
    decision,
    gauge,
    plan,
    recovery,
    release,
    start,
    termination,
    update,
)
from jaxsqp._src.ingredients.plan import Plan
from jaxsqp._src.ingredients.recovery import Tactic
from jaxsqp._src.ingredients.start import WarmStart
from jaxsqp._src.ingredients.state import Report, State
from jaxsqp._src.linalg import all_finite, max_abs
from jaxsqp._src.logbook import History
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import RUNNING
from jaxsqp._src.stopping import Limits


@record
class Outcome:
    report: Report
    status: Array
    iterations: Array
    active: Array  # the final working set
    size: Array  # of each variable, as measured
    basis: Array  # the Hessian model for a warm start; zeros if there is none
    history: History | None


def run(
    settings: Settings, problem: Problem, limits: Limits, x0: Array, warm: WarmStart | None
) -> Outcome:
    chex.assert_shape([x0, problem.lower, problem.upper], (problem.functions.n,))

    def one_pass(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, history = carry
        state = run_rarely(state.gauge.due, lambda s: gauge.probe(problem, s), state)
        proposal = plan.make(problem, settings, state, limits.tol)
        found = termination.assess(problem, settings, state, proposal, limits)
        state, tactic = decision.decide(problem, settings, state, proposal, found, limits)
        report = best_point.describe(state, proposal.local, found)
        history = logbook.note(settings, history, state, report, proposal.direction.members)
        state = best_point.keep_better(problem, state, report, tactic, proposal.direction.members)
        return _move(problem, settings, state, proposal, tactic), history

    state = start.initial_state(problem, settings, x0, warm)
    state, history = loop(
        lambda carry: carry[0].status == RUNNING, one_pass, (state, logbook.begin(settings, state))
    )
    reusable = ~state.restoration.active & all_finite(state.curvature.basis, state.best.optimality)
    basis = jnp.where(reusable, state.curvature.basis, 0)
    return Outcome(
        state.best, state.status, state.iterations, state.best.active, state.reach, basis, history
    )


def _move(
    problem: Problem, settings: Settings, state: State, proposal: Plan, tactic: Tactic
) -> State:
    """Search along the direction and step; failing that, get ready to try again from here."""
    running, here = state.status == RUNNING, state.point
    trial = arc_search.search(problem, settings, state, proposal, running & ~tactic.chosen)
    there = run_if(
        trial.accepted, lambda _: problem.linearise(trial.x, trial.fun, trial.rows), here
    )

    def advance() -> State:
        return update.advance(problem, settings, state, proposal, trial, there)

    def retry() -> State:
        distance = jnp.where(trial.accepted, max_abs((trial.x - here.x) / state.near_reach), 0)
        radius = distance * arc_search.retreat(problem, here, trial)
        return recovery.retry(problem, state, proposal, tactic, radius)

    def stop() -> State:
        basis = jnp.where(state.releasing, state.curvature.basis, proposal.model.basis)
        status = jnp.where(running, state.release.verdict, state.status)
        return replace(state, status=status, curvature=replace(state.curvature, basis=basis))

    spent = release.is_spent(state, proposal.local.rows.scale)
    moves = trial.accepted & all_finite(there.gradient, there.jacobian)
    moves &= release.has_landed(problem, state, proposal.local.flat_rows, there)
    return first_of((moves, advance), (running & ~spent, retry), otherwise=stop)
