"""What the loop carries from one pass to the next."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.model.method import Report
from jaxsqp._src.model.problem import Point

# A faint slope makes a variable seem large, though curvature may soon take over. So a span above 1
# counts only from here on, or in a release, where a step that is too long does no harm.
DECISIVE_SPAN = 1e3


@record
class Curvature:
    """The Hessian model H, stored as J with JᵀJ = H⁻¹."""

    basis: Array
    damping: Array  # added to the next rebuilt Hessian, in its own metric
    boldness: Array  # lengthens steps along directions where the Hessian had to be changed
    age: Array  # updates since J was built; in a fit, steps that Gauss–Newton misjudged
    proven: Array  # J descends from second derivatives or a warm start, not from a guess
    stale: Array  # J must be rebuilt before it is used
    slopes: Any = None  # in a fit, the largest norm so far of each column of the Jacobian


@record
class Scaling:
    """Measured scales, which make tests independent of the units of f and x."""

    start: Array  # |x0|
    largest: Array  # roughly, the largest |x| so far
    span: Array  # how far each variable must move to matter to some function
    steepest: Array  # the largest slope of f seen in each variable
    heights: Array  # how large f and each row of g and h have been, beside any one variable's part
    response: Array  # how much each entry of ∇L changes when x moves by its own size
    bend: Array  # the most that each row of g and h has been seen to curve over that distance
    noise: Array  # the rounding of each row that is no more than rounding; for the others, 0
    peak: Array  # the largest change of f over that distance seen anywhere
    typical: Array  # each variable's size when it is near zero
    x_scale: Array  # at the start
    row_scale: Array  # each row's extent at the start
    row_terms: Array  # |A||x| + |row| at the start
    due: Array  # the response must be probed before it is used


@record
class Restoration:
    """While active, the solver minimises ½‖weights · violations‖² in place of f."""

    active: Array
    weights: Array
    second_order: Array  # the model includes the rows' curvature; otherwise it is Gauss–Newton
    plain_weight: Array  # if positive, it replaces `weights` in everything but the goal
    goal: Array  # the objective at which to leave
    violation_goal: Array  # and the largest violation
    deadline: Array  # the iteration at which to stop looking for a lower violation

    @property
    def plain(self) -> Array:
        """Whether the rows count in the user's own units."""
        return self.plain_weight > 0


@record
class Progress:
    radius: Array  # the longest first trial, relative to x
    ambition: Array  # the share of the violation that the subproblem must remove
    trouble: Array  # grows with each pass that achieves nothing
    least_error: Array  # since the merit last fell
    escape: Array  # which direction of negative curvature to try; 0 for none
    retries: Array  # passes since x last moved


@record
class Release:
    """A verdict that is put off while the rows are tried on their true values."""

    stage: Array  # 0 unless that is under way
    verdict: Array
    fun: Array  # the lowest f at which one has begun
    returns: Array  # how many began no lower than that


@record
class State:
    point: Point
    multipliers: Array
    working: Array  # the rows that the next subproblem starts from
    penalty: Array  # the merit function's weight on each row
    feasible: Array  # some iterate had g <= 0, so all later ones must
    step_size: Array
    curvature: Curvature
    scaling: Scaling
    restoration: Restoration
    progress: Progress
    release: Release
    best: Report
    iterations: Array
    status: Array

    @property
    def size(self) -> Array:
        """The size of each variable, as best known."""
        return jnp.maximum(jnp.abs(self.point.x), self.scaling.typical)

    @property
    def reach(self) -> Array:
        """The same, but never so small that it would freeze a variable."""
        span = self.scaling.span
        return jnp.maximum(
            self.size,
            jnp.where(self.releasing | (span > DECISIVE_SPAN), span, jnp.minimum(span, 1)),
        )

    @property
    def near_reach(self) -> Array:
        """The same, without the large spans that only slopes speak for."""
        return jnp.maximum(self.size, jnp.minimum(self.scaling.span, 1))

    @property
    def releasing(self) -> Array:
        return self.release.stage > 0
