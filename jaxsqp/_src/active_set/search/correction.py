"""The inward tilt and second-order correction, as a shift of the subproblem's rows."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.model.problem import Problem

# The tilt's share of the remainder. It shrinks with the step, so it is of third order and does
# not slow convergence; this caps it for long steps.
MAX_TILT = 0.05


def shortened(local: Linearisation, members: Array, length: Array) -> Array:
    """Row constants for which the subproblem's solution is `length` times the full step."""
    approached = (members | local.rows.equality | (local.values > 0)) & ~local.released.held
    return jnp.where(approached, length * local.values, local.values)


def shift(
    problem: Problem, local: Linearisation, step: Array, trial_rows: Array, tight: Array
) -> Array:
    """What to add to each row so that the next trial lands just inside it.

    Everything is in the row's own units, and a linear row is shifted by its margin alone.
    """
    remainder = trial_rows - local.point.rows - local.point.times(step)
    tilt = (
        jnp.minimum(MAX_TILT, max_abs(step / local.size)) * jnp.abs(remainder)
        + local.rows.margin / 2
    )
    inward = jnp.where(problem.is_h | tight, 0, tilt)
    return jnp.where(local.hard & ~problem.is_bound, remainder + inward, 0)
