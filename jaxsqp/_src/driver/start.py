"""The first state, and finding a start at which everything is finite."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.algebra.dense import all_finite, irregular_vector, pick
from jaxsqp._src.control import choose, computed_once
from jaxsqp._src.driver import check, progress, restoration, scaling
from jaxsqp._src.driver.contract import Method, WarmStart
from jaxsqp._src.driver.state import PROBE, START, STEP, Mode, Report, State, Target
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Settings
from jaxsqp._src.status import Status

# How far to move a start, relative to its size. The first is x0 as it is. Then come one that is
# clear of a singularity, and smaller ones for when that leaves a narrow feasible region. Negative
# entries try the opposite side.
NUDGES = (0.0, 1e-2, -1e-2, 1e-4, -1e-4, 1e-6, -1e-6)


def initial_state(
    method: Method, settings: Settings, problem: Problem, x0: Array, warm: WarmStart | None
) -> State:
    """It evaluates nothing."""
    x0, valid, none, no = problem.clip(x0), problem.valid_bounds, jnp.int32(0), jnp.bool_(False)
    point, zero = problem.blank_point(x0), jnp.zeros_like(x0[0])
    zeros = point.constraints
    status = jnp.where(all_finite(x0), jnp.int32(Status.RUNNING), int(Status.NON_FINITE))
    status = jnp.where(jnp.all(valid), status, int(Status.INVALID_BOUNDS))
    violations = zeros + jnp.nan
    if problem.bounded:  # so that the message names the first bound at fault
        at_fault = jnp.pad(~valid, (problem.general, x0.size))
        violations = jnp.where(jnp.all(valid), violations, jnp.where(at_fault, jnp.inf, zeros))
    unknown = zero + jnp.nan
    best = Report(x0, unknown, violations, unknown, zeros, zeros != 0, zero + jnp.inf, no, no)
    if warm is not None:
        is_usable = all_finite(warm.multipliers, warm.basis)
        warm = WarmStart(
            *(jnp.where(is_usable, part, 0) for part in (warm.multipliers, warm.basis))
        )
    own, multipliers = method.init(problem, x0, warm)
    return State(
        mode=jnp.int32(Mode.LEAN if method.has_lean else Mode.OPTIMISE),
        phase=jnp.where(status == int(Status.RUNNING), jnp.int32(START), STEP),
        count=none,
        status=status,
        iterations=none,
        passes=none,
        point=point,
        target=Target(x0, zero, zeros, zero),
        multipliers=multipliers,
        hessian=method.blank_hessian(problem, x0),
        feasible=no,
        scales=scaling.unmeasured(problem, x0),
        restoration=restoration.inactive(zeros),
        progress=progress.fresh(zero),
        check=check.none(x0),
        best=best,
        latest=best if settings.shows_iterates else None,
        history=logbook.begin(settings.history_rows, logbook.entry(best, zero)),
        own=own,
        lean=method.blank_lean(problem, x0, multipliers),
    )


def attempt(problem: Problem, state: State) -> Array:
    x0, nudge = state.target.x, pick(jnp.asarray(NUDGES, state.target.x.dtype), state.count)
    # Off the bounds, a value that is not finite is the user's to mend. A derivative that is not
    # finite, as of a norm at zero, is bad luck.
    shift = jnp.where(jnp.isfinite(state.target.fun), nudge * irregular_vector(x0), 0)
    size = jnp.maximum(jnp.abs(x0), 1)
    if problem.bounded:
        inward = (x0 == problem.lower).astype(x0.dtype) - (x0 == problem.upper).astype(x0.dtype)
        shift = jnp.where(inward != 0, inward * jnp.abs(nudge), shift)
        size = jnp.minimum(size, problem.upper - problem.lower)
    return jnp.where(state.count == 0, x0, problem.clip(x0 + shift * size))


def _unjudged(problem: Problem, best: Report, point: Point, finite: Array) -> Report:
    violations = problem.violations(point.constraints)
    allowed = problem.limits.tol * jnp.minimum(point.abs_times(jnp.abs(point.x)), 1)
    shortfall = jnp.max(jnp.where(violations > allowed, violations, 0))
    return replace(
        best,
        fun=point.fun,
        violations=violations,
        optimality=jnp.where(finite, 1, best.optimality),
        shortfall=jnp.where(finite, shortfall, jnp.inf),
        keeps_g=finite & problem.satisfies_g(point.constraints),
    )


def arrive(problem: Problem, state: State, there: Point, finite: Array) -> State:
    """Start from `there`, or ask for the next attempt."""
    count, target, first = state.count, state.target, state.count == 0
    has_values = all_finite(there.fun, there.constraints)
    given = replace(target, fun=jnp.where(has_values, there.fun, jnp.nan))
    target = choose(first, replace(given, constraints=there.constraints), target)
    # A nudge keeps g <= 0 if it can.
    loses_g = problem.satisfies_g(target.constraints) & ~problem.satisfies_g(there.constraints)
    starts = computed_once(finite & (~loses_g | (count >= len(NUDGES) - 2)))
    fails = ~starts & (count == len(NUDGES) - 1)
    is_first_seen = first & ~state.checking & (state.iterations == 0)
    # The way back from a lean iteration counts as a step, so that the history has a row for it.
    returns = first & (state.passes == 0) & (state.iterations > 0)
    return replace(
        state,
        iterations=state.iterations + returns.astype(jnp.int32),
        phase=jnp.where(starts, PROBE, jnp.where(fails, STEP, state.phase)),
        status=jnp.where(fails, int(Status.NON_FINITE), state.status),
        target=replace(target, length=jnp.where(returns, 0, target.length)),
        best=choose(is_first_seen, _unjudged(problem, state.best, there, finite), state.best),
    )
