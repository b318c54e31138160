"""The lean iteration: Newton's method and nothing else, for as long as it is healthy.

    until the point is certified, or the iteration is unhealthy:
        until its own errors are small:
            search, take second derivatives, factorise, and keep the incumbent
        measure the scales at this point, and put it to the stopping test

It never gives a status but CONVERGED or MAX_ITER. All else is for the safeguarded iteration, which
then begins at x0.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, power_of_eps, ratio
from jaxsqp._src.control import choose, loop, record, run_if
from jaxsqp._src.driver import incumbent, scaling, transitions
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.check import DEGENERACY_SLACK, RESIDUAL_EXPONENT
from jaxsqp._src.driver.contract import Evaluations
from jaxsqp._src.driver.state import Local, Mode, Report, State
from jaxsqp._src.driver.transitions import Event, is_event
from jaxsqp._src.interior import certificate, lean_search, lean_step
from jaxsqp._src.interior.barrier import AIM
from jaxsqp._src.interior.certificate import Candidate
from jaxsqp._src.interior.lean_step import Direction, Iterate, Residuals, Units
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import ABSOLUTE_SLACK, MARGIN_ULPS
from jaxsqp._src.sparse.matrix import Symmetric

# The iteration is unhealthy once this many steps in a row have halved none of its three errors.
PATIENCE = 12
# Or once this many of its points have failed the test, as they do where f only levels off.
MOST_REJECTIONS = 10
# Each of those lowers the least mu by this factor. More would spoil the pivots for nothing.
DEEPER = 0.1


@record
class Lean:
    iterate: Iterate
    units: Units
    residuals: Residuals
    direction: Direction  # from the iterate
    last_shift: Array  # the last primal regularisation that was not zero
    least_errors: Array  # dual, primal and complementarity, each at its last halving
    idle: Array  # steps since then
    error: Array  # the largest of the three
    optimality: Array  # at the last rejection
    rejections: Array
    passes: Array
    is_near: Array  # the point is worth testing
    is_healthy: Array


def blank(problem: Problem, x0: Array, multipliers: Array) -> Lean:
    zeros, zero, none = jnp.zeros_like(multipliers), jnp.zeros_like(x0[0]), jnp.int32(0)
    unknown, no = zero + jnp.inf, jnp.bool_(False)
    return Lean(
        iterate=Iterate(x0, zeros + 1, multipliers),
        units=Units(zero + 1, jnp.ones_like(x0), zeros + 1, zeros != 0),
        residuals=Residuals(jnp.zeros_like(x0), zeros, zeros),
        direction=Direction(Iterate(jnp.zeros_like(x0), zeros, zeros), zero, zero),
        last_shift=zero,
        least_errors=jnp.full(3, unknown),
        idle=none,
        error=unknown,
        optimality=unknown,
        rejections=none,
        passes=none,
        is_near=no,
        is_healthy=~no,
    )


def _residuals(
    problem: Problem, point: Point, known: Units, at: Iterate, terms: Array
) -> Residuals:
    rounding = MARGIN_ULPS * problem.eps * terms
    constraints = problem.with_bounds(at.x, point.constraints[: problem.general])
    unmet = lean_step.constraint_residuals(problem, known, constraints, at.slacks, rounding)
    return Residuals(point.gradient + point.combine(at.multipliers), unmet, rounding)


def _errors(known: Units, at: Iterate, residuals: Residuals) -> Array:
    """Dual, primal and complementarity, in the start's units."""
    of_f = jnp.maximum(known.of_f, jnp.mean(jnp.abs(at.multipliers) * known.of_constraints))
    unmet = jnp.maximum(jnp.abs(residuals.constraints) - residuals.rounding, 0)
    gap = lean_step.mean_product(known, at.slacks, at.multipliers)
    dual, primal = max_abs(residuals.gradient * known.of_x), max_abs(unmet / known.of_constraints)
    return jnp.stack([dual / of_f, primal, gap / known.of_f])


def _allowed_product(problem: Problem, point: Point, hessian: Symmetric, known: Units) -> Array:
    """About the mean of s·λ that the test will allow, as in `certificate.allowed_gain`."""
    peak = jnp.minimum(max_abs(hessian.diagonal * point.x**2), 1)
    height = jnp.maximum(jnp.abs(point.gradient) @ jnp.abs(point.x), certificate.LEVEL_SHARE * peak)
    count = jnp.maximum(jnp.sum(known.is_pair, dtype=height.dtype), 1)
    least = power_of_eps(2, height) * known.of_f  # or at x = 0 it would chase mu to underflow
    return ABSOLUTE_SLACK * problem.limits.tol * jnp.maximum(height, least) / count


def _multipliers(problem: Problem, point: Point, lean: Lean) -> Array:
    """The gradient of a variable with equal bounds is all on one of them."""
    multipliers, gradient = lean.iterate.multipliers, lean.residuals.gradient
    if not problem.bounded:
        return multipliers
    pinned = jnp.where(problem.lower == problem.upper, gradient, 0)
    return multipliers + jnp.pad(jnp.append(pinned, -pinned).clip(0), (problem.general, 0))


def _report(problem: Problem, point: Point, lean: Lean, scale: Array) -> Report:
    """Of a point that has not been tested."""
    violations = problem.violations(point.constraints)
    allowed = jnp.maximum(problem.limits.tol * jnp.minimum(scale, 1), lean.residuals.rounding)
    is_active = lean.iterate.multipliers * scale**2 > lean.iterate.slacks * lean.units.of_f
    return Report(
        x=point.x,
        fun=point.fun,
        violations=violations,
        optimality=jnp.minimum(lean.error, 1),
        multipliers=_multipliers(problem, point, lean),
        active=problem.is_h | is_active,
        shortfall=jnp.where(jnp.all(violations <= allowed), 0, jnp.max(violations)),
        keeps_g=problem.satisfies_g(point.constraints),
        at_noise_floor=jnp.bool_(False),
    )


def _one_pass(problem: Problem, run: Evaluations, state: State) -> State:
    lean, tol = state.lean, problem.limits.tol
    is_start, before = lean.passes == 0, (lean.units, lean.iterate, lean.residuals, lean.direction)
    trial = lean_search.search(problem, run.linearise, state.point, *before, is_start)
    point, second = trial.point, run.hessian(trial.point.x, trial.iterate.multipliers)
    scale = point.abs_times(jnp.abs(point.x))
    terms = jnp.maximum(scale, problem.padded(jnp.nan_to_num(point.terms, posinf=0)))

    def start(given: tuple[Units, Iterate]) -> tuple[Units, Iterate]:
        known = lean_step.units(problem, point, second[0])
        at = replace(given[1], slacks=jnp.maximum(-point.constraints, 0))
        error = jnp.max(_errors(known, at, _residuals(problem, point, known, at, terms)))
        return known, lean_step.started(problem, point, known, at, error)

    known, at = run_if(is_start, start, (lean.units, trial.iterate))
    residuals = _residuals(problem, point, known, at, terms)
    goal = _allowed_product(problem, point, second[0], known)
    least_mu = AIM * goal * DEEPER ** lean.rejections.astype(tol.dtype)
    direction = lean_step.direction(
        problem, point, second[0], known, at, residuals, lean.last_shift, least_mu
    )

    errors = _errors(known, at, residuals)
    halved = errors < lean.least_errors / 2
    error = jnp.max(errors * jnp.array([1, 1, tol * known.of_f / goal]))
    idle = jnp.where(jnp.any(halved), 0, lean.idle + 1)
    has_levelled = (error <= problem.limits.floor_tol) & (error > lean.error / 2)
    # A feasible start where ∇f is zero needs no step but a check, and the barrier would move it.
    is_sound = trial.accepted & jnp.isfinite(direction.shift + jnp.sum(direction.step.x))
    is_sound &= (
        ~is_start
        | jnp.any(point.gradient != 0)
        | jnp.any(problem.violations(point.constraints) > 0)
    )
    lean = replace(
        lean,
        iterate=at,
        units=known,
        residuals=residuals,
        direction=direction,
        last_shift=jnp.where(direction.shift > 0, direction.shift, lean.last_shift),
        least_errors=jnp.where(halved, errors, lean.least_errors),
        idle=idle,
        error=error,
        passes=lean.passes + 1,
        is_near=is_sound & ((error <= tol) | has_levelled),
        is_healthy=is_sound & (idle < PATIENCE),
    )
    current = _report(problem, point, lean, scale)
    improves = trial.accepted & (is_start | incumbent.is_no_worse(current, state.best))
    state = replace(
        state.having(point, second),
        lean=lean,
        iterations=state.iterations + (trial.accepted & ~is_start).astype(jnp.int32),
        target=replace(state.target, length=trial.length),
        best=choose(improves, current, state.best),
    )
    state = incumbent.with_iterate(state, current, trial.accepted, jnp.bool_(False))
    run.show(state, trial.accepted | is_start)
    return state


def _candidate(problem: Problem, local: Local, lean: Lean) -> Candidate:
    at, step, point = lean.iterate, lean.direction.step, local.point
    gaps, strength = jnp.where(lean.units.is_pair, at.slacks, 0), jnp.abs(at.multipliers)
    gain = strength @ (gaps + jnp.abs(lean.residuals.constraints))
    gain += jnp.abs(point.gradient @ step.x)
    gain -= certificate.rounding_of_f(problem, point, strength @ local.margin)
    multipliers = jnp.where(local.noise > 0, 0, _multipliers(problem, point, lean))
    return Candidate(multipliers, gaps, step.x, step.slacks, gain)


def _is_settled(local: Local, lean: Lean, peak: Array) -> Array:
    """Whether Newton's method is converging in the multipliers too. Where none exist, it doubles
    them at each step."""
    now, step = (own.multipliers * local.scale for own in (lean.iterate, lean.direction.step))
    growth = jnp.max(jnp.abs(now + step) - jnp.abs(now))
    return growth <= certificate.SENSITIVE * jnp.maximum(max_abs(now), peak)


def _is_doubted(problem: Problem, local: Local, lean: Lean, active: Array, peak: Array) -> Array:
    """Whether it may be a saddle, or a point where two constraints touch. Those hold to a relative
    residual ρ even where they meet at an angle of √ρ, and their multipliers are then ∇f / √ρ."""
    residual = ratio(jnp.abs(lean.residuals.constraints), local.scale)
    angle = jnp.sqrt(jnp.minimum(residual, problem.limits.tol) + problem.eps**RESIDUAL_EXPONENT)
    pull = jnp.where(active, lean.iterate.multipliers * local.scale * angle, 0)[: problem.general]
    of_f = jnp.abs(local.point.gradient) @ local.size + problem.limits.tol * peak
    return (lean.direction.shift > 0) | (DEGENERACY_SLACK * max_abs(pull) > of_f)


def _reviewed(problem: Problem, state: State) -> State:
    """The verdict rests on measurements at this point, and not on any that the path has left."""
    lean, point = state.lean, state.point
    scales, response = scaling.at_point(problem, state.scales, point, state.hessian[0])
    local = localising.measured(problem, point, scales)
    candidate = _candidate(problem, local, lean)
    verdict = certificate.certify(
        problem, replace(state, scales=scales), local, candidate, response
    )
    has_levelled = verdict.optimality > lean.optimality / 2
    passes = lean.is_near & (verdict.passes | (verdict.at_noise_floor & has_levelled))
    is_inside = jnp.all((point.constraints + lean.residuals.rounding / 2 <= 0) | ~problem.is_g)
    doubted = passes & _is_doubted(problem, local, lean, verdict.active, scales.peak)
    certified = passes & ~doubted & is_inside & _is_settled(local, lean, scales.peak)
    rejections = lean.rejections + lean.is_near.astype(jnp.int32)
    healthy = lean.is_healthy & ~doubted & (rejections < MOST_REJECTIONS)
    event = transitions.while_lean(certified, healthy, state.iterations, problem.limits.max_iter)

    answer = replace(
        _report(problem, point, lean, local.scale),
        violations=local.violations,
        optimality=verdict.optimality,
        multipliers=candidate.multipliers,
        active=verdict.active,
        at_noise_floor=~verdict.passes,
    )
    state = replace(state, best=choose(certified, answer, state.best))
    state = choose(certified, incumbent.with_iterate(state, answer, certified, certified), state)
    gives_up, known = (
        is_event(event, Event.UNHEALTHY),
        lean_step.with_rows_at(problem, point, lean.units),
    )
    rejected = replace(lean, units=known, rejections=rejections, optimality=verdict.optimality)
    return replace(
        state,
        mode=jnp.where(gives_up, int(Mode.OPTIMISE), state.mode),
        status=transitions.status_after(event),
        # The way back to x0 counts as a step, so that the history has a row for it.
        iterations=state.iterations + (gives_up & (state.iterations > 0)).astype(jnp.int32),
        target=replace(state.target, length=jnp.where(gives_up, 0, state.target.length)),
        lean=replace(choose(lean.is_near, rejected, lean), is_near=jnp.bool_(False)),
    )


def iterate(problem: Problem, run: Evaluations, state: State, passes: Array | int | None) -> State:
    """For as long as the mode is LEAN, or for this many passes."""
    last = None if passes is None else state.lean.passes + passes

    def has_passes(state: State) -> Array | bool:
        return True if last is None else state.lean.passes < last

    def steps_on(state: State) -> Array:
        lean = state.lean
        has_budget = (state.iterations < problem.limits.max_iter) | (lean.passes == 0)
        return lean.is_healthy & ~lean.is_near & has_budget & has_passes(state)

    def turn(state: State) -> State:
        return _reviewed(problem, loop(steps_on, lambda s: _one_pass(problem, run, s), state))

    return loop(lambda s: s.running & s.is_lean & has_passes(s), turn, state)
