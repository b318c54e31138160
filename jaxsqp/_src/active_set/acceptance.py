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


def _without_strongest(sqp: SqpStep, multipliers: Array) -> Array:
    """The multipliers of the working set less its strongest inequality, if they are far smaller.

    They are then huge only to cancel that row, which is nearly parallel to the others.
    """
    local, working = sqp.local, sqp.direction.working
    by_slot, scales = working.gather(multipliers), working.gather(local.rows.scale)
    forces = jnp.where(working.gather(local.rows.equality), 0, jnp.abs(by_slot) * scales)
    strongest, slot = largest(forces)
    coupling = vecmat(pick(working.dual, slot, axis=1), working.dual)
    rest = by_slot - coupling * pick(by_slot, slot) / pick(coupling, slot)
    smaller = (strongest > 0) & (MULTIPLIER_CAP * max_abs(rest * scales) < strongest)
    return jnp.where(smaller, working.scatter(rest), multipliers)


def _tamed(state: State, sqp: SqpStep) -> tuple[Array, Array, Array]:
    """The multipliers for the secant and for the next Hessian, and the merit's weights to keep."""
    local, working, found = sqp.local, sqp.direction.working, sqp.direction.multipliers
    slope, force = max_abs(local.point.gradient * local.size), max_abs(found * local.rows.scale)

    def tame(_: object) -> tuple[Array, Array, Array]:
        least = jnp.where(force > CANCELLATION * slope, _without_strongest(sqp, found), found)
        # Weights that only matched cancelling multipliers are not remembered.
        memory = jnp.where(jnp.any(least != found), state.penalty, jnp.inf)
        # They grow with H, and H with them. So they are held to an estimate that leaves out H·d.
        estimate = max_abs((working.gradient @ working.dual) * working.gather(local.rows.scale))
        limit, pull = (
            MULTIPLIER_CAP * jnp.maximum(estimate, slope),
            max_abs(least * local.rows.scale),
        )
        held = least * jnp.where(pull > limit, limit / pull, 1)
        return least, held, jnp.minimum(sqp.merit.penalty, memory)

    return run_if(force > MULTIPLIER_CAP * slope, tame, (found, found, sqp.merit.penalty))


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
    multipliers, restrained, penalty = _tamed(state, sqp)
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
        multipliers=jnp.where(direction.escaping, state.multipliers, restrained),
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
