"""Putting the current iterate to the stopping test, and restoration to its own."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import safeguards
from jaxsqp._src.active_set.iterate import scaling
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import record, run_if
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import CLEAR_MARGINS, RESIDUAL_ULPS, Errors, Limits, Scales
from jaxsqp._src.options import Settings

# A fit's next step must be within tol to this power of each parameter, though none counts as less
# than this share of its size.
FIT_EXPONENT, SMALL_PARAMETER = 7 / 8, 1e-2


@record
class Assessment:
    optimality: Array
    multipliers: Array
    unopposed: Array  # the entries of ∇L that are small only beside other variables' terms
    nearly_feasible: Array  # to the noise floor's tolerance
    clearly_violated: Array  # beyond that, and beyond the rounding of some row's present terms
    stationary: Array  # a KKT point of the current objective, to tolerance
    at_noise_floor: Array  # as near to one as rounding may allow


def _settle_bounds(problem: Problem, point: Point, multipliers: Array) -> Array:
    """Let each bound that is being approached take up its variable's whole force.

    The subproblem leaves part of that force to the curvature. Next to a singular bound, as that of
    x·log x, this part does not shrink as x closes in.
    """
    residual = point.gradient + point.combine(multipliers)
    change = jnp.pad(jnp.concatenate([residual, -residual]), (problem.functions.row_count, 0))
    approached = problem.is_bound & (multipliers > 0)
    return jnp.where(approached, jnp.maximum(multipliers + change, 0), multipliers)


def _errors(
    problem: Problem,
    state: State,
    local: Linearisation,
    multipliers: Array,
    step: Array,
    tol: Array,
) -> Errors:
    scales = Scales(
        local.size,
        local.reach,
        local.rows.scale,
        local.rows.margin,
        state.scaling.response,
        state.scaling.peak,
        scaling.negligible_change(state),
    )
    relative, absolute, unopposed = stopping.kkt_errors(
        problem, local.point, multipliers, scales, tol
    )
    return Errors(local.infeasibility, relative, absolute, max_abs(step / local.size), unopposed)


def _for_fit(
    problem: Problem, state: State, sqp: SqpStep, errors: Errors, step: Array, tol: Array
) -> tuple[Errors, Array]:
    """A fit is for its parameters, so its step must be smaller, and its data's units do not count.

    An undamped Gauss–Newton step is free of units and tells the error of x, however flat f is.
    """
    assert sqp.fit
    magnitude = jnp.maximum(jnp.abs(state.point.x), SMALL_PARAMETER * sqp.local.size)
    rounding = problem.eps * state.point.fun + jnp.sum(
        (RESIDUAL_ULPS * problem.eps * sqp.fit.terms) ** 2
    )
    settled = (max_abs(step / magnitude) <= tol**FIT_EXPONENT) | (
        jnp.abs(sqp.merit.slope) <= rounding
    )
    settled &= (state.curvature.damping == 0) | jnp.all(step == 0)
    return replace(errors, absolute=jnp.where(settled, 0, errors.absolute)), settled


def assess(
    problem: Problem, settings: Settings, state: State, sqp: SqpStep, limits: Limits
) -> Assessment:
    local, direction, tol = sqp.local, sqp.direction, limits.tol
    # Where ∇f is exactly zero, zero multipliers are exact, whatever the subproblem found.
    level = jnp.all(local.point.gradient == 0)
    multipliers, step = (jnp.where(level, 0, a) for a in (direction.multipliers, direction.step))
    gain_is_rounding = -sqp.merit.slope <= sqp.merit.resolution
    if problem.bounded:
        stuck = gain_is_rounding & safeguards.is_stuck(settings, state)
        multipliers = run_if(stuck, lambda m: _settle_bounds(problem, local.point, m), multipliers)
    errors = _errors(problem, state, local, multipliers, step, tol)

    if sqp.fit:
        errors, settled = _for_fit(problem, state, sqp, errors, step, tol)

    # A row that has an interior must hold exactly.
    inexact = problem.is_h | direction.tight | local.noise_rows | state.feasible
    solved = stopping.passes(errors, tol) & jnp.all(inexact | (local.violations == 0))
    nearly_solved = stopping.passes_at_noise_floor(errors, limits, gain_is_rounding)
    if sqp.fit:
        solved &= settled
    if sqp.arc:  # the paper's own stop, which the KKT error must then bear out
        solved = (sqp.arc.d0_norm <= tol) & nearly_solved

    # Restoration's model is rebuilt at every pass, so its predicted decrease can be trusted.
    restoring, gain = state.restoration.active, ratio(jnp.abs(sqp.merit.slope), local.objective)
    exhausted = (gain <= tol) & (state.curvature.damping == 0)
    nearly_exhausted = (gain <= jnp.sqrt(tol)) | gain_is_rounding

    nearly_feasible = stopping.is_nearly_feasible(errors, limits)
    beyond_rounding = jnp.any(local.violations > CLEAR_MARGINS * local.rows.margin)
    valid = direction.consistent & ~direction.escaping
    return Assessment(
        optimality=jnp.where(restoring | ~direction.consistent, 1, errors.relative),
        multipliers=jnp.where(restoring, 0, multipliers),
        unopposed=errors.unopposed,
        nearly_feasible=nearly_feasible,
        clearly_violated=~nearly_feasible & beyond_rounding,
        stationary=valid & jnp.where(restoring, exhausted, solved),
        at_noise_floor=valid & jnp.where(restoring, nearly_exhausted, nearly_solved),
    )


def diverges(state: State, local: Linearisation, tol: Array, stalls: Array) -> Array:
    """Whether x or f has run away among points that are feasible as far as rounding tells."""
    rows = local.rows
    allowed = jnp.minimum(
        tol * rows.scale, jnp.maximum(rows.tolerance, CLEAR_MARGINS * rows.margin)
    )
    lost = stopping.is_lost_in_rounding(state.point.x, state.scaling.x_scale)
    away = scaling.has_run_away(state) | (stalls & lost)
    return away & jnp.all(local.violations <= allowed)
