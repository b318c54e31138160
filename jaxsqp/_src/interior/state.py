"""What the interior method keeps from one pass to the next."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record

# Its stages. The first two take no step. They choose the scaling and the first multipliers.
MEASURE, ESTIMATE, ITERATE = range(3)


@record
class Iterate:
    """A point, or a step from one. The arrays for bounds have a row for each side, or none."""

    x: Array
    slacks: Array  # g + slack = 0
    duals: Array  # of g and h
    gaps: Array  # to the bounds, kept beside x since they can be smaller than its rounding
    bound_duals: Array


@record
class Scaling:
    """The barrier problem's. The filter must compare like with like, so a change clears it."""

    of_f: Array
    of_constraints: Array
    of_x: Array


@record
class Filter:
    """Pairs of violation and barrier objective that no later point may be worse than in both."""

    entries: Array
    count: Array
    reference: Array  # the violation that counts as large

    def cleared(self) -> "Filter":
        return Filter(jnp.full_like(self.entries, jnp.inf), self.count, self.reference)


@record
class Regularisation:
    inertia: Array  # the last inertia correction that the Hessian needed
    is_recent: Array  # it was the last step that needed it
    static: Array  # on both diagonals, since the order of the pivots is fixed
    is_elastic: Array  # the multipliers have once exploded, and are restrained since
    damping: Array  # a least correction, after steps that failed


@record
class Memory:
    iterate: Iterate
    proposed: Iterate  # what it becomes, if the driver moves there
    stage: Array
    scaling: Scaling
    mu: Array  # the barrier parameter, in the units of the objective
    restoration_scale: Array  # of its objective
    filter: Filter
    regularisation: Regularisation
    complementary: Array  # the constraints that are complementarity conditions
    pinned: Array  # the variables that are held on a bound to meet those
    guards: Array  # trial points that leave g <= 0 are still refused
    nearly_done: Array  # the last point passed the test, but for g <= 0 holding only to tolerance
