"""The search along an arc, for a point that lowers the merit and keeps g <= 0.

Where the constraints' curvature spoils a step (the Maratos effect), a second-order correction from
the factors in hand bends it back, as in the paper's Step 5. It is repeated for as long as it halves
what is left, and a shorter step keeps it, times the square of the cut.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.convexification import FLAT_STEP
from jaxsqp._src.algebra.dense import all_finite, largest, max_abs, pick, ratio
from jaxsqp._src.control import record, run_if
from jaxsqp._src.driver import progress, restoration
from jaxsqp._src.driver.contract import Trial
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem, Values
from jaxsqp._src.model.stopping import MARGIN_ULPS
from jaxsqp._src.sqp.direction import Direction
from jaxsqp._src.sqp.merit import Merit

# The share of the predicted decrease that a step must gain: the usual Armijo value.
ARMIJO = 1e-4
# Interpolation shortens a rejected step by at least a half, and by no more than this factor.
STRONGEST_CUT = 0.1
# A correction aims inside an inequality by a share of its remainder. That shrinks with the step, so
# it is of third order and does not slow convergence; this caps it for long steps.
MAX_TILT = 0.05
# A violation may not grow past both its size at the start and this share of its constraint's
# scale. Far from the constraints, f can fall faster than any penalty rises.
VIOLATION_BOUND = 1e-2
# Beside tangent constraints, rounding moves f by up to about eps to this power.
REGAIN_EXPONENT = 3 / 7


@record
class Arc:
    cut: Array  # the length over its first value
    shift: Array  # by how much the correction lowers each general constraint of the working set
    sidestep: Array  # the coordinates of its part for those outside the working set
    excess: Array  # of the last trial at this length over the linearised violations; else inf
    merit: Array
    bend: Any = None  # if given, the arc is x + t·step + t²·bend before any correction


def next_radius(local: Local, trial: Trial) -> Array:
    """The longest first trial, over the reach of x. It keeps a poor model from throwing x onto a
    distant plateau, and grows with the steps that succeed."""
    return FLAT_STEP * jnp.maximum(max_abs((trial.x - local.point.x) / local.reach), 1)


def has_gained(problem: Problem, state: State, merit: Merit, trial: Trial) -> Array:
    """To win back what an earlier step lost to rounding is no gain, or the two could cycle."""
    behind, is_plain = trial.values.fun - state.best.fun, ~state.restoring & ~state.checking
    regains = (behind >= 0) & (behind <= problem.eps**REGAIN_EXPONENT * state.scales.peak)
    regains &= is_plain & (state.best.shortfall == 0)
    return trial.accepted & (trial.own.merit < merit.value - merit.allowance) & ~regains


@dataclasses.dataclass(frozen=True)
class Search:
    problem: Problem
    state: State
    local: Local
    direction: Direction
    merit: Merit

    @property
    def _relative_step(self) -> Array:
        return max_abs(self.direction.step / self.local.reach)

    def point_at(self, length: Array, bend: Array | float = 0) -> Array:
        """Within the bounds, and exactly on those that the step is meant to reach."""
        problem, point = self.problem, self.local.point
        x = point.x + (length * self.direction.step + bend)
        if not problem.bounded:
            return x
        reached = self.direction.members & ((length == 1) | (point.constraints == 0))
        _, on_lower, on_upper = point.split(reached)
        return problem.clip(
            jnp.where(on_lower, problem.lower, jnp.where(on_upper, problem.upper, x))
        )

    def first_trial(self) -> Trial:
        state, one = self.state, jnp.ones_like(self.merit.value)
        length = jnp.minimum(state.progress.longest, state.own.radius / self._relative_step)
        shift, sidestep = jnp.zeros_like(self.merit.penalty), jnp.zeros_like(self.direction.step)
        arc = Arc(one, shift, sidestep, jnp.inf * one, self.merit.value)
        return Trial(
            self.point_at(length), length, jnp.bool_(False), ~self.direction.consistent, arc
        )

    def _ceiling(self, stride: Array) -> Array:
        """Those that must hold do (2.10), and the violations of the others stay bounded."""
        problem, state, local = self.problem, self.state, self.local
        now, at_start = local.point.constraints, state.scales.first_extent
        # Rounding at the trial grows with `stride`, the step over the size of x.
        tolerance = jnp.maximum(local.tolerance, (1 + stride) * local.margin)
        kept = jnp.where(self.direction.tight | (now > 0), tolerance, -local.margin / 2)
        bound = jnp.maximum(jnp.maximum(at_start, VIOLATION_BOUND * local.scale), local.violations)
        bound = jnp.where(state.restoring | (at_start == 0) | (local.noise > 0), jnp.inf, bound)
        return jnp.where(problem.is_g & state.feasible, jnp.maximum(kept, now), bound)

    def _sidestep(self, excess: Array, amounts: Array, length: Array) -> tuple[Array, Array]:
        """The coordinates of a move that lowers the constraint with most excess by its amount, and
        that excess. Both are zero if the working set leaves no such move shorter than the step."""
        direction = self.direction
        if not self.problem.inequalities:
            return jnp.zeros_like(direction.coordinates), jnp.zeros_like(length)
        most, worst = largest(excess)
        tangent = direction.tangent(pick(self.local.point.jacobian, worst))
        square, amount = tangent @ tangent, pick(amounts, worst)
        longest = length**2 * (direction.coordinates @ direction.coordinates)
        usable = (most > 0) & (amount**2 < square * longest)
        return jnp.where(usable, -amount / square * tangent, 0), jnp.where(usable, most, 0)

    def _target(self, length: Array) -> Array:
        """The most merit that a step of this length may have (2.9)."""
        merit = self.merit
        return merit.value + ARMIJO * length * jnp.minimum(merit.slope, 0) + merit.allowance

    def _objective(self, values: Values) -> Array:
        at = values.fun, values.constraints
        return restoration.objective_at(self.problem, self.state, self.local, *at)

    def judge(self, trial: Trial, values: Values) -> Trial:
        """The same trial if the search ends with these values, and otherwise the next."""
        problem, length, count = self.problem, trial.length, self.problem.general
        violations, stride = problem.violations(values.constraints), length * self.merit.stride
        value = self._objective(values) + self.merit.penalty @ violations[:count]
        finite = all_finite(values.fun, values.constraints[:count])
        usable = finite & jnp.any(trial.x != self.local.point.x)
        sizes = jnp.where(problem.is_h, jnp.abs(values.constraints), values.constraints)
        holds = jnp.all((sizes <= self._ceiling(stride))[:count])
        accepted = usable & (value <= self._target(length)) & holds
        finished = accepted | ~((stride > problem.eps) & (length > problem.eps**2))
        trial = replace(
            trial, accepted=accepted, finished=finished, own=replace(trial.own, merit=value)
        )
        return run_if(~finished, lambda t: self._after_refusal(t, values, finite, usable), trial)

    def _after_refusal(self, trial: Trial, values: Values, finite: Array, usable: Array) -> Trial:
        """The next trial: corrected if that promises to be enough, and otherwise shorter."""
        problem, state, local, merit = self.problem, self.state, self.local, self.merit
        direction, arc, length, count = self.direction, trial.own, trial.length, problem.general
        violations, stride = problem.violations(values.constraints)[:count], length * merit.stride
        target = self._target(length)

        # To first order, a correction turns the objective into the Lagrangian.
        aimed, members = local.point.constraints + length * merit.rates, direction.members[:count]
        error, allowed = (values.constraints - aimed)[:count], problem.violations(aimed)[:count]
        promise = self._objective(values) + jnp.sum(
            direction.multipliers[:count] * error + merit.penalty * allowed
        )
        excess = ratio(jnp.maximum(violations - allowed, 0), local.scale[:count])

        # Near x = 0 the margin is less than the rounding at the far end of a step.
        of_step = MARGIN_ULPS * problem.eps * jnp.minimum(stride, 1) * local.scale
        margin = jnp.maximum(local.margin, of_step)[:count]
        # All is in each constraint's own units, and a linear one is shifted by its margin alone.
        remainder = jnp.where(usable, error, 0) + arc.shift
        tilt = jnp.minimum(MAX_TILT, stride) * jnp.abs(remainder) + margin / 2
        tilt = jnp.where((problem.is_h | direction.tight)[:count], 0, tilt)
        shift = jnp.where(members, remainder + tilt, 0)
        outsiders = jnp.where(usable & ~members, excess, 0)
        sidestep, outside = self._sidestep(outsiders, violations + tilt, length)
        across, sidestep = direction.correction(problem.padded(shift)), arc.sidestep + sidestep
        correction = direction.as_step(across + sidestep)
        excess = jnp.maximum(jnp.max(jnp.where(members, excess, 0), initial=0), outside)
        # A correction longer than the step itself is outside the range of the expansion.
        detour = max_abs(correction / local.reach) / (
            length * self._relative_step + problem.eps**0.5
        )
        corrects = usable & (promise <= target) & (excess < arc.excess / 2) & (detour <= 1)
        # With no excess, f was too high or g within its margin, which one try may mend.
        corrects &= (excess > 0) | (arc.excess == jnp.inf)

        bulge = promise - merit.value - length * merit.slope
        factor = jnp.clip(-length * merit.slope / (2 * bulge), STRONGEST_CUT, 1 / 2)
        blind = jnp.where(
            finite, 1 / 2, progress.retreat(problem, state, values.constraints, length)
        )
        factor = jnp.where(corrects, 1, jnp.where(usable & (bulge > 0), factor, blind))
        in_range, length = factor * detour <= 1, length * factor
        bend = jnp.where(in_range, factor**2 * correction, 0)
        bend += 0 if arc.bend is None else length**2 * arc.bend
        arc = replace(
            arc,
            cut=arc.cut * factor,
            shift=jnp.where(in_range, factor**2 * shift, 0),
            sidestep=jnp.where(in_range, factor**2 * sidestep, 0),
            excess=jnp.where(corrects, excess, jnp.inf),
        )
        return replace(trial, x=self.point_at(length, bend), length=length, own=arc)
