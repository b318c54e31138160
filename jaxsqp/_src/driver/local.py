"""The current point as a method sees it, and its errors in the shared stopping test."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import ratio
from jaxsqp._src.control import run_if
from jaxsqp._src.driver import restoration, scaling
from jaxsqp._src.driver.state import Local, Scales, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import Errors, Yardsticks
from jaxsqp._src.sparse.matrix import only_rows


def without_identities(problem: Problem, constraints: Array, noise: Array) -> Array:
    """With a constant that holds in place of each identity that is still no more than rounding."""
    constant = jnp.where(problem.is_h, 0, jnp.full_like(noise, -problem.far))
    return jnp.where(jnp.abs(constraints) < noise, constant, constraints)


def _rounded_terms(
    problem: Problem, point: Point, size: Array, scale: Array, share: Array
) -> Array:
    """The part of each constraint's scale that is subject to rounding. A variable that a bound
    holds at 0 adds exactly nothing to a sum, and nor does one that is far below its size."""
    if not problem.general:
        return scale
    moving = share * size
    if problem.bounded:
        room = jnp.minimum(point.x - problem.lower, problem.upper - point.x)
        moving = jnp.where(room > problem.eps * size, moving, 0)
    terms = jnp.fmax(
        point.extent(jnp.maximum(jnp.abs(point.x), moving)), problem.padded(point.terms)
    )
    return jnp.where(problem.is_bound, scale, jnp.minimum(terms, scale))


def measured(problem: Problem, point: Point, known: Scales) -> Local:
    """With f as the objective."""
    size, eps = known.size(point.x), problem.eps
    scale = point.abs_times(size)
    # A huge multiplier on a gradient that is only rounding would balance any ∇f.
    noise = problem.padded(stopping.NOISE_ULPS * eps * point.terms)
    noise = jnp.where((scale + jnp.abs(point.constraints) < noise) & jnp.isfinite(noise), noise, 0)
    scale = jnp.where(noise > 0, 0, scale)
    point = replace(
        point,
        constraints=without_identities(problem, point.constraints, noise),
        jacobian=only_rows(point.jacobian, noise[: problem.general] == 0),
    )
    share = scaling.shrinkage(point.x, size)
    rounded = _rounded_terms(problem, point, size, scale, share)
    margin = jnp.where(problem.is_bound, 0, stopping.MARGIN_ULPS * eps * rounded)
    tolerance = stopping.constraint_tolerance(problem, share * scale, rounded, known.first_extent)
    violations = problem.violations(point.constraints)
    return Local(
        point=point,
        objective=point.fun,
        size=size,
        reach=known.reach(point.x),
        scale=scale,
        margin=margin,
        tolerance=tolerance,
        noise=noise,
        violations=violations,
        infeasibility=jnp.max(ratio(violations, tolerance)),
    )


def build(problem: Problem, state: State) -> Local:
    """With the objective of the current mode."""
    local = measured(problem, state.point, state.scales)
    point = local.point
    residuals = restoration.residuals(problem, point.constraints, local.margin)
    pull = state.restoration.weights**2 * residuals
    gradient = run_if(state.restoring, lambda _: point.combine(pull), point.gradient)
    objective = jnp.where(state.restoring, restoration.objective(state, residuals), point.fun)
    return replace(local, point=replace(point, gradient=gradient), objective=objective)


def errors(problem: Problem, state: State, local: Local, multipliers: Array, step: Array) -> Errors:
    """With these multipliers, and a next step that is this share of the size of x."""
    known, negligible = state.scales, scaling.negligible_change(state)
    # The response was measured with earlier multipliers, which may have been far larger than these.
    of_constraints = jnp.abs(multipliers[: problem.general]) @ known.bend / local.size
    response = jnp.minimum(known.response, known.response_of_f + of_constraints)
    response = jnp.where(state.restoring, known.response, response)
    yardsticks = Yardsticks(
        local.size, local.reach, local.scale, local.margin, response, known.peak, negligible
    )
    relative, at_floor, absolute, unopposed = stopping.kkt_errors(
        problem, local.point, multipliers, yardsticks
    )
    return Errors(local.infeasibility, relative, at_floor, absolute, step, unopposed)
