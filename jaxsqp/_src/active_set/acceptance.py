"""Moving to an accepted point (the paper's Step 7)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import hessian_update, safeguards
from jaxsqp._src.active_set.iterate import release, restoration, scaling
from jaxsqp._src.active_set.iterate.state import Progress, State
from jaxsqp._src.active_set.search.arc_search import Trial
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.algebra.dense import largest, max_abs, pick, vecmat
from jaxsqp._src.control import run_if
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Settings

# Steps cut below this share at infeasible points mean that the linearisation is misleading. So does
# any cut of one that the radius has already held to this share squared.
CRAWL = 1e-3
# After a relaxed step, the next subproblem is asked to remove this much more of the violation.
AMBITION_GROWTH = 2.0
# The next Hessian's multipliers are at most this many times a first-order estimate.
MULTIPLIER_CAP = 10.0
# Forces this many times the slope of f mostly cancel each other.
CANCELLATION = 100


def _smallest_multipliers(sqp: SqpStep) -> Array:
    """The subproblem's multipliers; or, where they are huge only to cancel one inequality that
    is nearly parallel to the other rows, those of the working set without it."""
    local, working = sqp.local, sqp.direction.working
    multipliers, scale = sqp.direction.multipliers, local.rows.scale

    def without_strongest(by_row: Array) -> Array:
        by_slot, scales = working.gather(by_row), working.gather(scale)
        forces = jnp.where(working.gather(local.rows.equality), 0, jnp.abs(by_slot) * scales)
        strongest, slot = largest(forces)
        coupling = vecmat(pick(working.dual, slot, axis=1), working.dual)
        rest = by_slot - coupling * pick(by_slot, slot) / pick(coupling, slot)
        smaller = (strongest > 0) & (MULTIPLIER_CAP * max_abs(rest * scales) < strongest)
        return jnp.where(smaller, working.scatter(rest), by_row)

    slope = max_abs(local.point.gradient * local.size)
    return run_if(
        max_abs(multipliers * scale) > CANCELLATION * slope, without_strongest, multipliers
    )


def _restrained(sqp: SqpStep, multipliers: Array) -> Array:
    """The multipliers, scaled down if they dwarf an estimate that leaves out H·d.

    They grow with H, and H with them. Away from a solution that feedback can run away.
    """
    local, working = sqp.local, sqp.direction.working
    estimate = max_abs((working.gradient @ working.dual) * working.gather(local.rows.scale))
    limit = MULTIPLIER_CAP * jnp.maximum(estimate, max_abs(local.point.gradient * local.size))
    force = max_abs(multipliers * local.rows.scale)
    return multipliers * jnp.where(force > limit, limit / force, 1)


def _progress(state: State, sqp: SqpStep, trial: Trial) -> Progress:
    before, local = state.progress, sqp.local
    ordinary = ~state.restoration.active & ~sqp.direction.escaping
    short = (trial.cut < CRAWL) | ((trial.cut < 1) & (trial.length < CRAWL**2))
    crawls = ordinary & short & (local.infeasibility > 1)
    productive = (trial.merit < sqp.merit.value - sqp.merit.allowance) & ~crawls
    setback = jnp.where(crawls, safeguards.FAILED_SEARCH, jnp.int32(1))
    ambition = jnp.minimum(AMBITION_GROWTH * before.ambition, 1)
    # Rows that already hold to tolerance must not drag x further out.
    content = hessian_update.levels_off(state, trial) & (local.infeasibility <= 1)
    return Progress(
        radius=safeguards.RADIUS
        * jnp.maximum(max_abs((trial.x - state.point.x) / state.near_reach), 1),
        ambition=jnp.where(content, 0, jnp.where(ambition > 0, ambition, 1)),
        trouble=jnp.where(productive, 0, before.trouble + setback),
        least_error=jnp.where(productive, jnp.inf, jnp.where(crawls, 0, before.least_error)),
        escape=jnp.int32(0),
        retries=jnp.int32(0),
    )


def advance(
    problem: Problem, settings: Settings, state: State, sqp: SqpStep, trial: Trial, point: Point
) -> State:
    old, direction = state.point, sqp.direction
    multipliers = _smallest_multipliers(sqp)
    # Weights that only matched cancelling multipliers are not remembered.
    cancelled = jnp.any(multipliers != direction.multipliers)
    penalty = jnp.minimum(sqp.merit.penalty, jnp.where(cancelled, state.penalty, jnp.inf))
    # An escape's multipliers belong to its false gradient.
    weights = old.split(jnp.where(direction.escaping, state.multipliers, multipliers))[0]
    change = point.gradient - old.gradient + weights @ (point.jacobian - old.jacobian)
    progress = _progress(state, sqp, trial)
    troubled = progress.trouble >= safeguards.REBUILD_AT
    gain = jnp.where(state.restoration.second_order, restoration.FAST_GAIN, restoration.SLOW_GAIN)
    slow = trial.merit > (1 - gain.astype(trial.merit.dtype)) * sqp.merit.value
    noisy = jnp.any(state.scaling.noise > 0)  # such a row may be real at the next point
    feasible = state.feasible | problem.satisfies_g(point.rows)
    # The first point with g <= 0 replaces any earlier best, which could not keep the promise.
    shortfall = jnp.where(feasible == state.feasible, state.best.shortfall, jnp.inf)
    return replace(
        state,
        point=point,
        multipliers=jnp.where(direction.escaping, state.multipliers, _restrained(sqp, multipliers)),
        working=direction.members,
        penalty=penalty,
        feasible=feasible,
        step_size=trial.length,
        curvature=hessian_update.after_step(settings, state, sqp, trial, change, troubled),
        scaling=replace(scaling.after_step(problem, state, point, change), due=troubled | noisy),
        restoration=replace(state.restoration, second_order=slow),
        progress=progress,
        release=replace(state.release, stage=jnp.int32(release.NONE)),
        best=replace(state.best, shortfall=shortfall),
        iterations=state.iterations + 1,
    )
