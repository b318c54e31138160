"""The search direction of the default method."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record, repeat, run_rarely
from jaxsqp._src.ingredients import subproblem, working_set
from jaxsqp._src.ingredients.convexification import Convexified
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.state import State
from jaxsqp._src.ingredients.working_set import WorkingSet
from jaxsqp._src.linalg import irregular_vector, max_abs

# The shift is within a factor of about 4 of the most negative eigenvalue, so each step of inverse
# iteration gains at least 4/3 on the non-negative ones, and this many gain 1e4.
INVERSE_ITERATIONS = 32


@record
class Direction:
    """The arc x + t·step + t²·bend, and what was learnt in finding it."""

    step: Array
    bend: Array
    coordinates: Array  # of the step, in the working set's basis
    working: WorkingSet
    multipliers: Array  # by row
    members: Array  # by row
    tight: Array  # rows that leave no interior
    consistent: Array
    escaping: Array  # the step follows negative curvature away from a stationary point


def _bias_towards_negative_curvature(working: WorkingSet, metric: Array, size: Array, sign: Array) -> WorkingSet:
    """Tilt the gradient so that the subproblem steps along the null space's least eigenvector.

    The subproblem then bends that step to respect any weakly active rows.
    """

    def amplify(_: Array, coordinates: Array) -> Array:
        coordinates = jnp.where(working.occupied, 0, working.basis @ (metric * (coordinates @ working.basis)))
        length = max_abs(coordinates @ working.basis / size)
        return coordinates / jnp.where(length > 0, length, 1)

    coordinates = repeat(INVERSE_ITERATIONS, amplify, irregular_vector(size))
    return replace(working, gradient=working.gradient - sign * coordinates)


def active_set(state: State, local: LocalModel, model: Convexified) -> Direction:
    """Solve the subproblem, starting from the last working set."""
    point, equality = local.point, local.rows.equality
    wanted = equality | (state.working & local.hard)
    working = working_set.factorise(model.basis, point.gradient, point, wanted, equality)

    escaping = (state.progress.escape % 3 > 0) & model.null_shifted
    sign = jnp.where(state.progress.escape == 1, 1, -1).astype(point.x.dtype)
    working = run_rarely(escaping, lambda w: _bias_towards_negative_curvature(w, model.metric, local.size, sign), working)

    solved = subproblem.solve(working, point, local.rows, local.size, local.values, jnp.ones_like(point.fun))
    multipliers = solved.working.scatter(solved.multipliers, wanted.size)
    return Direction(
        step=solved.step,
        bend=jnp.zeros_like(solved.step),
        coordinates=solved.coordinates,
        working=solved.working,
        multipliers=jnp.where(solved.consistent, multipliers, 0),
        members=solved.working.contains(wanted.size),
        tight=solved.tight,
        consistent=solved.consistent,
        escaping=escaping,
    )
