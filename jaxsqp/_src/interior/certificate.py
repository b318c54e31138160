"""The stopping test, as the lean and the safeguarded iteration both put it to an interior point."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import record
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.scaling import shrinkage
from jaxsqp._src.driver.state import Local, Scales, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.structure import agrees

# Where f is level, the summed gap is compared with this share of its largest change, or of 1.
LEVEL_SHARE = 0.1
# No average hides a step of this share of one variable, so that each has three digits.
WORST_STEP = 3e-4
# A gap that the next step cuts by this share is heading for zero. If its multiplier is too, each
# step only halves it.
CLOSING = 1 / 4
# x is off by such a gap, so it must be within this share of its constraint's scale.
WORST_GAP = 1e-4
# At tangent constraints, removing the residual changes the multipliers by about half. On the finest
# meshes tried, it changes them by a tenth of this.
SENSITIVE = 1e-3
# The rounding of f, in ulps of its terms.
OBJECTIVE_ULPS = 10


@record
class Candidate:
    """What an iteration claims of the current point. All but the step are by constraint."""

    multipliers: Array
    gaps: Array  # the slacks of the inequalities
    step: Array  # Newton's next, of x
    gap_steps: Array  # and of the gaps; 0 for an equality or an absent bound
    gain: Array  # the most that f may yet fall by, beyond its rounding


@record
class Verdict:
    optimality: Array
    passes: Array  # but perhaps for g <= 0 holding only to tolerance
    at_noise_floor: Array
    active: Array


def rounding_of_f(problem: Problem, point: Point, of_constraints: Array) -> Array:
    """Given how far the constraints' rounding moves f, which is Σ|λ|·margin. Dependent constraints
    can have huge multipliers, so that counts only up to half of f's digits."""
    terms, eps = jnp.abs(point.fun) + jnp.abs(point.gradient) @ jnp.abs(point.x), problem.eps
    return OBJECTIVE_ULPS * eps * terms + jnp.minimum(of_constraints, eps**0.5 * terms)


def allowed_gain(problem: Problem, scales: Scales, local: Local) -> Array:
    """How far f may be from its least. It follows x as that shrinks, or the barrier alone could
    hold x at the centre of a tiny feasible region."""
    x, share = local.point.x, shrinkage(local.point.x, local.size)
    # A variable that has stayed near zero says nothing of f's size, whatever its own may be.
    seen = jnp.minimum(share * local.size, jnp.maximum(jnp.abs(x), scales.largest))
    level = LEVEL_SHARE * share**2 * jnp.minimum(scales.peak, 1)
    height = jnp.maximum(jnp.abs(local.point.gradient) @ seen, level)
    return stopping.ABSOLUTE_SLACK * problem.limits.tol * height


def at_noise_floor(problem: Problem, allowed: Array) -> Array:
    limits = problem.limits
    return allowed * jnp.maximum(limits.floor_tol / limits.tol / stopping.ABSOLUTE_SLACK, 1)


def _distance(problem: Problem, local: Local, candidate: Candidate) -> Array:
    """The root mean square, since on a fine mesh some bound is always only just active."""
    tol, relative = problem.limits.tol, candidate.step / local.size
    allowed, gaps = tol**stopping.STEP_EXPONENT, candidate.gaps
    closes = (candidate.gap_steps < -CLOSING * gaps) & (local.scale > 0)
    closing = max_abs(jnp.where(closes, gaps / local.scale, 0))
    worst = jnp.maximum(
        max_abs(relative) / jnp.maximum(WORST_STEP, allowed),
        closing / jnp.maximum(WORST_GAP, stopping.ABSOLUTE_SLACK * tol),
    )
    return jnp.maximum(jnp.sqrt(jnp.mean(relative**2)), allowed * worst)


def _patterns_hold(problem: Problem, state: State, local: Local) -> Array:
    point, (hessian, product), eps = state.point, state.hessian, problem.eps
    if product is None:
        return jnp.bool_(True)
    checksum = jnp.where(local.noise[: problem.general] > 0, jnp.nan, point.checksum)
    largest = jnp.maximum(max_abs(point.gradient), max_abs(point.jacobian.entries))
    of_constraints = agrees(point.jacobian, checksum, point.x, 0 * largest, eps)
    return of_constraints & agrees(hessian, product, point.x, largest, eps)


def _active(problem: Problem, local: Local, candidate: Candidate, terms: Array) -> Array:
    """The equalities but identities, and the inequalities whose share of some entry of ∇L exceeds
    their gap's share of their scale. The two shares multiply to about mu, so one is tiny."""
    point, strength = local.point, jnp.abs(candidate.multipliers)
    terms += jnp.abs(point.gradient) + abs(point.jacobian).combine(strength[: problem.general])
    inverse = ratio(jnp.ones_like(terms), terms)
    of_rows = point.jacobian.largest_in_rows(jnp.where(problem.lower < problem.upper, inverse, 0))
    shares = strength * jnp.concatenate([of_rows, *[inverse] * 2 * problem.bounded])
    return jnp.where(problem.is_h, local.noise == 0, shares * local.scale > candidate.gaps)


def certify(
    problem: Problem, state: State, local: Local, candidate: Candidate, response: Array
) -> Verdict:
    """`response` is |H|·size, which is how much ∇L changes when x moves by its own size."""
    limits, gain, m = problem.limits, candidate.gain, problem.inequalities
    allowed = allowed_gain(problem, state.scales, local)
    at_floor = at_noise_floor(problem, allowed)
    scales = replace(state.scales, response=response, response_of_f=response)
    distance = _distance(problem, local, candidate)
    errors = localising.errors(
        problem, replace(state, scales=scales), local, candidate.multipliers, distance
    )
    # Staying a margin inside g costs f this much, which in float32 can be too much.
    cost = candidate.multipliers[:m] @ jnp.clip(-local.point.constraints, 0, local.margin)[:m]
    sound = (cost <= at_floor) & _patterns_hold(problem, state, local)
    nearly = stopping.passes_at_noise_floor(errors, limits, gain <= allowed) & (gain <= at_floor)
    least_terms = problem.eps**0.5 * scales.peak / local.size
    return Verdict(
        optimality=errors.relative,
        passes=sound & stopping.passes(errors, limits.tol) & (gain <= allowed),
        at_noise_floor=sound & nearly,
        active=_active(problem, local, candidate, response + least_terms),
    )
