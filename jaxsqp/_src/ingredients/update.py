"""Moving to an accepted point (the paper's Step 7)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.ingredients import gauge, hessian, luo2011, recovery
from jaxsqp._src.ingredients.arc_search import Trial
from jaxsqp._src.ingredients.convexification import Convexified
from jaxsqp._src.ingredients.direction import Direction
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.merit import Merit
from jaxsqp._src.ingredients.recovery import Decision
from jaxsqp._src.ingredients.state import Curvature, Progress, State
from jaxsqp._src.linalg import max_abs
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Point, Problem

# After a step cut below this length, the next exact Hessian is damped to propose one like it.
SHORT_STEP = 0.25
# Damping fades by this factor per good step, and ends once it is this small beside the curvature.
DAMPING_DECAY, NEGLIGIBLE_DAMPING = 0.1, 1e-2
# Steps cut below this length at infeasible points mean that the linearisation is misleading.
CRAWL = 1e-3
# BFGS unlearns curvature slowly. A run this much longer than n iterations gets a fresh Hessian.
BFGS_LIFETIME = 30


def _next_damping(state: State, model: Convexified, direction: Direction, cut: Array) -> Array:
    damping = state.curvature.damping
    stiffness = (direction.coordinates @ direction.coordinates) / (model.metric @ direction.step**2)
    raised = damping + stiffness * (SHORT_STEP / cut - 1)
    faded = jnp.where(damping > NEGLIGIBLE_DAMPING * stiffness, DAMPING_DECAY * damping, 0)
    return jnp.where(state.curvature.stale & ~direction.escaping, jnp.where(cut < SHORT_STEP, raised, faded), 0)


def advance(
    problem: Problem,
    settings: Settings,
    state: State,
    local: LocalModel,
    model: Convexified,
    direction: Direction,
    merit: Merit,
    decision: Decision,
    trial: Trial,
    point: Point,
) -> State:
    old, restoring = state.point, state.restoration.active
    multipliers = jnp.where(direction.escaping, state.multipliers, direction.multipliers)
    step = point.x - old.x
    change = point.gradient - old.gradient + old.split(multipliers)[0] @ (point.jacobian - old.jacobian)

    basis = trial.working.basis
    if settings.hessian == "bfgs":
        follows_paper = settings.method == "luo2011"
        coordinates = luo2011.coordinates_of(step, basis) if follows_paper else trial.coordinates
        basis = hessian.bfgs_update(basis, coordinates, change)

    cut = trial.length / trial.first_length
    crawls = (cut < CRAWL) & (local.infeasibility > 1) & ~restoring & ~direction.escaping
    productive = (trial.merit < merit.value - merit.allowance) & ~crawls
    trouble = jnp.where(productive, 0, decision.trouble + jnp.where(crawls, recovery.FAILED_SEARCH, jnp.int32(1)))
    progress = Progress(
        radius=recovery.RADIUS * jnp.maximum(max_abs(step / local.reach), 1),
        trouble=trouble,
        least_error=jnp.where(productive, jnp.inf, jnp.where(crawls, 0, decision.least_error)),
        escape=jnp.int32(0),
        retries=jnp.int32(0),
    )
    age = jnp.where(state.curvature.stale, 0, state.curvature.age) + 1
    worn = (age > BFGS_LIFETIME + step.size) & (settings.method != "luo2011")
    stale = restoring | worn | (trouble >= recovery.REBUILD_AT) | (settings.hessian == "exact")

    feasible = state.feasible | problem.satisfies_g(point.rows)
    return replace(
        state,
        point=point,
        multipliers=multipliers,
        working=direction.members,
        penalty=merit.penalty,
        feasible=feasible,
        step_size=trial.length,
        curvature=Curvature(basis, _next_damping(state, model, direction, cut), age, stale),
        gauge=gauge.update(problem, state.gauge, point, local.size, step, change),
        progress=progress,
        # The first point with g <= 0 replaces any earlier best, which could not keep the promise.
        best=replace(state.best, shortfall=jnp.where(feasible == state.feasible, state.best.shortfall, jnp.inf)),
        iterations=state.iterations + 1,
    )
