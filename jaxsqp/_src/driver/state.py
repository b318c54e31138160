"""What the loop carries from one pass to the next, and what it works out afresh in each."""

import enum
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.driver.transitions import Event
from jaxsqp._src.logbook import History
from jaxsqp._src.model.problem import Point
from jaxsqp._src.status import Status


class Mode(enum.IntEnum):
    LEAN = 0  # on f, without safeguards
    OPTIMISE = 1  # on f
    RESTORE = 2  # on the violation


# The phases. Each of the first four asks for derivatives:
START = 0  # at the start, or beside it if something there is not finite
MOVE = 1  # at the point that a search has accepted
PROBE = 2  # close by, to see how the functions curve
CURVATURE = 3  # the second ones, by autodiff or by differences
# In the last two, the method takes a step:
NEWTON = 4  # with `State.hessian` at the current point
STEP = 5  # with its own model


def in_pattern(new: Any, old: Any) -> Any:
    """With the index lists of `old`, which are the same. A loop then need not carry them."""
    return jax.tree.map(lambda a, b: b if a.dtype == jnp.int32 else a, new, old)


@record
class Report:
    """A point as it is shown to the user."""

    x: Array
    fun: Array
    violations: Array  # by constraint
    optimality: Array
    multipliers: Array
    active: Array  # the constraints that the derivative holds at zero
    shortfall: Array  # 0 if feasible to tolerance, else the violation
    keeps_g: Array  # g <= 0 holds, as far as it leaves an interior
    at_noise_floor: Array  # it does not pass the test at `tol`


@record
class Target:
    """Where the next iterate is to be."""

    x: Array
    fun: Array
    constraints: Array
    length: Array  # of the step that leads there; 0 if it is no step of the iteration


@record
class Scales:
    """Measured on the problem, so that nothing depends on the units of f and x."""

    start: Array  # |x0|
    largest: Array  # roughly, the largest |x| so far
    typical: Array  # each variable's size when it is near zero
    least_reach: Array  # and its reach
    span: Array  # how far each variable must move to matter to some function
    steepest: Array  # the largest |∇f| so far
    heights: Array  # how large f, g and h have been, beside any one variable's part
    response: Array  # how much each entry of ∇L changes when x moves by its own size
    response_of_f: Array  # the same for ∇f
    bend: Array  # the most that g and h have been seen to curve over that distance
    peak: Array  # the largest change of f over that distance seen anywhere
    first_extent: Array  # each constraint's magnitude around the start

    def size(self, x: Array) -> Array:
        """The size of each variable, as best known. Errors are relative to it, so it errs low."""
        return jnp.maximum(jnp.abs(x), self.typical)

    def reach(self, x: Array) -> Array:
        """How far each variable may have to move. Steps are limited by it, so it errs high."""
        return jnp.maximum(self.size(x), self.least_reach)

    @property
    def x_scale(self) -> Array:
        return jnp.maximum(jnp.max(self.start), 1)


@record
class Restoration:
    """In that mode, the objective is ½‖weights · violations‖² in place of f."""

    weights: Array
    second_order: Array  # the model has the constraints' curvature; otherwise it is Gauss–Newton
    goal: Array  # the objective at which to leave
    violation_goal: Array  # and the largest violation


@record
class Progress:
    stalls: Array  # grows with each pass that achieves nothing
    least_error: Array  # since the last gain
    retries: Array  # passes since the last step
    passed: Array  # how many points in a row have been found stationary
    longest: Array  # the length that the next search may start from


@record
class Check:
    """A status that is in doubt is pending while the problem is solved again from nearby."""

    pending: Array  # the event that would give it; STEP if there is none
    attempts: Array
    steps: Array  # of this attempt
    scale: Array  # of each variable, for the distance to start from
    fun: Array  # the lowest f, and the least violation, at which any check has begun or ended
    shortfall: Array
    has_conflict: Array  # whether it has met a CONFLICT that the incumbent does not refute


@record
class State:
    mode: Array
    phase: Array
    count: Array  # of the evaluations in this phase
    status: Array
    iterations: Array
    passes: Array
    point: Point
    target: Target
    multipliers: Array  # the latest estimate, which second derivatives are taken with
    hessian: Any
    feasible: Array  # some iterate had g <= 0
    scales: Scales
    restoration: Restoration
    progress: Progress
    check: Check
    best: Report  # the incumbent
    latest: Report | None  # the iterate to show, if anyone is looking
    history: History | None
    own: Any  # the method's
    lean: Any  # that of its lean iteration, if it has one

    def having(self, point: Point, hessian: Any) -> "State":
        return replace(
            self, point=in_pattern(point, self.point), hessian=in_pattern(hessian, self.hessian)
        )

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def checking(self) -> Array:
        return self.check.pending != int(Event.STEP)

    @property
    def restoring(self) -> Array:
        return self.mode == int(Mode.RESTORE)

    @property
    def is_lean(self) -> Array:
        return self.mode == int(Mode.LEAN)

    @property
    def size(self) -> Array:
        return self.scales.size(self.point.x)

    @property
    def reach(self) -> Array:
        return self.scales.reach(self.point.x)


@record
class Local:
    """The current point as a method sees it, with each constraint's scales there."""

    point: Point  # without identities, and with the gradient of the current objective
    objective: Array  # f, or restoration's
    size: Array
    reach: Array
    scale: Array  # how far each constraint moves when x moves by its own size
    margin: Array  # its rounding, which iterates keep clear of
    tolerance: Array
    noise: Array  # the rounding of each identity; for other constraints, 0
    violations: Array
    infeasibility: Array  # the largest violation, as a multiple of its tolerance
