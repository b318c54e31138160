"""What a pass does once the method has assessed its point, and which point is the incumbent."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.control import choose, computed_once
from jaxsqp._src.driver import check, progress, restoration, scaling
from jaxsqp._src.driver.contract import Assessment, Method
from jaxsqp._src.driver.state import Local, Report, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import CLEAR_MARGINS
from jaxsqp._src.status import Status

# What a pass goes on to do. From BEGIN_RESTORATION on, the method restarts.
STOP, SEARCH, REPEAT, BEGIN_RESTORATION, END_RESTORATION, CHECK = range(6)


def _first(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    """The value of the first case whose condition holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.asarray(value, jnp.int32), result)
    return computed_once(result)


def _report(state: State, local: Local, found: Assessment) -> Report:
    return Report(
        x=state.point.x,
        fun=state.point.fun,
        violations=local.violations,
        optimality=jnp.where(state.restoring, 1, found.optimality),
        multipliers=jnp.where(state.restoring, 0, found.multipliers),
        active=found.active,
        shortfall=jnp.where(local.infeasibility <= 1, 0, jnp.max(local.violations)),
        keeps_g=found.keeps_g,
        at_noise_floor=~found.stationary,
    )


def _is_no_worse(current: Report, best: Report) -> Array:
    """g <= 0 wins, then less violation, and then lower f."""
    ties = (current.shortfall == best.shortfall) & (current.fun <= best.fun)
    no_worse = (current.shortfall < best.shortfall) | ties
    return jnp.where(current.keeps_g == best.keeps_g, no_worse, current.keeps_g)


def _diverges(problem: Problem, state: State, local: Local, stalls: Array) -> Array:
    """Whether x or f has run away among points that are feasible as far as rounding tells."""
    rounding = jnp.maximum(local.tolerance, CLEAR_MARGINS * local.margin)
    allowed = jnp.minimum(problem.limits.tol * local.scale, rounding)
    lost = stopping.is_lost_in_rounding(state.point.x, state.scales.x_scale)
    away = scaling.has_run_away(problem, state) | (stalls & lost)
    return away & jnp.all(local.violations <= allowed)


def _proposal(
    method: Method, problem: Problem, state: State, local: Local, found: Assessment
) -> tuple[Array, Array]:
    """The status that this point calls for, and the action if that is RUNNING."""
    restoring, stuck = state.restoring, progress.is_stuck(method, state)
    confirmed = found.stationary & (~found.unconfirmed | progress.is_confirmed(state))
    floored = found.at_noise_floor & (stuck | progress.is_held_back(problem, state))
    stationary = (confirmed | floored) & ~found.repeats
    infeasible = local.infeasibility > 1
    nearly_feasible = stopping.is_nearly_feasible(local.infeasibility, problem.limits)
    restored = restoration.reached_goal(state, local) | ~infeasible | (stationary & nearly_feasible)
    ends = restoring & restored & ~found.needs_restoration
    jammed = stuck & infeasible & ~stationary & ~found.repeats
    # Restoration would only undo a solve that has just been at the noise floor, and it cannot
    # remove the rounding of one that is running away.
    jammed &= state.progress.least_error > problem.limits.floor_tol
    jammed &= jnp.any(local.violations > local.margin)
    begins = ~restoring & (found.needs_restoration | jammed)
    unrestorable = restoring & stationary & ~ends
    stalls = unrestorable | (progress.is_out_of_remedies(state) & ~ends & ~begins)
    stalls |= state.progress.retries > progress.MAX_RETRIES
    violated = ~nearly_feasible & jnp.any(local.violations > CLEAR_MARGINS * local.margin)
    status = _first(
        (~state.running, state.status),
        (stationary & ~restoring, Status.CONVERGED),
        (_diverges(problem, state, local, stalls), Status.UNBOUNDED),
        (unrestorable & violated & (state.best.shortfall > 0), Status.INFEASIBLE),
        (stalls, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    cases = (ends, END_RESTORATION), (begins, BEGIN_RESTORATION), (found.repeats, REPEAT)
    return status, _first(*cases, otherwise=SEARCH)


def decide(
    method: Method, problem: Problem, state: State, local: Local, found: Assessment
) -> tuple[State, Array]:
    """The state with its status and its incumbent, and the action to take."""
    current, limits = _report(state, local, found), problem.limits
    error = jnp.maximum(current.optimality, local.infeasibility * limits.tol)
    state = replace(state, progress=progress.credited(state.progress, error, found.stationary))
    status, action = _proposal(method, problem, state, local, found)
    converged, ended = status == int(Status.CONVERGED), status != int(Status.RUNNING)

    # All the steps of a check count as one, and only if they lead to a better point.
    least_gain = check.least_gain(problem, state, local, current)
    refutes = check.finds_better(state, current, least_gain, converged)
    refutes = computed_once(state.running & refutes)
    goes_on = refutes & (state.iterations < limits.max_iter)
    checking, iterations = state.checking & ~goes_on, state.iterations + goes_on.astype(jnp.int32)
    conclusive = goes_on | ((converged | (status == int(Status.UNBOUNDED))) & ~checking)
    may_improve = ~checking | ~check.defends_f(state)
    replaces = state.running & (conclusive | (may_improve & _is_no_worse(current, state.best)))
    best = choose(computed_once(replaces), current, state.best)
    # While INFEASIBLE stands, the multipliers are its certificate.
    stands = (state.check.pending == int(Status.INFEASIBLE)) & ~goes_on
    multipliers = jnp.where(stands, state.best.multipliers, best.multipliers)
    certifies = (status == int(Status.INFEASIBLE)) & (stands | ~checking)
    certificate = restoration.certificate(problem, state, local, found.multipliers)
    best = replace(best, multipliers=jnp.where(certifies, certificate, multipliers))

    in_doubt = (converged & found.doubted) | (status == int(Status.INFEASIBLE))
    in_doubt |= (status == int(Status.STALLED)) & (problem.general > 0)
    begins_check = computed_once(in_doubt & ~checking & method.takes_checks)
    over = checking & (ended | check.is_spent(state))
    checks = (begins_check | (over & check.has_attempts_left(state))) & ~(refutes & ~goes_on)
    confirms = found.repeats & (found.stationary | found.at_noise_floor)
    final = _first(
        (checks, Status.RUNNING),
        (refutes & ~goes_on, Status.MAX_ITER),
        (over, check.upheld(state, least_gain)),
        (ended, status),
        ((iterations >= limits.max_iter) & ~checking & ~confirms, Status.MAX_ITER),
        otherwise=Status.RUNNING,
    )
    pending = jnp.where(begins_check, status, int(Status.RUNNING))
    noted = check.noting(state, best, pending, found.unopposed & converged)
    state = replace(
        _shown(state, current, best, state.running & ~checking, conclusive, iterations),
        status=final,
        iterations=iterations,
        best=best,
        check=choose(begins_check | goes_on, noted, state.check),
    )
    return state, _first((checks, CHECK), (state.running, action), otherwise=STOP)


def _shown(
    state: State, current: Report, best: Report, counts: Array, conclusive: Array, row: Array
) -> State:
    """With this iterate on record. Once g <= 0 has held, the incumbent replaces any without."""
    if state.latest is None:
        return state
    admissible = counts & (current.keeps_g | ~best.keeps_g | conclusive)
    latest = choose(state.checking & ~counts, state.latest, choose(admissible, current, best))
    entry = logbook.entry(latest, state.target.length)
    return replace(
        state,
        latest=latest,
        history=logbook.write(state.history, row, entry, counts | (state.passes == 0)),
    )
