"""When a point is a solution, and when to stop without one."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsqp._src.control import record, run_if
from jaxsqp._src.ingredients.gauge import has_run_away, negligible_change
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.plan import Plan
from jaxsqp._src.ingredients.recovery import STUCK_AT
from jaxsqp._src.ingredients.state import State
from jaxsqp._src.linalg import max_abs, ratio
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Point, Problem

# By float width: about sqrt(eps) in float64, and as far as float32 reliably gets.
DEFAULT_TOL = {4: 1e-5, 8: 1e-8}
# Comparing values of f cannot locate x better than about sqrt(eps). These are a few times that.
NOISE_FLOOR_TOL = {4: 2e-3, 8: 5e-7}
# The residual in the user's units, and the step, are safeguards behind the scale-free test.
# They are looser than it: by this factor, and by this power.
ABSOLUTE_SLACK = 10
STEP_EXPONENT = 2 / 3
# An error below tol to this power needs no small step: f is flat there, as along a ridge.
LEVEL_EXPONENT = 3 / 2
# An entry of ∇L whose own terms all vanish is compared with eps to this power times the largest.
FLOOR_EXPONENT = 1 / 5
# Even where x is zero, a floor of eps to this power lets rounding pass at the noise floor.
ROUNDING_EXPONENT = 1 / 2
# No term counts for more than this many times the largest slope of f. Otherwise the exploding
# multipliers near a point without any would make every residual look small.
TERM_CAP = 100
# An entry of ∇L above this share of its own terms is a slope that nothing opposes, unless it is
# within this many ulps of the largest term.
UNBALANCED, RESIDUAL_ULPS = 1e-2, 16
# A violation within this many safety margins is rounding, and no evidence of infeasibility.
CLEAR_MARGINS = 16
# A predicted decrease within this many allowances cannot be told from rounding.
UNRESOLVABLE = 1e3


@record
class Limits:
    tol: Array
    floor_tol: Array  # replaces tol when rounding stops all progress
    max_iter: Array


@record
class Assessment:
    optimality: Array
    multipliers: Array
    unbalanced: Array  # some entry of ∇L is small only beside other variables' terms
    nearly_feasible: Array  # to the noise floor's tolerance
    clearly_violated: Array  # beyond that, and beyond the rounding of some row's present terms
    stationary: Array  # a KKT point of the current objective, to tolerance
    at_noise_floor: Array  # as near to one as rounding may allow


def limits(tol: ArrayLike | None, max_iter: ArrayLike, eps: float, dtype: np.dtype) -> Limits:
    """A tolerance that the user chose is never relaxed."""
    width = 8 if eps <= np.finfo(np.float64).eps else 4
    strict, floor = (DEFAULT_TOL[width], NOISE_FLOOR_TOL[width]) if tol is None else (tol, tol)
    return Limits(
        jnp.asarray(strict, dtype), jnp.asarray(floor, dtype), jnp.asarray(max_iter, jnp.int32)
    )


def _optimality(
    problem: Problem, state: State, local: LocalModel, multipliers: Array, limits: Limits
) -> tuple[Array, Array, Array]:
    """The KKT error, scale-free and in the user's units, and whether it is `unbalanced`.

    The scale-free one is a backward error. Each entry of ∇L is compared with the terms that sum
    to it and with how much it was seen to respond to a relative change of x.
    """
    point, gauge, strength = local.point, state.gauge, jnp.abs(multipliers)
    residual = jnp.abs(point.gradient + point.combine(multipliers))
    slack = jnp.where(local.rows.equality, 0, jnp.abs(point.rows))
    unearned = point.abs_combine(strength * jnp.minimum(ratio(slack, local.rows.scale), 1))
    terms = jnp.abs(point.gradient) + point.abs_combine(strength) + gauge.response
    terms = jnp.minimum(terms, TERM_CAP * gauge.peak / local.size)
    floor = problem.eps**FLOOR_EXPONENT * jnp.maximum(
        max_abs(terms * point.x), jnp.minimum(gauge.peak, 1)
    )
    largest = jnp.max(terms * local.size)
    floor = jnp.maximum(floor, problem.eps**ROUNDING_EXPONENT * largest)
    rounding = RESIDUAL_ULPS * problem.eps * largest
    floor = jnp.maximum(floor, negligible_change(state) / jnp.maximum(limits.tol, DEFAULT_TOL[8]))
    relative = jnp.max(ratio(residual + unearned, terms + floor / local.reach))
    gap = jnp.max(strength * jnp.maximum(slack - 2 * local.rows.margin, 0))
    absolute = jnp.maximum(jnp.max(residual), gap) / jnp.maximum(max_abs(point.gradient), 1)
    return relative, absolute, jnp.any(residual > UNBALANCED * terms + rounding / local.reach)


def _settle_bounds(problem: Problem, point: Point, multipliers: Array) -> Array:
    """Let each bound that is being approached take up its variable's whole force.

    The subproblem leaves part of that force to the curvature. Next to a singular bound, as that of
    x·log x, this part does not shrink as x closes in.
    """
    residual = point.gradient + point.combine(multipliers)
    change = jnp.pad(jnp.concatenate([residual, -residual]), (problem.functions.row_count, 0))
    approached = problem.is_bound & (multipliers > 0)
    return jnp.where(approached, jnp.maximum(multipliers + change, 0), multipliers)


def assess(
    problem: Problem, settings: Settings, state: State, plan: Plan, limits: Limits
) -> Assessment:
    local, direction, merit = plan.local, plan.direction, plan.merit
    tol, floor_tol = limits.tol, limits.floor_tol
    # Where ∇f is exactly zero, zero multipliers are exact, whatever the subproblem found.
    level = jnp.all(local.point.gradient == 0)
    multipliers = jnp.where(level, 0, direction.multipliers)
    unresolvable = -merit.slope <= UNRESOLVABLE * merit.allowance
    if problem.bounded:
        stuck = unresolvable & (state.progress.trouble >= STUCK_AT[settings.hessian])
        multipliers = run_if(stuck, lambda m: _settle_bounds(problem, local.point, m), multipliers)
    relative, absolute, unbalanced = _optimality(problem, state, local, multipliers, limits)
    step = jnp.where(level, 0, max_abs(direction.step / local.size))

    loose_rows = problem.is_h | direction.tight | local.noise_rows | state.feasible
    feasible = (local.infeasibility <= 1) & jnp.all(loose_rows | (local.violations == 0))
    settled = (step <= tol**STEP_EXPONENT) | (relative <= tol**LEVEL_EXPONENT)
    solved = feasible & (relative <= tol) & (absolute <= ABSOLUTE_SLACK * tol) & settled
    nearly_feasible = local.infeasibility <= floor_tol / tol
    nearly_solved = (
        nearly_feasible
        & (relative <= floor_tol)
        & ((absolute <= floor_tol) | (step <= floor_tol) | unresolvable)
    )

    if settings.follows_paper:  # its own stop, which the KKT error must then bear out
        solved = (direction.size <= tol) & nearly_solved

    # Restoration's model is rebuilt at every pass, so its predicted decrease can be trusted.
    restoring, gain = state.restoration.active, ratio(jnp.abs(merit.slope), local.objective)
    exhausted = (gain <= tol) & (state.curvature.damping == 0)
    beyond_rounding = jnp.any(local.violations > CLEAR_MARGINS * local.rows.margin)
    valid = direction.consistent & ~direction.escaping
    return Assessment(
        optimality=jnp.where(restoring | ~direction.consistent, 1, relative),
        multipliers=jnp.where(restoring, 0, multipliers),
        unbalanced=unbalanced,
        nearly_feasible=nearly_feasible,
        clearly_violated=~nearly_feasible & beyond_rounding,
        stationary=valid & jnp.where(restoring, exhausted, solved),
        at_noise_floor=valid
        & jnp.where(restoring, (gain <= jnp.sqrt(tol)) | unresolvable, nearly_solved),
    )


def diverges(state: State, local: LocalModel, tol: Array) -> Array:
    """Whether x or f has run away among points that are feasible relative to their size."""
    return has_run_away(state) & jnp.all(local.violations <= tol * local.rows.scale)
