"""The first iterate and the state around it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import safeguards
from jaxsqp._src.active_set.iterate import release, restoration, scaling
from jaxsqp._src.active_set.iterate.state import Curvature, State
from jaxsqp._src.algebra.dense import all_finite, irregular_vector, pick
from jaxsqp._src.control import choose, loop, record, run_if
from jaxsqp._src.model.method import WarmStart, unstarted
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Settings

# How far to move a start at which something is not finite, relative to its size. The first is
# clear of the singularity; the others are for when that leaves a narrow feasible region.
# Negative entries try the opposite side.
NUDGES = (0.0, 1e-2, -1e-2, 1e-4, -1e-4, 1e-6, -1e-6)
# A fit starts with the damping that Marquardt chose, of a metric with a unit diagonal.
FIRST_DAMPING = 1e-3


@record
class _Nudging:
    count: Array
    point: Point
    finite: Array
    had_values: Array  # at x0 itself
    was_feasible: Array  # at x0 itself


def _first_point(problem: Problem, x0: Array) -> tuple[Point, Array]:
    """x0, moved into the bounds and off any singularity, and whether everything there is finite."""
    x0 = problem.clip(x0)
    size = jnp.minimum(jnp.maximum(jnp.abs(x0), 1), problem.upper - problem.lower)
    inward = (x0 == problem.lower).astype(x0.dtype) - (x0 == problem.upper).astype(x0.dtype)
    nudges = jnp.asarray(NUDGES, x0.dtype)

    def attempt(search: _Nudging) -> _Nudging:
        count, had_values = search.count, search.had_values
        # Off the bounds, a value that is not finite is the user's to mend. A derivative that is
        # not finite, as of a norm at zero, is bad luck.
        nudge = pick(nudges, count)
        shift = jnp.where(
            inward != 0,
            inward * jnp.abs(nudge),
            jnp.where(had_values, nudge * irregular_vector(x0), 0),
        )
        x = problem.clip(x0 + shift * size)
        fun, rows = problem.values(x)
        has_values = all_finite(fun, rows)
        point = run_if(
            has_values,
            lambda _: problem.linearise(x, fun, rows),
            replace(blank, x=x, fun=fun, rows=rows),
        )
        first, feasible = count == 0, problem.satisfies_g(point.rows)
        had_values = jnp.where(first, has_values, had_values)
        was_feasible = jnp.where(first, feasible, search.was_feasible)
        finite = has_values & all_finite(point.gradient, point.jacobian)
        good = finite & (feasible | ~was_feasible)
        kept = choose(first | good | (finite & ~search.finite), point, search.point)
        return _Nudging(
            jnp.where(good, len(NUDGES), count + 1),
            kept,
            search.finite | finite,
            had_values,
            was_feasible,
        )

    unknown = jnp.full((problem.row_count + 1,), jnp.nan, x0.dtype)
    jacobian = jnp.zeros((problem.functions.row_count, x0.size), x0.dtype)
    blank = Point(x0, unknown[0], unknown[1:], jnp.zeros_like(x0), jacobian)
    count = jnp.where(jnp.all(problem.valid_bounds) & all_finite(x0), jnp.int32(0), len(NUDGES))
    no = jnp.bool_(False)
    end = loop(
        lambda search: search.count < len(NUDGES), attempt, _Nudging(count, blank, no, no, no)
    )
    return end.point, end.finite


def initial_state(problem: Problem, settings: Settings, x0: Array, warm: WarmStart | None) -> State:
    point, finite = _first_point(problem, x0)
    follows_paper = settings.follows_paper
    zero, zeros = jnp.zeros_like(point.fun), jnp.zeros_like(point.rows)

    # Zeros leave the first model to `scaling.probe`. The paper starts from the identity. So does
    # SLSQP, and a script that has many minima expects the one that this leads to.
    from_identity = follows_paper or settings.on_host
    multipliers, basis = zeros, jnp.eye(x0.size, dtype=x0.dtype) * int(from_identity)
    is_warm = jnp.bool_(False)
    if warm is not None and not warm.basis.size:
        # From the interior method, which has no model, and small multipliers for inactive rows.
        pressed = problem.is_h | (warm.multipliers > jnp.abs(point.rows))
        multipliers = jnp.where(pressed & all_finite(warm.multipliers), warm.multipliers, 0)
    elif warm is not None:
        is_warm = all_finite(warm.basis, warm.multipliers) & jnp.any(warm.basis != 0)
        multipliers = jnp.where(is_warm, warm.multipliers, 0)
        basis = jnp.where(is_warm, warm.basis, basis)

    feasible = problem.satisfies_g(point.rows)
    restoring = ~feasible & follows_paper
    phase = restoration.inactive(point)
    if follows_paper:
        reach = jnp.maximum(jnp.abs(point.x), 1)
        phase = choose(restoring, restoration.begin(problem, point, reach, zero), phase)
    curvature = Curvature(basis, zero, zero + 1, jnp.int32(0), is_warm, restoring | settings.exact)
    if problem.functions.residuals and not follows_paper:
        damping, slopes = jnp.where(is_warm, zero, FIRST_DAMPING), jnp.zeros_like(x0)
        curvature = replace(curvature, damping=damping, stale=restoring, slopes=slopes)
    best, status = unstarted(problem, point.x, point.fun, point.rows, finite)
    return State(
        point=point,
        multipliers=multipliers,
        working=multipliers != 0,
        penalty=zeros,
        feasible=feasible,
        step_size=zero,
        curvature=curvature,
        scaling=scaling.unmeasured(problem, point),
        restoration=phase,
        progress=safeguards.fresh_progress(zero),
        release=release.unused(zero),
        best=best,
        iterations=jnp.int32(0),
        status=status,
    )
