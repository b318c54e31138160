"""Moving to an accepted point (the paper's Step 7)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.ingredients import gauge, hessian, luo2011, recovery, restoration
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
# A step is long if it changes some variable by this share of its size.
DRIFT = 0.1
# Newton's step on a quadratic gains half the linear prediction. After one that gains more than this
# share, steps along replaced pivots grow by this factor.
TIMID_GAIN, BOLDNESS_GROWTH = 0.8, 4.0
# After a relaxed step, the next subproblem is asked for this much more.
AMBITION_GROWTH = 2.0


def _next_damping(state: State, model: Convexified, direction: Direction, cut: Array) -> Array:
    damping = state.curvature.damping
    stiffness = (direction.coordinates @ direction.coordinates) / (model.metric @ direction.step**2)
    raised = damping + stiffness * (SHORT_STEP / cut - 1)
    faded = jnp.where(damping > NEGLIGIBLE_DAMPING * stiffness, DAMPING_DECAY * damping, 0)
    return jnp.where(state.curvature.stale & ~direction.escaping, jnp.where(cut < SHORT_STEP, raised, faded), 0)


MULTIPLIER_CAP = 10.0


def _restraint(local: LocalModel, direction: Direction) -> Array:
    """A factor that keeps the next Hessian's multipliers near a first-order estimate's size.

    The subproblem's multipliers grow with H, and H with them; away from a solution that feedback
    can run away. The estimate that leaves out H·d does not take part in it.
    """
    working, scale = direction.working, local.rows.scale
    estimate = max_abs((working.gradient @ working.dual) * working.gather(scale))
    limit = MULTIPLIER_CAP * jnp.maximum(estimate, max_abs(local.point.gradient * local.size))
    force = max_abs(direction.multipliers * scale)
    return jnp.where((force > limit) & ~direction.escaping, limit / force, 1)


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
        ambition=jnp.where(state.progress.ambition > 0, jnp.minimum(AMBITION_GROWTH * state.progress.ambition, 1), 1),
        trouble=trouble,
        least_error=jnp.where(productive, jnp.inf, jnp.where(crawls, 0, decision.least_error)),
        escape=jnp.int32(0),
        retries=jnp.int32(0),
    )
    age = jnp.where(state.curvature.stale, 0, state.curvature.age) + 1
    worn = (age > BFGS_LIFETIME + step.size) & (settings.method != "luo2011")
    stale = restoring | worn | (trouble >= recovery.REBUILD_AT) | (settings.hessian == "exact")

    damping = _next_damping(state, model, direction, cut)
    # A full step that gains nearly all that a linear model predicts was shorter than it needed to be.
    timid = (cut == 1) & (trial.merit - merit.value < TIMID_GAIN * merit.slope) & jnp.any(model.curvature < 1)
    boldness = jnp.where(timid, BOLDNESS_GROWTH * state.curvature.boldness, jnp.where(cut == 1, jnp.maximum(state.curvature.boldness / BOLDNESS_GROWTH, 1), 1))
    # Long steps that gain nothing: hold x still, so that the rows can be met and the point judged.
    drifts = (jnp.abs(point.fun - old.fun) < gauge.negligible_change(state.gauge, point)) & (max_abs(step / local.size) > DRIFT) & ~restoring
    damping, stale = jnp.where(drifts, jnp.maximum(damping, 1), damping), stale | drifts

    feasible = state.feasible | problem.satisfies_g(point.rows)
    return replace(
        state,
        point=point,
        multipliers=multipliers * _restraint(local, direction),
        working=direction.members,
        penalty=merit.penalty,
        feasible=feasible,
        step_size=trial.length,
        curvature=Curvature(basis, damping, boldness, age, stale),
        gauge=replace(gauge.update(problem, state.gauge, point, local.size, step, change), due=trouble >= recovery.REBUILD_AT),
        restoration=replace(state.restoration, second_order=trial.merit > (1 - restoration.SLOW_GAIN) * merit.value),
        progress=progress,
        # The first point with g <= 0 replaces any earlier best, which could not keep the promise.
        best=replace(state.best, shortfall=jnp.where(feasible == state.feasible, state.best.shortfall, jnp.inf)),
        iterations=state.iterations + 1,
    )
