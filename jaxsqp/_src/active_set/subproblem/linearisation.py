"""The problem as one pass sees it: what is minimised, which rows bind, and at what scale."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate import release, restoration
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.subproblem.pivoting import Rows
from jaxsqp._src.algebra.dense import ratio
from jaxsqp._src.control import record, run_if
from jaxsqp._src.model.problem import Point, Problem, far
from jaxsqp._src.model.stopping import MARGIN_ULPS, row_tolerance

# A linearisation that removes all but this share of the violation is good enough to step on.
CONCESSION = 0.1
# A row's scale is at most this many times its terms, now and at the start.
SCALE_CAP = 10


@record
class Linearisation:
    point: Point  # its gradient is that of the current objective
    objective: Array
    f_weight: Array  # the objective's gradient is f_weight·∇f + Aᵀ·row_weights
    row_weights: Array
    soft_weights: Array  # restoration's weights on the rows that it minimises; else zeros
    hard: Array  # the rows that constrain the subproblem
    rows: Rows
    values: Array  # the subproblem's constants, margins included
    size: Array  # of each variable, as best known
    reach: Array  # the same, but never so small that it would freeze a variable
    violations: Array
    infeasibility: Array  # the largest violation, as a multiple of its row's tolerance
    noise_rows: Array  # identities, which are no more than rounding
    released: release.Terms


def _row_scales(problem: Problem, state: State) -> Array:
    """|A|·size, unless the row's actual terms show that some size is a gross overestimate."""
    scale, at_start = state.point.abs_times(state.size), state.scaling.row_terms
    cap = SCALE_CAP * (state.point.abs_times(jnp.abs(state.point.x)) + at_start)
    return jnp.where((at_start > 0) & ~problem.is_bound, jnp.minimum(scale, cap), scale)


def build(problem: Problem, state: State, tol: Array) -> Linearisation:
    point, restoring = state.point, state.restoration.active
    size, reach = state.size, state.reach
    scale = _row_scales(problem, state)
    violations = problem.violations(point.rows)

    noise_rows = state.scaling.noise > 0
    margin = jnp.where(problem.is_bound, 0, MARGIN_ULPS * problem.eps * scale)
    margin = jnp.maximum(margin, state.scaling.noise)
    tolerance = row_tolerance(scale, state.scaling.row_scale, tol, problem.eps)
    tolerance = jnp.where(noise_rows, state.scaling.noise, tolerance)

    infeasibility = jnp.max(ratio(violations, tolerance))

    guarded = problem.is_bound | (problem.is_g & state.feasible)
    released = release.terms(problem, state, scale, tol)
    hard = (guarded | ~restoring) & ~noise_rows & ~released.flat
    phase = state.restoration
    weights = jnp.where(phase.plain, phase.plain_weight, phase.weights)
    soft_weights = jnp.where(hard | noise_rows, 0, weights)
    residuals = restoration.residuals(problem, point.rows, margin)
    row_weights = soft_weights**2 * residuals
    objective, gradient = run_if(
        restoring,
        lambda _: (restoration.objective(soft_weights, residuals), point.combine(row_weights)),
        (point.fun, point.gradient),
    )

    worst = jnp.max(jnp.where(scale > 0, ratio(violations, scale), 0))
    concession = jnp.where(
        guarded, 0, CONCESSION * state.progress.ambition * jnp.minimum(worst, 1) * scale
    )
    values = jnp.where(problem.is_h, point.rows, point.rows + margin)
    values = jnp.where(
        problem.is_h | (~guarded & (values > 0)), state.progress.ambition * values, values
    )
    return Linearisation(
        point=replace(point, gradient=gradient),
        objective=objective,
        f_weight=(~restoring).astype(size.dtype),
        row_weights=row_weights,
        soft_weights=soft_weights,
        hard=hard,
        rows=Rows(
            (problem.is_h | released.held) & hard,
            scale,
            margin,
            tolerance * jnp.where(infeasibility > 1, state.progress.ambition, 1),
            concession,
        ),
        values=jnp.where(hard, values, -far(values)),
        size=size,
        reach=reach,
        violations=violations,
        infeasibility=infeasibility,
        noise_rows=noise_rows,
        released=released,
    )
