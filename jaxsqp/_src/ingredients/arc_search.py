"""The search for an acceptable point along a direction (the paper's Step 6)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.ingredients import correction, subproblem
from jaxsqp._src.ingredients.direction import Direction
from jaxsqp._src.ingredients.gauge import negligible_change
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.merit import Merit, objective_at
from jaxsqp._src.ingredients.state import State
from jaxsqp._src.ingredients.working_set import WorkingSet
from jaxsqp._src.linalg import all_finite, max_abs
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem

# The share of the predicted decrease that the default method asks for: the usual Armijo value.
ARMIJO = 1e-4
# A step along negative curvature must gain this share of what that curvature promises...
ESCAPE_GAIN = 1e-2
# ...and is not worth finding below this length.
SHORTEST_ESCAPE = 1e-6
# Corrections at one length. Rows without an interior must be met to tolerance, which takes more.
CORRECTIONS = 3
TIGHT_CORRECTIONS = 16
# Interpolation shortens a rejected step by a factor between these.
STRONGEST_CUT, MILDEST_CUT = 0.1, 0.5
# Enough for halving to pass from a unit step to rounding level, with corrections on the way.
MAX_TRIALS = 200
# A row's violation may not grow past both this multiple of its size at the start and this share
# of its present scale.
FENCE_OF_START, FENCE_OF_SCALE = 10.0, 1e-2


@record
class Trial:
    x: Array
    fun: Array
    rows: Array
    length: Array  # t
    first_length: Array
    coordinates: Array  # of the step, in the working set's basis
    working: WorkingSet
    tight: Array
    merit: Array
    corrections: Array  # made at this length
    viable: Array  # False if the subproblem that proposed x had no useful solution
    count: Array
    accepted: Array
    finished: Array


def _place(problem: Problem, local: LocalModel, members: Array, values: Array, step: Array) -> Array:
    """x + step, within the bounds and exactly on those that the step is meant to reach."""
    x = local.point.x + step
    if not problem.bounded:
        return x
    _, on_lower, on_upper = local.point.split(members & (values == local.values))
    return problem.clip(jnp.where(on_lower, problem.lower, jnp.where(on_upper, problem.upper, x)))


def _ceiling(problem: Problem, state: State, local: LocalModel, tight: Array) -> Array:
    """The highest value that each row may take at the next iterate."""
    rows = local.point.rows
    inside = jnp.maximum(-local.rows.margin / 2, rows)
    kept = jnp.where(tight | (rows > 0), jnp.maximum(local.rows.tolerance, rows), inside)
    # Far from the rows f may fall faster than any penalty rises, so violation is fenced in.
    at_start = jnp.where(state.gauge.row_scale > 0, state.gauge.row_scale, jnp.inf)
    fence = jnp.maximum(jnp.maximum(FENCE_OF_START * at_start, FENCE_OF_SCALE * local.rows.scale), local.violations)
    fence = jnp.where(state.restoration.active, jnp.inf, fence)
    return jnp.where(problem.is_bound, 0, jnp.where(problem.is_g & state.feasible, kept, fence))


def search(
    problem: Problem, settings: Settings, state: State, local: LocalModel, direction: Direction, merit: Merit, wanted: Array
) -> Trial:
    """Find a point that lowers the merit (2.9) and keeps g <= 0 (2.10). Does nothing unless `wanted`."""
    point = local.point
    follows_paper = settings.method == "luo2011"
    fraction = settings.options.alpha if follows_paper else ARMIJO
    reach = max_abs(direction.step / local.reach)
    shortest = jnp.where(direction.escaping, SHORTEST_ESCAPE, problem.eps / max_abs(direction.step / local.size))

    def target(length: Array) -> Array:
        gain = ESCAPE_GAIN * length**2 * (direction.coordinates @ direction.coordinates)
        escape = -gain - 2 * length * jnp.abs(merit.slope) - merit.allowance - local.f_weight * negligible_change(state.gauge, point)
        return merit.value + jnp.where(direction.escaping, escape, fraction * length * jnp.minimum(merit.slope, 0) + merit.allowance)

    def along_arc(length: Array) -> Array:
        step = length * direction.step + length**2 * direction.bend
        if follows_paper:  # bounds are rows like any other, except to restoration
            return jnp.where(state.feasible, point.x + step, problem.clip(point.x + step))
        return _place(problem, local, direction.members, correction.shortened(local, direction.members, length), step)

    def halve(trial: Trial) -> Trial:
        return replace(trial, length=trial.length / 2, x=along_arc(trial.length / 2))

    def correct_or_shorten(trial: Trial) -> Trial:
        length, step = trial.length, trial.x - point.x
        # To first order, a correction turns the objective into the Lagrangian.
        aimed = point.rows + length * point.times(direction.step)
        promise = (
            objective_at(problem, local, trial.fun, trial.rows)
            + direction.multipliers @ jnp.where(direction.members, trial.rows - aimed, 0)
            + merit.penalty @ problem.violations(aimed)
        )
        limit = jnp.where(jnp.any(trial.tight) & state.feasible, TIGHT_CORRECTIONS, CORRECTIONS)
        usable = trial.viable & all_finite(trial.fun, trial.rows)
        corrects = usable & (promise <= target(length)) & (trial.corrections < limit) & ~problem.is_bound.all()

        bulge = promise - merit.value - length * merit.slope
        cut = jnp.clip(-length * merit.slope / (2 * bulge), STRONGEST_CUT, MILDEST_CUT)
        length = length * jnp.where(corrects, 1, jnp.where(usable & (bulge > 0), cut, MILDEST_CUT))
        shift = jnp.where(corrects, correction.shift(problem, local, step, trial.rows, trial.tight), 0)
        values = correction.shortened(local, direction.members, length) + shift
        solved = subproblem.solve(trial.working, point, local.rows, local.size, values, length)
        # A correction longer than the step itself is outside the range of the expansion.
        detour = max_abs((solved.step - length * direction.step) / local.reach)
        viable = solved.consistent & (detour <= length * reach + problem.eps**0.5)
        x = _place(problem, local, solved.working.contains(values.size), values, solved.step)
        return replace(
            trial,
            x=jnp.where(viable, x, point.x),
            length=length,
            coordinates=solved.coordinates,
            working=solved.working,
            tight=trial.tight | solved.tight,
            corrections=jnp.where(corrects, trial.corrections + 1, 0),
            viable=viable,
        )

    def judge(trial: Trial) -> Trial:
        fun, rows = problem.values(trial.x)
        value = objective_at(problem, local, fun, rows) + merit.penalty @ problem.violations(rows)
        inside = jnp.all(jnp.where(problem.is_h, jnp.abs(rows), rows) <= _ceiling(problem, state, local, trial.tight))
        moved = jnp.any(trial.x != point.x)
        accepted = moved & inside & all_finite(fun, rows) & (value <= target(trial.length))
        finished = accepted | ~(trial.length > shortest) | (trial.count >= MAX_TRIALS)
        trial = replace(trial, fun=fun, rows=rows, merit=value, count=trial.count + 1, accepted=accepted, finished=finished)
        return run_if(~finished, halve if follows_paper else correct_or_shorten, trial)

    length = jnp.ones_like(reach) if follows_paper else jnp.minimum(1, state.progress.radius / reach)
    first = Trial(
        x=jnp.where(wanted, along_arc(length), point.x),
        fun=point.fun,
        rows=point.rows,
        length=length,
        first_length=length,
        coordinates=length * direction.coordinates,
        working=direction.working,
        tight=direction.tight,
        merit=merit.value,
        corrections=jnp.int32(0),
        viable=jnp.bool_(True),
        count=jnp.int32(0),
        accepted=jnp.bool_(False),
        finished=~wanted,
    )
    return loop(lambda trial: ~trial.finished, judge, first)
