"""From a method's assessment of its point to an event, a status and the incumbent."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import choose, computed_once, run_if
from jaxsqp._src.driver import check, incumbent, progress, restoration, scaling, transitions
from jaxsqp._src.driver.contract import Assessment, Method
from jaxsqp._src.driver.state import Local, Report, State
from jaxsqp._src.driver.transitions import Event, Facts, first_of, is_event
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import CLEAR_MARGINS
from jaxsqp._src.status import Status


def _report(state: State, local: Local, assessment: Assessment) -> Report:
    return Report(
        x=state.point.x,
        fun=state.point.fun,
        violations=local.violations,
        optimality=jnp.where(state.restoring, 1, assessment.optimality),
        multipliers=jnp.where(state.restoring, 0, assessment.multipliers),
        active=assessment.active,
        shortfall=jnp.where(local.infeasibility <= 1, 0, jnp.max(local.violations)),
        keeps_g=assessment.keeps_g,
        at_noise_floor=~assessment.stationary,
    )


def _is_stationary(method: Method, problem: Problem, state: State, assessment: Assessment) -> Array:
    """To tolerance; or at the noise floor, once steps have ceased to gain."""
    confirmed = assessment.stationary & (~assessment.unconfirmed | progress.is_confirmed(state))
    ceased = progress.is_stuck(method, state) | progress.is_held_back(problem, state)
    return (confirmed | (assessment.at_noise_floor & ceased)) & ~assessment.repeats


def _holds_to_rounding(problem: Problem, local: Local) -> Array:
    rounding = jnp.maximum(local.tolerance, CLEAR_MARGINS * local.margin)
    return jnp.all(local.violations <= jnp.minimum(problem.limits.tol * local.scale, rounding))


def _is_jammed(method: Method, problem: Problem, state: State, local: Local) -> Array:
    """Stuck at an infeasible point. Restoration would only undo a solve that has just been at the
    noise floor, and it cannot remove a violation that is rounding."""
    is_violated = (local.infeasibility > 1) & jnp.any(local.violations > local.margin)
    is_far = state.progress.least_error > problem.limits.floor_tol
    return progress.is_stuck(method, state) & is_violated & is_far


def _event_in_restoration(
    problem: Problem, state: State, local: Local, assessment: Assessment, facts: Facts
) -> Array:
    nearly_feasible = stopping.is_nearly_feasible(local.infeasibility, problem.limits)
    restored = restoration.reached_goal(state, local) | (facts.stationary & nearly_feasible)
    violated = ~nearly_feasible & jnp.any(local.violations > CLEAR_MARGINS * local.margin)
    event = transitions.while_restoring(
        facts, restored & ~assessment.needs_restoration, violated & (state.best.shortfall > 0)
    )
    reweighs = restoration.has_stale_weights(state, local) & ~facts.out_of_retries
    return first_of((reweighs, Event.JAMMED), otherwise=event)


def _event(
    method: Method, problem: Problem, state: State, local: Local, assessment: Assessment
) -> Array:
    """What this point calls for, before checks and max_iter have their say."""
    feasible = _holds_to_rounding(problem, local)
    facts = Facts(
        stationary=_is_stationary(method, problem, state, assessment),
        runs_away=feasible & scaling.has_run_away(problem, state),
        is_far_out=feasible & stopping.is_lost_in_rounding(state.point.x, state.scales.x_scale),
        out_of_remedies=progress.is_out_of_remedies(state),
        out_of_retries=progress.is_out_of_retries(state),
        repeats=assessment.repeats,
    )
    jammed = _is_jammed(method, problem, state, local) & ~assessment.repeats
    event = transitions.while_optimising(facts, jammed | assessment.needs_restoration)
    if problem.real_time:
        event = transitions.in_real_time(event, assessment.doubted)
    found = problem, state, local, assessment, facts
    event = run_if(state.restoring, lambda _: _event_in_restoration(*found), event)
    return computed_once(first_of((~state.running, Event.NO_START), otherwise=event))


def _with_incumbent(state: State, current: Report, is_answer: Array) -> State:
    """While a check defends the incumbent's f, only a point that refutes it may replace it."""
    may_improve = ~state.checking | ~check.defends_f(state)
    improves = may_improve & incumbent.is_no_worse(current, state.best)
    replaces = computed_once(state.running & (is_answer | improves))
    best = choose(replaces, current, state.best)
    # While INFEASIBLE is pending, the multipliers are its certificate.
    stands = state.check.pending == int(Event.CONFLICT)
    multipliers = jnp.where(stands, state.best.multipliers, best.multipliers)
    state = replace(state, best=replace(best, multipliers=multipliers))
    return incumbent.with_iterate(state, current, state.running & ~state.checking, is_answer)


def _with_certificate(
    problem: Problem, state: State, local: Local, assessment: Assessment, event: Array
) -> State:
    """Of infeasibility, unless a check of some other status has come upon the conflict."""
    is_ours = ~state.checking | (state.check.pending == int(Event.CONFLICT))
    proves = is_event(event, Event.CONFLICT) & is_ours & ~restoration.is_refuted(state, local)
    weights = restoration.certificate(problem, state, local, assessment.multipliers)
    best = replace(state.best, multipliers=jnp.where(proves, weights, state.best.multipliers))
    has_conflict = proves | (state.checking & state.check.has_conflict)
    return replace(state, best=best, check=replace(state.check, has_conflict=has_conflict))


def _resumed(problem: Problem, state: State, refutes: Array) -> tuple[State, Array]:
    """A better point ends a check. All of that check's steps then count as one iteration."""
    resumes = refutes & (state.iterations < problem.limits.max_iter)
    pending = jnp.where(resumes, int(Event.STEP), state.check.pending)
    iterations = state.iterations + resumes.astype(jnp.int32)
    return replace(
        state, iterations=iterations, check=replace(state.check, pending=pending)
    ), resumes


def decide(
    method: Method, problem: Problem, state: State, local: Local, assessment: Assessment
) -> tuple[State, Array]:
    """The state with its status and its incumbent, and the action to take. A healthy pass, whose
    event is STEP outside any check, takes neither of the two branches."""
    current, limits = _report(state, local, assessment), problem.limits
    error = jnp.maximum(current.optimality, local.infeasibility * limits.tol)
    state = replace(state, progress=progress.credited(state.progress, error, assessment.stationary))
    event, was_checking = _event(method, problem, state, local, assessment), state.checking
    solved = is_event(event, Event.SOLVED)

    def refutation(_: object) -> tuple[Array, Array]:
        least_gain = check.least_gain(problem, state, local, current)
        return state.running & check.finds_better(state, current, least_gain, solved), least_gain

    refutes, least_gain = run_if(
        was_checking, refutation, (jnp.bool_(False), jnp.zeros_like(error))
    )
    state, resumes = _resumed(problem, state, refutes)
    is_answer = resumes | ((solved | is_event(event, Event.DIVERGED)) & ~state.checking)
    judged = _with_incumbent(state, current, is_answer | problem.real_time)

    def after_checks(usual: tuple[State, Array]) -> tuple[State, Array]:
        judged = _with_certificate(problem, usual[0], local, assessment, event)
        begins = transitions.needs_check(event, assessment.doubted, problem.general > 0)
        begins &= ~state.checking & (method.takes_checks and not problem.real_time)
        has_status = transitions.status_after(event) != int(Status.RUNNING)
        attempt_ends = state.checking & (has_status | check.is_spent(state))
        pending = jnp.where(begins, event, int(Event.STEP))
        noted = check.noting(judged, pending, assessment.unopposed & solved)
        last = first_of(
            (refutes & ~resumes, Event.SPENT),
            (begins | (attempt_ends & check.has_attempts_left(state)), Event.DOUBTED),
            (attempt_ends, check.upheld(state, least_gain)),
            otherwise=usual[1],
        )
        judged = replace(judged, check=choose(begins | resumes, noted, judged.check))
        return judged, transitions.if_proven(last, judged.check.has_conflict)

    # A repeated pass takes no step, and may turn this point into a success.
    confirms = assessment.repeats & (assessment.stationary | assessment.at_noise_floor)
    is_spent = (state.iterations >= limits.max_iter) & ~state.checking & ~confirms
    usual = judged, transitions.within_budget(event, is_spent)
    judged, last = run_if(was_checking | ~is_event(event, Event.STEP), after_checks, usual)
    return replace(judged, status=transitions.status_after(last)), transitions.action_after(last)
