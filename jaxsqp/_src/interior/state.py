"""What the loop carries from one pass to the next."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.model.method import Report

# The phases. The first two take no step: one measures the scales, and both find multipliers.
START, ESTIMATE, OPTIMISE, RESTORE = range(4)
# Older entries of the filter are forgotten. It starts afresh with each barrier problem anyway.
FILTER_SIZE = 32


@record
class Iterate:
    """A point, or a step from one. The arrays for bounds have a line for each side, or none."""

    x: Array
    slacks: Array  # g + slack = 0
    duals: Array  # of g and h
    gaps: Array  # to the bounds, kept beside x since they can be smaller than its rounding
    bound_duals: Array


@record
class Scaling:
    of_f: Array  # f and each row are multiplied by these wherever they are compared
    of_rows: Array
    unit: Array  # of each variable, for the steps
    largest: Array  # |x| so far, for the stopping test
    height: Array  # the terms of f so far
    peak: Array  # the largest change of f over the size of x seen anywhere
    x_scale: Array  # at the start
    row_scale: Array  # each row's extent at the start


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
    shift: Array  # the last that the Hessian needed
    floor: Array  # under the pivots
    damping: Array  # a least shift, after steps that failed


@record
class Progress:
    trouble: Array  # grows with each pass that achieves nothing
    crawls: Array  # tiny steps in a row
    least_error: Array  # since the last gain
    retries: Array  # passes since x last moved
    guards: Array  # whether trial points that leave g <= 0 are still refused
    nearly_done: Array  # the last point passed the test, but for g <= 0 holding only to tolerance
    escapes: Array  # from stationary points with negative curvature


@record
class Restoration:
    violation: Array  # on entry
    scale: Array  # of its objective
    mu: Array  # to return to
    second_order: Array  # the model includes the rows' curvature; otherwise it is Gauss–Newton


@record
class State:
    iterate: Iterate
    anchor: Array  # the last x at which everything was finite
    phase: Array
    scaling: Scaling
    mu: Array  # the barrier parameter, in the units of the objective
    filter: Filter
    regularisation: Regularisation
    progress: Progress
    restoration: Restoration
    feasible: Array  # some iterate had g <= 0, so all that are reported later must
    step_size: Array
    best: Report
    vouched: Array  # the best point has passed the test, and is only being checked for a saddle
    iterations: Array
    status: Array

    @property
    def restoring(self) -> Array:
        return self.phase == RESTORE

    @property
    def estimating(self) -> Array:
        return self.phase <= ESTIMATE

    @property
    def objective_scale(self) -> Array:
        return jnp.where(self.restoring, self.restoration.scale, self.scaling.of_f)

    @property
    def size(self) -> Array:
        return jnp.maximum(jnp.abs(self.iterate.x), self.scaling.unit)
