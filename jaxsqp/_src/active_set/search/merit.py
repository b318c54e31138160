"""The merit function: the objective plus each row's violation at its own penalty weight."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate import restoration
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.subproblem.direction import Direction
from jaxsqp._src.active_set.subproblem.gauss_newton import Fit
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.control import record, run_if
from jaxsqp._src.model.problem import Problem

# Rounding in the objective, in ulps of its value and of its first-order terms.
OBJECTIVE_ULPS = 4
# A predicted gain is lost in rounding if it is within this many allowances, and within this many
# times sqrt(eps) of the objective's terms.
UNRESOLVABLE, COARSEST = 1e3, 10
# A weight strictly above the multiplier makes any reduction of violation count as descent.
PENALTY_FACTOR = 1.5
# The share of an excess weight that survives an iteration. Powell's 1/2 lets one wild multiplier
# hold the iterates to the rows for dozens of iterations.
PENALTY_MEMORY = 0.1


@record
class Merit:
    penalty: Array
    value: Array  # at the current point
    slope: Array  # predicted change over the full step
    allowance: Array  # changes below this are rounding
    resolution: Array  # a predicted gain below this cannot be told from rounding


def build(
    problem: Problem, state: State, local: Linearisation, direction: Direction, fit: Fit | None
) -> Merit:
    point, strength = local.point, jnp.abs(direction.multipliers)
    # Powell's weights: they follow the multipliers up at once, and down gradually.
    needed = PENALTY_FACTOR * strength
    penalty = needed + PENALTY_MEMORY * jnp.maximum(state.penalty - needed, 0)
    penalty = jnp.where(state.restoration.active | state.releasing, 0, penalty)
    # Rows that are kept feasible need none, unless they hold only to tolerance.
    kept = problem.is_bound | (problem.is_g & state.feasible & ~direction.tight & (point.rows <= 0))
    penalty = jnp.where(kept, 0, penalty)

    predicted = problem.violations(point.rows + point.times(direction.step))
    terms = jnp.abs(local.objective) + jnp.abs(point.gradient) @ jnp.abs(point.x)
    if fit:  # residuals are far smaller than the data, whose rounding they carry
        terms += local.f_weight * jnp.abs(fit.residuals) @ fit.terms
    of_rows = (2 * strength + penalty) @ local.rows.margin
    # Nearly dependent rows have huge multipliers, which must excuse neither a rise of f nor a gain
    # that is left untaken.
    most = problem.eps**0.5 * (terms + jnp.abs(point.gradient) @ local.size)
    if not problem.is_h.any():
        of_rows = jnp.where(state.feasible, jnp.minimum(of_rows, most), of_rows)
    allowance = OBJECTIVE_ULPS * problem.eps * terms + of_rows
    return Merit(
        penalty=penalty,
        value=local.objective + penalty @ local.violations,
        slope=point.gradient @ direction.step + penalty @ (predicted - local.violations),
        allowance=allowance,
        resolution=jnp.minimum(UNRESOLVABLE * allowance, COARSEST * most),
    )


def objective_at(problem: Problem, local: Linearisation, fun: Array, rows: Array) -> Array:
    def of_restoration(_: Array) -> Array:
        residuals = restoration.residuals(problem, rows, local.rows.margin)
        return restoration.objective(local.soft_weights, residuals)

    return run_if(local.f_weight == 0, of_restoration, fun)
