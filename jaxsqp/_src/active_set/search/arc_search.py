"""The search for an acceptable point along a direction (the paper's Step 6)."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate import release, restoration, scaling
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.search import correction
from jaxsqp._src.active_set.search.merit import objective_at
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.active_set.subproblem import gauss_newton, pivoting
from jaxsqp._src.algebra.dense import all_finite, max_abs
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import TOLERANCE_ULPS
from jaxsqp._src.options import Settings

# The share of the predicted decrease that a step must gain: the usual Armijo value.
ARMIJO = 1e-4
# A step along negative curvature must gain this share of what that curvature promises, and is not
# worth finding below this length.
ESCAPE_GAIN, SHORTEST_ESCAPE = 1e-2, 1e-6
# Corrections at one length. Rows without an interior must be met to tolerance, which takes more.
CORRECTIONS, TIGHT_CORRECTIONS = 3, 16
# A step cut this short that still cannot be corrected runs between nearly parallel rows.
NARROW_CUT = 0.3
# Interpolation shortens a rejected step by a factor between these.
STRONGEST_CUT, MILDEST_CUT = 0.1, 0.5
# Where a function is singular on a bound, as x·log x is, a step goes this share of the way there.
# Halving would take an iteration for each bit of a tiny solution.
SHORT_OF_BOUND = 0.9
# Enough for halving to pass from a unit step to rounding level, with corrections on the way.
MAX_TRIALS = 200
# A row's violation may not grow past both its own size at the start and this share of its present
# scale. Far from the rows, f can fall faster than any penalty rises.
FENCE_OF_SCALE = 1e-2


@record
class Trial:
    x: Array
    fun: Array
    rows: Array
    merit: Array
    length: Array  # t
    cut: Array  # t over its first value
    coordinates: Array  # of the step, in the working set's basis
    working: WorkingSet
    tight: Array
    narrow: Array  # the rows may leave no room for a tilt
    corrections: Array  # made at this length
    count: Array
    accepted: Array
    finished: Array


def retreat(problem: Problem, start: Point, trial: Trial) -> Array:
    """The share of a step to try next, when something at its end was not finite."""
    arrives = jnp.any(problem.is_bound & (trial.rows == 0) & (start.rows < 0))
    first = (trial.length == 1) & arrives
    return jnp.where(first, jnp.full_like(trial.length, SHORT_OF_BOUND), MILDEST_CUT)


@dataclasses.dataclass(frozen=True)
class _Search:
    problem: Problem
    settings: Settings
    state: State
    sqp: SqpStep
    bend: Array | None  # of a fit's arc

    def target(self, length: Array) -> Array:
        """The merit that a trial of this length must reach (2.9)."""
        merit, direction = self.sqp.merit, self.sqp.direction
        fraction = self.settings.options.alpha if self.settings.follows_paper else ARMIJO
        descent = fraction * length * jnp.minimum(merit.slope, 0) + merit.allowance
        # An escape must gain what neither the remaining slope nor rounding can explain.
        explained = 2 * length * jnp.abs(merit.slope) + merit.allowance
        explained += self.sqp.local.f_weight * scaling.negligible_change(self.state)
        promised = length**2 * (direction.coordinates @ direction.coordinates)
        # The slope of a release counts on the rows' leeway, so it promises nothing.
        real_gain = merit.allowance + self.sqp.local.released.least_gain
        descent = jnp.where(self.state.releasing, -real_gain, descent)
        return merit.value + jnp.where(
            direction.escaping, -ESCAPE_GAIN * promised - explained, descent
        )

    def admits(self, x: Array, rows: Array, tight: Array, stride: Array) -> Array:
        """Whether rows that must hold do (2.10), and the others stay fenced in."""
        problem, state, local = self.problem, self.state, self.sqp.local
        now, at_start = state.point.rows, state.scaling.row_scale
        inside = jnp.maximum(-local.rows.margin / 2, now)
        # Rounding at the trial grows with `stride`, the step over the size of x.
        tolerance = jnp.maximum(local.rows.tolerance, (1 + stride) * local.rows.margin)
        kept = jnp.where(tight | local.noise_rows | (now > 0), jnp.maximum(tolerance, now), inside)
        fence = jnp.maximum(at_start, FENCE_OF_SCALE * local.rows.scale)
        fence = jnp.where(
            state.restoration.active | (at_start == 0),
            jnp.inf,
            jnp.maximum(fence, local.violations),
        )
        fence = jnp.where(local.noise_rows, jnp.inf, fence)

        def when_released(_: tuple[Array, Array]) -> tuple[Array, Array]:
            """There is no penalty, so no violation may be traded for f. A flat row has no slope to
            set its tolerance by."""
            moved = state.point.abs_times(jnp.abs(x - state.point.x))
            rounding = TOLERANCE_ULPS * problem.eps * moved
            flat = problem.eps**release.FLAT_EXPONENT * state.scaling.bend * stride**2
            fence = jnp.maximum(tolerance + rounding, local.violations)
            grazing = jnp.where(tight, jnp.maximum(now, local.rows.margin + rounding), kept)
            flat_kept = jnp.where(local.released.flat, jnp.maximum(now, 0), grazing)
            return fence + jnp.where(local.released.flat, flat, 0), flat_kept

        fence, kept = run_if(state.releasing, when_released, (fence, kept))
        ceiling = jnp.where(
            problem.is_bound, 0, jnp.where(problem.is_g & state.feasible, kept, fence)
        )
        return jnp.all(jnp.where(problem.is_h, jnp.abs(rows), rows) <= ceiling)

    def place(self, step: Array, length: Array, members: Array, values: Array) -> Array:
        """x + step, within the bounds and exactly on those that the step is meant to reach."""
        problem, local = self.problem, self.sqp.local
        x = local.point.x + (step if self.bend is None else step + length**2 * self.bend)
        if not problem.bounded:
            return x
        _, on_lower, on_upper = local.point.split(members & (values == local.values))
        return problem.clip(
            jnp.where(on_lower, problem.lower, jnp.where(on_upper, problem.upper, x))
        )

    def along_arc(self, length: Array) -> Array:
        direction = self.sqp.direction
        if arc := self.sqp.arc:  # bounds are rows like any other, except to restoration
            x = self.state.point.x + length * direction.step + length**2 * arc.d_tilde
            return jnp.where(self.state.feasible, x, self.problem.clip(x))
        values = correction.shortened(self.sqp.local, direction.members, length)
        values -= self.sqp.local.released.leeway
        return self.place(length * direction.step, length, direction.members, values)

    def to_new_rows(self, length: Array) -> Array:
        """Restoration's first length, given the rows that hold now but would not."""
        local = self.sqp.local
        rows = local.point.rows + local.rows.margin
        weights = jnp.where(self.problem.is_g & (rows <= 0), local.soft_weights, 0)
        rates = local.point.times(self.sqp.direction.step)
        best = restoration.first_length(weights, rows, rates, self.sqp.merit.slope)
        return jnp.minimum(length, best)

    def halve(self, trial: Trial) -> Trial:
        return replace(
            trial, x=self.along_arc(trial.length / 2), length=trial.length / 2, cut=trial.cut / 2
        )

    def correct_or_shorten(self, trial: Trial) -> Trial:
        problem, local, direction, merit = (
            self.problem,
            self.sqp.local,
            self.sqp.direction,
            self.sqp.merit,
        )
        point, length = local.point, trial.length
        # To first order, a correction turns the objective into the Lagrangian.
        aimed = point.rows + length * (point.times(direction.step) - local.released.leeway)
        promise = objective_at(problem, local, trial.fun, trial.rows) + jnp.sum(
            direction.multipliers * (trial.rows - aimed) + merit.penalty * problem.violations(aimed)
        )
        usable = jnp.isfinite(promise) & jnp.any(trial.x != point.x)
        limit = jnp.where(
            jnp.any(trial.tight) & self.state.feasible | trial.narrow,
            TIGHT_CORRECTIONS,
            CORRECTIONS,
        )
        corrects = usable & (promise <= self.target(length)) & (trial.corrections < limit)

        bulge = promise - merit.value - length * merit.slope
        factor = jnp.clip(-length * merit.slope / (2 * bulge), STRONGEST_CUT, MILDEST_CUT)
        blind = jnp.where(jnp.isfinite(promise), MILDEST_CUT, retreat(problem, point, trial))
        factor = jnp.where(usable & (bulge > 0), factor, blind)
        # A release takes any real gain, so it need not look for the longest step that has one.
        factor = jnp.where(corrects, 1, jnp.where(self.state.releasing, STRONGEST_CUT, factor))
        length = length * factor
        narrow = trial.tight | trial.narrow
        shift = correction.shift(problem, local, trial.x - point.x, trial.rows, narrow)
        values = correction.shortened(local, direction.members, length) + jnp.where(
            corrects, shift, -length * local.released.leeway
        )
        # Parallel rows differ in their remainders by less than those are large, so the next
        # correction can settle it.
        rows = replace(
            local.rows,
            concession=jnp.maximum(local.rows.concession, jnp.where(narrow, jnp.abs(shift), 0)),
        )
        solved = pivoting.solve(trial.working, point, rows, local.size, values, length)

        # A correction longer than the step itself is outside the range of the expansion.
        straight = length * direction.step
        detour = max_abs((solved.step - straight) / local.reach)
        in_range = detour <= max_abs(straight / local.reach) + problem.eps**0.5
        viable = solved.consistent & (in_range | self.state.releasing)
        return replace(
            trial,
            x=jnp.where(
                viable, self.place(solved.step, length, solved.working.includes, values), point.x
            ),
            length=length,
            cut=trial.cut * factor,
            coordinates=solved.coordinates,
            working=solved.working,
            tight=trial.tight | solved.tight,
            narrow=trial.narrow | (corrects & ~viable & (trial.cut < NARROW_CUT)),
            corrections=jnp.where(corrects, trial.corrections + 1, 0),
        )

    def judge(self, trial: Trial) -> Trial:
        problem, local, direction = self.problem, self.sqp.local, self.sqp.direction
        fun, rows = problem.values(trial.x)
        merit = objective_at(
            problem, local, fun, rows
        ) + self.sqp.merit.penalty @ problem.violations(rows)
        stride = max_abs(direction.step / local.size)
        admitted = self.admits(trial.x, rows, trial.tight, trial.length * stride)
        acceptable = admitted & (merit <= self.target(trial.length))
        accepted = acceptable & all_finite(fun, rows) & jnp.any(trial.x != local.point.x)
        testing = direction.escaping | self.state.releasing
        shortest = jnp.where(testing, SHORTEST_ESCAPE, problem.eps / stride)
        finished = accepted | ~(trial.length > shortest) | (trial.count >= MAX_TRIALS)
        trial = replace(
            trial,
            fun=fun,
            rows=rows,
            merit=merit,
            count=trial.count + 1,
            accepted=accepted,
            finished=finished,
        )
        return run_if(
            ~finished, self.halve if self.settings.follows_paper else self.correct_or_shorten, trial
        )


def search(
    problem: Problem, settings: Settings, state: State, sqp: SqpStep, wanted: Array
) -> Trial:
    """Find a point that lowers the merit and keeps g <= 0. Does nothing unless `wanted`."""
    point, direction, bend = state.point, sqp.direction, None
    one = jnp.ones_like(point.fun)
    length = jnp.minimum(one, state.progress.radius / max_abs(direction.step / state.near_reach))
    if sqp.fit:
        heading = direction.step, direction.working
        bend, longest = gauss_newton.bend(problem, state, sqp.local, sqp.fit, *heading)
        length = jnp.minimum(length, longest)
    arc = _Search(problem, settings, state, sqp, bend)
    length = jnp.where(state.releasing, one, length)  # the sizes may be what is in doubt
    if settings.follows_paper:  # which starts from t = 1, unless that has just overshot
        length = jnp.where(state.progress.retries > 0, length, one)
    length = run_if(state.restoration.active & ~direction.escaping, arc.to_new_rows, length)
    wanted = wanted & direction.consistent
    first = Trial(
        x=jnp.where(wanted, arc.along_arc(length), point.x),
        fun=point.fun,
        rows=point.rows,
        merit=sqp.merit.value,
        length=length,
        cut=one,
        coordinates=length * direction.coordinates,
        working=direction.working,
        tight=direction.tight,
        narrow=state.releasing,
        corrections=jnp.int32(0),
        count=jnp.int32(0),
        accepted=jnp.bool_(False),
        finished=~wanted,
    )
    return loop(lambda trial: ~trial.finished, arc.judge, first)
