"""The test of a solution, for any method. docs/statuses.md states it in words.

A point must be feasible and stationary, and the next step small. Where those could mislead, the
driver then checks it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import record
from jaxsqp._src.model.problem import Limits, Point, Problem

# By float width: about sqrt(eps) in float64, and as far as float32 reliably gets.
DEFAULT_TOL = {4: 1e-5, 8: 1e-8}
# Comparing values of f cannot locate x better than about sqrt(eps). These are a few times that.
NOISE_FLOOR_TOL = {4: 2e-3, 8: 5e-7}
# The least tolerance, and the noise floor, for derivatives by central differences.
DIFFERENCES_TOL = 1e-8, 2e-5
# The residual in the user's units is a safeguard behind the scale-free test, and this much looser.
ABSOLUTE_SLACK = 10
# So is the next step, which must be within tol to this power of the size of x.
STEP_EXPONENT = 2 / 3
# An error below tol to this power needs no small step: f is flat there, as along a ridge.
LEVEL_EXPONENT = 3 / 2
# An entry of ∇L whose own terms all vanish is compared with eps to this power times the largest.
FLOOR_EXPONENT = 1 / 5
# Even where x is zero, a floor of eps to this power lets rounding pass at the noise floor.
ROUNDING_EXPONENT = 1 / 2
# That alone would excuse b in −exp(a) − b at a = 100, whose slope is plainly −1. So where ∇f is not
# negligible, the error is also judged beside this many times the entry's own terms. By float width,
# it leaves under 0.5% of them at the noise floor.
OWN_TERMS_SLACK = {4: 2.0, 8: 1e3}
# A slope is fading if it changes by this many times itself over its variable's size.
FADING = 4
# No term counts for more than this many times the largest gradient of f. Otherwise the exploding
# multipliers near a point without any would make every residual look small.
TERM_CAP = 100
# An entry of ∇L above this share of its own terms is a gradient that nothing opposes.
UNOPPOSED = 1e-2
# A residual within this many ulps of the largest term is rounding.
RESIDUAL_ULPS = 16
# Iterates stay this many ulps inside g, so that any order of evaluation finds g <= 0.
MARGIN_ULPS = 4
# No constraint is asked to hold more closely than this many ulps: a few margins.
TOLERANCE_ULPS = 16
# Rounding grows with a constraint's terms, but excuses violation only until they have grown this
# much. Otherwise runaway iterates would pass as feasible.
EXCUSABLE_GROWTH = 1e6
# A constraint whose value and gradient are within this many ulps of its terms is an identity.
NOISE_ULPS = 32
# A violation within this many safety margins is rounding, and no evidence of infeasibility.
CLEAR_MARGINS = 16
# A predicted gain is lost in the objective's rounding if it is within this many times that.
UNRESOLVABLE = 1e3
# x has travelled very far when it has grown this much.
FAR_OUT = 1e4
# f has then levelled off if doubling x changes it by less than this share of its scale, and of 1.
LEVEL = 1e-7
# Growth of x by this factor is divergence: the start is lost in its rounding, and in float32 its
# square is still finite.
DIVERGENCE = 1e15
# x may stop this far short of that, since the margins are by then as large as the start.
ROUNDING_SHORTFALL = 1e3


@record
class Yardsticks:
    """What the errors are relative to. Each is measured on the problem, so none has units."""

    size: Array  # of each variable, as best known
    reach: Array  # the same, but never so small that it would freeze a variable
    constraints: Array  # how far each constraint moves when x moves by its own size
    margins: Array  # the rounding of each constraint
    response: Array  # how much each entry of ∇L changes over that distance
    peak: Array  # the largest change of f over that distance seen anywhere
    negligible: Array  # a change of f that is nothing, where f only levels off; else 0


@record
class Errors:
    infeasibility: Array  # the largest violation, as a multiple of its constraint's tolerance
    relative: Array  # the KKT error, free of units
    at_floor: Array  # the same, without the slopes that are lost in rounding and fading
    absolute: Array  # the same in the user's units
    step: Array  # the next step, over the size of x
    unopposed: Array  # the entries of ∇L that are small only beside other variables' terms


def _width(eps: float) -> int:
    return 8 if eps < np.finfo(np.float32).eps else 4


def limits(tol: ArrayLike | None, max_iter: ArrayLike, eps: float, dtype: np.dtype) -> Limits:
    """A tolerance that the user chose is never relaxed, unless differences cannot reach it."""
    width = _width(eps)
    strict, floor = (DEFAULT_TOL[width], NOISE_FLOOR_TOL[width]) if tol is None else (tol, tol)
    if width == 8 and eps > np.finfo(np.float64).eps:
        strict, floor = (jnp.maximum(strict, least) for least in DIFFERENCES_TOL)
    return Limits(
        jnp.asarray(strict, dtype), jnp.asarray(floor, dtype), jnp.asarray(max_iter, jnp.int32)
    )


def _own_slopes(
    problem: Problem, point: Point, scales: Yardsticks, largest: Array
) -> tuple[Array, Array]:
    """Which entries of ∇f must be balanced, however large the other variables' terms are; and
    which must be even at the noise floor.

    There, one that is lost in the rounding of f is excused if it is fading anyway, as that of
    exp(−x) is at x = 40. That of a straight line is not.
    """
    change, unit = jnp.abs(point.gradient) * scales.size, jnp.minimum(scales.peak, 1)
    height = jnp.maximum(jnp.maximum(largest, jnp.abs(point.fun)), unit)
    shows = change > jnp.maximum(UNRESOLVABLE * problem.eps * height, scales.negligible)
    matters = change > jnp.maximum(problem.limits.tol * unit, scales.negligible)
    fades = scales.response > FADING * jnp.abs(point.gradient)
    return shows | matters, shows | (matters & ~fades)


def kkt_errors(
    problem: Problem, point: Point, multipliers: Array, scales: Yardsticks
) -> tuple[Array, Array, Array, Array]:
    """`Errors.relative`, `at_floor`, `absolute` and `unopposed`.

    The first is a backward error. Each entry of ∇L is compared with the terms that sum to it and
    with how much it was seen to respond to a relative change of x.
    """
    strength, tol = jnp.abs(multipliers), problem.limits.tol
    residual = jnp.abs(point.gradient + point.combine(multipliers))
    slack = jnp.where(problem.is_h, 0, jnp.abs(point.constraints))
    complementarity = point.abs_combine(strength * jnp.minimum(ratio(slack, scales.constraints), 1))
    terms = jnp.abs(point.gradient) + point.abs_combine(strength) + scales.response
    alone = ratio(residual + complementarity, OWN_TERMS_SLACK[_width(problem.eps)] * terms)
    terms = jnp.minimum(terms, TERM_CAP * scales.peak / scales.size)
    floor = problem.eps**FLOOR_EXPONENT * jnp.maximum(
        max_abs(terms * point.x), jnp.minimum(scales.peak, 1)
    )
    largest = jnp.max(terms * scales.size)
    floor = jnp.maximum(floor, problem.eps**ROUNDING_EXPONENT * largest)
    floor = jnp.maximum(floor, scales.negligible / jnp.maximum(tol, DEFAULT_TOL[8]))
    relative = ratio(residual + complementarity, terms + floor / scales.reach)
    strict, at_floor = (
        jnp.max(jnp.maximum(relative, jnp.where(counted, alone, 0)))
        for counted in _own_slopes(problem, point, scales, largest)
    )
    gap = jnp.max(strength * jnp.maximum(slack - 2 * scales.margins, 0))
    absolute = jnp.maximum(jnp.max(residual), gap) / jnp.maximum(max_abs(point.gradient), 1)
    rounding = RESIDUAL_ULPS * problem.eps * largest / scales.reach
    return strict, at_floor, absolute, residual > UNOPPOSED * terms + rounding


def passes(errors: Errors, tol: Array) -> Array:
    feasible = errors.infeasibility <= 1
    stationary = (errors.relative <= tol) & (errors.absolute <= ABSOLUTE_SLACK * tol)
    small_step = (errors.step <= tol**STEP_EXPONENT) | (errors.relative <= tol**LEVEL_EXPONENT)
    return feasible & stationary & small_step


def is_nearly_feasible(infeasibility: Array, limits: Limits) -> Array:
    return infeasibility <= limits.floor_tol / limits.tol


def passes_at_noise_floor(errors: Errors, limits: Limits, gain_is_rounding: Array) -> Array:
    """The same three parts, for a point that rounding lets no step improve."""
    stationary = errors.at_floor <= limits.floor_tol
    small_step = (jnp.minimum(errors.absolute, errors.step) <= limits.floor_tol) | gain_is_rounding
    return is_nearly_feasible(errors.infeasibility, limits) & stationary & small_step


def constraint_tolerance(problem: Problem, scale: Array, rounded: Array, at_start: Array) -> Array:
    """How far constraints of this scale may be violated, if terms this large are rounded."""
    excusable = jnp.minimum(rounded, EXCUSABLE_GROWTH * jnp.maximum(at_start, 1))
    rounding = TOLERANCE_ULPS * problem.eps * excusable
    return jnp.maximum(problem.limits.tol * jnp.minimum(scale, 1), rounding)


def has_run_away(x: Array, fun: Array, x_scale: Array, far: float) -> Array:
    """Whether x has diverged, or f has fallen so far that arithmetic on it is about to overflow."""
    return (max_abs(x) > DIVERGENCE * x_scale) | (fun < -far)


def is_lost_in_rounding(x: Array, x_scale: Array) -> Array:
    return ROUNDING_SHORTFALL * max_abs(x) > DIVERGENCE * x_scale


def far_out(x: Array, x_scale: Array) -> Array:
    """Which variables have travelled very far."""
    return jnp.abs(x) > FAR_OUT * x_scale


def negligible_change(x: Array, x_scale: Array, peak: Array) -> Array:
    """Once x has travelled very far, a change of f that is nothing on any scale; until then, 0.

    It lets a solve end where f only levels off, as 1/x does, with no minimum to converge to.
    """
    return jnp.where(jnp.any(far_out(x, x_scale)), LEVEL * jnp.minimum(peak, 1), 0)
