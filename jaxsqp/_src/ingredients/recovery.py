"""What a pass does next: search, stop, or change tactics without moving.

Passes that achieve nothing raise `trouble`, and each level calls a stronger remedy: rebuild the
Hessian, accept the noise floor, restore feasibility, damp the step, and finally give up.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import choose, record
from jaxsqp._src.ingredients import restoration, termination
from jaxsqp._src.ingredients.convexification import Convexified
from jaxsqp._src.ingredients.direction import Direction
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.state import Progress, State
from jaxsqp._src.ingredients.termination import Assessment, Limits
from jaxsqp._src.linalg import max_abs
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import RUNNING, Status

# A step too small to show in the merit counts 1; a search that finds no step counts this.
FAILED_SEARCH = 3
REBUILD_AT = 3
STUCK_AT = {"exact": 3, "bfgs": 4}  # BFGS first gets one pass with the rebuilt Hessian
DAMP_AT = 6
GIVE_UP_AT = 18
# Each failure past DAMP_AT shortens the step a hundredfold, from a damping too light to matter.
LEAST_DAMPING, DAMPING_GROWTH = 1e-4, 100.0
# A backstop on passes at one point, above what all the remedies together can use.
MAX_RETRIES = 40
# The first trial moves x by at most this many times its size, so that a poor model cannot throw
# it onto a distant plateau.
RADIUS = 10.0
# An inconsistent subproblem is asked to remove this much less of the violation, and again, down
# to the second figure. Then restoration takes over.
RELAXATION, LEAST_AMBITION = 0.2, 2e-3
# A Hessian built with multipliers this far from the final ones cannot vouch for a minimum.
MULTIPLIER_DRIFT = 1e-3


@record
class Decision:
    status: Array
    searches: Array
    trouble: Array
    least_error: Array
    checks_curvature: Array
    starts_restoration: Array
    ends_restoration: Array
    reweighs: Array
    relaxes: Array


def fresh_progress(like: Array) -> Progress:
    none = jnp.int32(0)
    return Progress(jnp.full_like(like, RADIUS), jnp.ones_like(like), none, jnp.full_like(like, jnp.inf), none, none)


def strongly_active(problem: Problem, local: LocalModel, direction: Direction) -> Array:
    """The rows whose multipliers are more than rounding."""
    force = jnp.abs(direction.multipliers) * local.rows.scale
    return force > problem.eps**0.5 * jnp.maximum(max_abs(local.point.gradient * local.size), problem.eps**0.5 * jnp.max(force))


def _may_be_saddle(state: State, local: LocalModel, model: Convexified, direction: Direction, strong: Array) -> Array:
    """Whether this pass's Hessian fails to show that a stationary point is a minimum."""
    scale = local.rows.scale
    drift = max_abs((direction.multipliers - state.multipliers) * scale)
    outdated = drift > MULTIPLIER_DRIFT * max_abs(direction.multipliers * scale)
    released = jnp.any(state.working & ~strong & ~local.rows.equality)
    first_order = state.restoration.active & ~state.restoration.second_order
    return state.curvature.stale & (jnp.any(model.curvature < 1) | outdated | first_order | (model.range_changed & released))


def decide(
    problem: Problem,
    settings: Settings,
    state: State,
    local: LocalModel,
    model: Convexified,
    direction: Direction,
    assessment: Assessment,
    limits: Limits,
) -> Decision:
    progress, restoring = state.progress, state.restoration.active
    follows_paper = settings.method == "luo2011"
    error = jnp.maximum(assessment.optimality, local.infeasibility * limits.tol)
    improved = (progress.retries == 0) & (error < progress.least_error / 2)
    trouble = jnp.where(improved, 0, progress.trouble)
    stuck = trouble >= STUCK_AT[settings.hessian]

    stationary = assessment.stationary | (stuck & assessment.at_noise_floor)
    doubtful = _may_be_saddle(state, local, model, direction, strongly_active(problem, local, direction))
    checks_curvature = stationary & doubtful & (progress.escape == 0) & (restoring | (not follows_paper))
    final = stationary & ~checks_curvature

    infeasible = local.infeasibility > 1
    nearly_feasible = local.infeasibility <= limits.floor_tol / limits.tol
    blocked = ~restoring & infeasible & ~stationary & ~direction.escaping
    relaxes = ~restoring & ~direction.escaping & ~direction.consistent & ~stuck & (progress.ambition > LEAST_AMBITION)
    starts = blocked & ~relaxes & (~direction.consistent | stuck)
    restored = restoration.reached_goal(problem, state.restoration, state.point.rows) | ~infeasible | (final & nearly_feasible)
    ends = restoring & (state.feasible if follows_paper else restored)
    hopeless = restoring & ~ends & final & state.restoration.plain
    reweighs = restoring & ~ends & (final | (trouble >= GIVE_UP_AT)) & ~state.restoration.plain
    changes_tactics = checks_curvature | relaxes | starts | ends | reweighs

    status = jnp.int32(RUNNING)
    for condition, verdict in (  # later entries take precedence
        (((trouble >= GIVE_UP_AT) & ~changes_tactics) | hopeless | (progress.retries > MAX_RETRIES), Status.STALLED),
        ((state.iterations >= limits.max_iter) & ~checks_curvature, Status.MAX_ITER),
        (hopeless & ~nearly_feasible & (state.best.shortfall > 0), Status.INFEASIBLE),
        (termination.diverges(state, local, limits.tol), Status.UNBOUNDED),
        (final & ~restoring, Status.CONVERGED),
    ):
        status = jnp.where(condition, int(verdict), status)
    return Decision(
        status=status,
        searches=(status == RUNNING) & direction.consistent & ~changes_tactics,
        trouble=trouble,
        least_error=jnp.where(improved, error, progress.least_error),
        checks_curvature=checks_curvature,
        starts_restoration=starts,
        ends_restoration=ends,
        reweighs=reweighs,
        relaxes=relaxes,
    )


def retry(problem: Problem, state: State, local: LocalModel, direction: Direction, decision: Decision, radius: Array) -> State:
    """Prepare another pass at the same point. `radius` is finite if only a shorter step is needed."""
    progress, curvature = state.progress, state.curvature
    new_phase = decision.starts_restoration | decision.ends_restoration | decision.reweighs
    too_long = jnp.isfinite(radius)
    failed = ~(new_phase | decision.relaxes | decision.checks_curvature | direction.escaping | too_long)
    trouble = decision.trouble + jnp.where(failed, FAILED_SEARCH, too_long.astype(jnp.int32))
    # A violation that is already within tolerance need not be reduced at all.
    relaxation = jnp.where(local.infeasibility > 1, RELAXATION, jnp.zeros_like(radius))
    progress = Progress(
        radius=jnp.minimum(progress.radius, radius),
        ambition=progress.ambition * jnp.where(decision.relaxes, relaxation, 1),
        trouble=trouble,
        least_error=decision.least_error,
        escape=progress.escape + (decision.checks_curvature | direction.escaping).astype(jnp.int32),
        retries=progress.retries,
    )
    progress = replace(choose(new_phase, fresh_progress(radius), progress), retries=progress.retries + 1)

    heavier = jnp.maximum(curvature.damping, LEAST_DAMPING) * DAMPING_GROWTH
    damping = jnp.where(failed & (trouble >= DAMP_AT), heavier, curvature.damping)
    damping = jnp.where(new_phase | decision.checks_curvature, 0, damping)

    phase = replace(state.restoration, active=state.restoration.active & ~decision.ends_restoration, second_order=jnp.bool_(True))
    phase = choose(decision.reweighs, restoration.in_plain_units(phase, local.violations), phase)
    phase = choose(decision.starts_restoration, restoration.begin(problem, state.point, state.best.shortfall), phase)

    keeps = direction.escaping | ~direction.consistent
    multipliers = jnp.where(keeps, state.multipliers, direction.multipliers)
    working = jnp.where(keeps, state.working, strongly_active(problem, local, direction))
    return replace(
        state,
        multipliers=jnp.where(new_phase, 0, multipliers),
        working=working & ~new_phase,
        penalty=jnp.where(new_phase, 0, state.penalty),
        curvature=replace(curvature, damping=damping, stale=curvature.stale | ~(too_long | decision.relaxes)),
        gauge=replace(state.gauge, due=failed),
        restoration=phase,
        progress=progress,
    )
