"""What a pass does when it cannot step: restore feasibility, damp, retreat, or leave a saddle.

Restoration is the same iteration on half the sum of the scaled rows' squares.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose
from jaxsqp._src.interior import start
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.convergence import Assessment
from jaxsqp._src.interior.search import Result
from jaxsqp._src.interior.state import ESTIMATE, RESTORE, START, Restoration, State
from jaxsqp._src.interior.view import View

# A pass that achieves nothing counts 1, and a search that fails counts the first figure. From the
# second on, rounding is taken to be the cause, and at the third the solve gives up.
FAILED_SEARCH, STUCK_AT, GIVE_UP_AT = 3, 3, 18
# After this many steps in a row that are this short, the linearisation is misleading.
MOST_CRAWLS, CRAWL = 10, 1e-3
# g <= 0 stops being a condition on trial points if it has cut a step to this length.
BLOCKED = 1e-2
# Each failed search shortens the next step a hundredfold, from a damping too light to matter.
LEAST_DAMPING, DAMPING_GROWTH = 1e-6, 100.0
# Restoration hands back once it has cut the violation to this share, or, if it can get no further,
# to the second. Its mu starts at the third share of the largest violation's square.
RESTORED, IMPROVED, RESTORATION_MU = 0.1, 0.9, 1e-2
# Gauss–Newton is best while the violation is heading for zero. A step that gains less than this
# share suggests a positive minimum, which needs the rows' curvature.
SLOW_GAIN = 1e-2
# How far x is moved off a saddle or a singularity, how often, and the mu that it goes on with.
NUDGE, MOST_ESCAPES, ESCAPE_MU = 1e-2, 2, 1e-3


def is_stuck(state: State) -> Array:
    return state.progress.trouble >= STUCK_AT


def is_out_of_remedies(state: State) -> Array:
    return state.progress.trouble >= GIVE_UP_AT


def _restarted(
    view: View, state: State, mu: Array, of_h: Array | float, phase: Array | int
) -> State:
    """On the central path for this mu, with the troubles of the last phase forgotten."""
    iterate, zero = state.iterate, jnp.zeros_like(mu)
    duals = jnp.where(view.is_g, view.padded(mu / iterate.slacks), of_h)
    of_bounds = jnp.where(view.binding, mu / iterate.gaps, 0)
    kept = {name: getattr(state.progress, name) for name in ("retries", "guards", "escapes")}
    return replace(
        state,
        iterate=replace(iterate, duals=duals, bound_duals=of_bounds),
        phase=jnp.int32(phase),
        mu=mu,
        regularisation=replace(state.regularisation, shift=zero, damping=zero),
        progress=replace(start.fresh_progress(mu), **kept),
    )


def begin_restoration(view: View, state: State, found: Residuals, theta: Array) -> State:
    scaled = state.scaling.of_rows * found.rows
    mu = RESTORATION_MU * max_abs(scaled) * jnp.minimum(max_abs(scaled), 1)
    state = replace(
        state,
        restoration=Restoration(
            theta, jnp.minimum(max_abs(scaled), 1) ** -2, state.mu, jnp.bool_(False)
        ),
    )
    return _restarted(view, state, mu, state.scaling.of_rows * scaled, RESTORE)


def end_restoration(view: View, state: State) -> State:
    return _restarted(view, state, state.restoration.mu, 0, ESTIMATE)


def escape(view: View, state: State) -> State:
    """Start again from beside a saddle or a dead end, clear of the bounds and the rows."""
    x = start.inside(view, start.nudged(view, state, NUDGE), state.scaling.unit, NUDGE)
    slacks = jnp.maximum(state.iterate.slacks, NUDGE / state.scaling.of_rows[: view.inequalities])
    moved = replace(
        state,
        iterate=start.placed(view, replace(state.iterate, slacks=slacks), x),
        anchor=state.iterate.x,
        filter=state.filter.cleared(),
        progress=replace(state.progress, escapes=state.progress.escapes + 1, retries=jnp.int32(-1)),
        step_size=jnp.full_like(state.mu, NUDGE),
        iterations=state.iterations + 1,
    )
    mu = jnp.maximum(state.mu, ESCAPE_MU / state.objective_scale)
    of_h = jnp.where(state.restoring, state.iterate.duals, 0)
    return _restarted(view, moved, mu, of_h, jnp.where(state.restoring, state.phase, ESTIMATE))


def retreat(view: View, state: State) -> State:
    """Leave a point where something is not finite: for the last good one or, at first, aside."""
    x, tries = (state.iterate.x + state.anchor) / 2, state.progress.retries
    aside = start.nudged(view, state, NUDGE * (-0.5) ** tries.astype(x.dtype))
    x = jnp.where((state.phase == START) & (tries % 2 == 0), aside, x)
    progress = replace(state.progress, trouble=state.progress.trouble + 1)
    return replace(state, iterate=start.placed(view, state.iterate, x), progress=progress)


def after_search(state: State, result: Result, found: Residuals, judged: Assessment) -> State:
    """Take the step if there is one."""
    before, known, accepted = state.progress, state.regularisation, result.accepted
    error, squares = found.kkt_error, jnp.sum((state.scaling.of_rows * found.rows) ** 2) / 2
    gained = result.gained & ~judged.at_noise_floor  # where only a smaller error is progress
    halved = error < before.least_error / 2
    crawls = accepted & (result.length < CRAWL) & (result.theta > 0)
    unguards = result.blocked & (~accepted | (result.length < BLOCKED))
    failed = ~accepted & ~unguards
    setback = jnp.where(failed, FAILED_SEARCH, accepted.astype(jnp.int32))
    progress = replace(
        before,
        trouble=jnp.where(gained | (halved & accepted), 0, before.trouble + setback),
        crawls=jnp.where(crawls, before.crawls + 1, 0),
        least_error=jnp.where(gained | halved, error, before.least_error),
        retries=jnp.where(accepted, -1, before.retries),
        guards=before.guards & ~unguards,
        nearly_done=judged.nearly_solved,
    )
    heavier = jnp.maximum(known.damping, LEAST_DAMPING) * DAMPING_GROWTH
    lighter = jnp.where(known.damping > LEAST_DAMPING, known.damping / DAMPING_GROWTH**0.5, 0)
    return replace(
        state,
        iterate=choose(accepted, result.iterate, state.iterate),
        anchor=state.iterate.x,
        filter=choose(unguards, state.filter, result.filter),
        regularisation=replace(known, damping=jnp.where(failed, heavier, lighter)),
        progress=progress,
        restoration=replace(state.restoration, second_order=result.fall < SLOW_GAIN * squares),
        step_size=jnp.where(accepted, result.length, state.step_size),
        iterations=state.iterations + accepted.astype(jnp.int32),
    )
