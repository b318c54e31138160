"""The search direction of the active-set method."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.subproblem import pivoting
from jaxsqp._src.active_set.subproblem.convexification import Convexified
from jaxsqp._src.active_set.subproblem.gauss_newton import Fit
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.dense import indices, irregular_vector, largest, matvec, max_abs
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import record, run_if

# Attempts to leave a stationary point: two directions, each with both signs.
ESCAPES = 4


@record
class Direction:
    """The step, and what was learnt in finding it."""

    step: Array
    coordinates: Array  # of the step, in the working set's basis
    working: WorkingSet
    multipliers: Array  # by row
    tight: Array  # rows that leave no interior
    consistent: Array
    escaping: Array  # the step follows negative curvature away from a stationary point

    @property
    def members(self) -> Array:
        return self.working.includes


def _escape(model: Convexified, size: Array, attempt: Array) -> Array:
    """Coordinates of a step along curvature that is not positive.

    First comes the most negative direction, then a blend of all such directions, which also
    leaves flat points like the origin of x·y·z. Each is tried with both signs.
    """
    steepest = indices(size.size) == largest(-model.curvature)[1]
    blend = jnp.where(model.curvature < 1, jnp.abs(irregular_vector(size)), 0)
    coordinates = jnp.where(attempt <= ESCAPES // 2, steepest.astype(size.dtype), blend)
    return jnp.where(attempt % 2 == 1, coordinates, -coordinates) / max_abs(
        coordinates @ model.basis / size
    )


def active_set(
    state: State, local: Linearisation, model: Convexified, fit: Fit | None = None
) -> Direction:
    """Solve the subproblem, starting from the last working set."""
    point, equality, attempt = local.point, local.rows.equality, state.progress.escape
    escaping = (attempt > 0) & (attempt <= ESCAPES) & jnp.any(model.curvature < 1)
    gradient = matvec(model.basis, point.gradient)
    if fit:
        gradient = jnp.where(state.curvature.stale, gradient, fit.gradient)
    # An escape enters as a false gradient, so the subproblem bends it around weakly active rows.
    gradient = run_if(escaping, lambda g: g - _escape(model, local.size, attempt), gradient)
    wanted = equality | (state.working & local.hard)
    working = working_set.factorise(model.basis, gradient, point, wanted, equality)
    solved = pivoting.solve(
        working,
        point,
        local.rows,
        local.size,
        local.values - local.released.leeway,
        jnp.ones_like(point.fun),
    )
    multipliers = solved.working.scatter(solved.multipliers)
    return Direction(
        step=solved.step,
        coordinates=solved.coordinates,
        working=solved.working,
        multipliers=jnp.where(solved.consistent, multipliers, 0),
        tight=solved.tight,
        consistent=solved.consistent,
        escaping=escaping,
    )
