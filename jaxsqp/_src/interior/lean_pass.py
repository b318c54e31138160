"""One pass of the lean iteration, and the errors by which it knows its own health."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, power_of_eps
from jaxsqp._src.control import choose, record, run_if
from jaxsqp._src.driver import incumbent
from jaxsqp._src.driver.contract import Evaluations, Request
from jaxsqp._src.driver.state import Report, State
from jaxsqp._src.interior import certificate, lean_search, lean_step
from jaxsqp._src.interior.barrier import AIM
from jaxsqp._src.interior.lean_step import Direction, Iterate, Residuals, Units
from jaxsqp._src.kkt.solver import FIRST_REGULARISATION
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
    delta = power_of_eps(FIRST_REGULARISATION, zero)
    return Lean(
        iterate=Iterate(x0, zeros + 1, multipliers),
        units=Units(zero + 1, jnp.ones_like(x0), zeros + 1, zeros != 0),
        residuals=Residuals(jnp.zeros_like(x0), zeros, zeros),
        direction=Direction(Iterate(jnp.zeros_like(x0), zeros, zeros), zero, zero, delta),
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
    constraints = lean_step.constraints_at(problem, point, at.x)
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


def all_multipliers(problem: Problem, point: Point, lean: Lean) -> Array:
    """The gradient of a variable with equal bounds is all on one of them."""
    multipliers, gradient = lean.iterate.multipliers, lean.residuals.gradient
    if not problem.bounded:
        return multipliers
    is_pinned = problem.lower == problem.upper

    def with_pinned(multipliers: Array) -> Array:
        pull = jnp.where(is_pinned, gradient, 0)
        return multipliers + jnp.pad(jnp.append(pull, -pull).clip(0), (problem.general, 0))

    return run_if(jnp.any(is_pinned), with_pinned, multipliers)


def report(problem: Problem, point: Point, lean: Lean, scale: Array) -> Report:
    """Of a point that has not been tested."""
    violations = problem.violations(point.constraints)
    allowed = jnp.maximum(problem.limits.tol * jnp.minimum(scale, 1), lean.residuals.rounding)
    is_active = lean.iterate.multipliers * scale**2 > lean.iterate.slacks * lean.units.of_f
    return Report(
        x=point.x,
        fun=point.fun,
        violations=violations,
        optimality=jnp.minimum(lean.error, 1),
        multipliers=all_multipliers(problem, point, lean),
        active=problem.is_h | is_active,
        shortfall=jnp.where(jnp.all(violations <= allowed), 0, jnp.max(violations)),
        keeps_g=problem.satisfies_g(point.constraints),
        at_noise_floor=jnp.bool_(False),
    )


def _is_at_rest(problem: Problem, point: Point) -> Array:
    """Such a start needs no step but a check, and the barrier would only move it."""
    return jnp.all(point.gradient == 0) & jnp.all(problem.violations(point.constraints) == 0)


def one_pass(problem: Problem, run: Evaluations, state: State, request: Request | None) -> State:
    """Or, if a request is made, no more than its evaluation."""
    lean = state.lean
    before = lean.units, lean.iterate, lean.residuals, lean.direction, lean.passes == 0
    trial = lean_search.search(problem, run.linearise, state.point, *before, request)
    x, lagrangian = trial.point.x, (jnp.ones_like(trial.length), trial.iterate.multipliers)
    if request is None:
        return _stepped(problem, run, state.having(trial.point, run.hessian(x, *lagrangian)), trial)
    lagrangian = choose(request.second, (request.f_weight, request.weights), lagrangian)
    state = state.having(trial.point, state.hessian)
    state = run_if(~request.first, lambda s: s.having(s.point, run.hessian(x, *lagrangian)), state)
    return run_if(~request.is_made, lambda s: _stepped(problem, run, s, trial), state)


def _stepped(problem: Problem, run: Evaluations, state: State, trial: lean_search.Trial) -> State:
    """Take in the trial point, whose derivatives the state has, and find the next direction."""
    lean, point, second, tol = state.lean, state.point, state.hessian, problem.limits.tol
    is_start = lean.passes == 0
    scale = point.abs_times(jnp.abs(point.x))
    of_rows = jnp.maximum(scale[: problem.general], jnp.nan_to_num(point.terms, posinf=0))
    terms = jnp.append(of_rows, scale[problem.general :])

    def start(given: tuple[Units, Iterate]) -> tuple[Units, Iterate]:
        known = lean_step.units(problem, point, second[0])
        at = replace(given[1], slacks=jnp.maximum(-point.constraints, 0))
        error = jnp.max(_errors(known, at, _residuals(problem, point, known, at, terms)))
        return known, lean_step.started(problem, point, known, at, error)

    known, at = run_if(is_start, start, (lean.units, trial.iterate))
    residuals = _residuals(problem, point, known, at, terms)
    goal = _allowed_product(problem, point, second[0], known)
    least_mu = (
        AIM * goal * DEEPER ** jnp.minimum(lean.rejections, MOST_REJECTIONS).astype(tol.dtype)
    )
    last = lean.last_shift, lean.direction.delta
    direction = lean_step.direction(
        problem, point, second[0], known, at, residuals, *last, least_mu
    )

    errors = _errors(known, at, residuals)
    halved = errors < lean.least_errors / 2
    error = jnp.max(errors * jnp.array([1, 1, tol * known.of_f / goal]))
    idle = jnp.where(jnp.any(halved), 0, lean.idle + 1)
    has_levelled = (error <= problem.limits.floor_tol) & (error > lean.error / 2)
    is_sound = trial.accepted & jnp.isfinite(direction.shift + jnp.sum(direction.step.x))
    is_healthy = (idle < PATIENCE) & ~(is_start & _is_at_rest(problem, point))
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
        is_healthy=is_sound & (is_healthy | problem.real_time),
    )
    current = report(problem, point, lean, scale)
    if problem.real_time:  # multipliers that leave no step must not spoil the next tick too
        current = replace(current, multipliers=jnp.where(is_sound, current.multipliers, 0))
    improves = trial.accepted & (
        is_start | problem.real_time | incumbent.is_no_worse(current, state.best)
    )
    state = replace(
        state,
        lean=lean,
        iterations=state.iterations + (trial.accepted & ~is_start).astype(jnp.int32),
        target=replace(state.target, length=trial.length),
        best=choose(improves, current, state.best),
    )
    state = incumbent.with_iterate(state, current, trial.accepted, jnp.bool_(problem.real_time))
    run.show(state, trial.accepted | is_start)
    return state
