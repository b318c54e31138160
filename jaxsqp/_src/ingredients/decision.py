"""Whether a pass stops, searches, or changes tactics."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import run_if
from jaxsqp._src.ingredients import gauge, recovery, release, restoration, termination
from jaxsqp._src.ingredients.plan import Plan
from jaxsqp._src.ingredients.recovery import Tactic
from jaxsqp._src.ingredients.state import Progress, State
from jaxsqp._src.ingredients.termination import Assessment
from jaxsqp._src.linalg import max_abs
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import RUNNING, Status
from jaxsqp._src.stopping import Limits

# A backstop on passes at one point, above what all the remedies together can use.
MAX_RETRIES = 40
# A Hessian built with multipliers this far from the final ones cannot vouch for a minimum.
MULTIPLIER_DRIFT = 1e-3
# A KKT error within this many ulps needs no second opinion.
EXACT_ULPS = 100


def _credit_improvement(progress: Progress, error: Array) -> Progress:
    """A step too small to show in the merit is still progress if it halved the error."""
    improved = (progress.retries == 0) & (error < progress.least_error / 2)
    return replace(
        progress,
        trouble=jnp.where(improved, 0, progress.trouble),
        least_error=jnp.where(improved, error, progress.least_error),
    )


def _may_be_saddle(problem: Problem, state: State, plan: Plan) -> Array:
    """Whether a Hessian built in this pass fails to show that a stationary point is a minimum."""
    rows, multipliers = plan.local.rows, plan.direction.multipliers
    drift = max_abs((multipliers - state.multipliers) * rows.scale)
    outdated = drift > MULTIPLIER_DRIFT * max_abs(multipliers * rows.scale)
    released = jnp.any(
        state.working & ~recovery.strongly_active(problem, state, plan) & ~rows.equality
    )
    indefinite = jnp.any(plan.model.curvature < 1) | (plan.model.range_changed & released)
    return indefinite | outdated | (state.restoration.active & ~state.restoration.second_order)


def _tactic(
    problem: Problem,
    settings: Settings,
    state: State,
    plan: Plan,
    found: Assessment,
    stationary: Array,
) -> Tactic:
    progress, phase, direction = state.progress, state.restoration, plan.direction
    stuck = recovery.is_stuck(settings, state)
    infeasible = plan.local.infeasibility > 1
    ordinary = ~phase.active & ~stationary & ~direction.escaping

    may_escape = stationary & state.curvature.stale & (progress.escape == 0)
    may_escape = may_escape & (phase.active | (not settings.follows_paper))
    escapes = run_if(may_escape, lambda _: _may_be_saddle(problem, state, plan), jnp.bool_(False))
    final = stationary & ~escapes
    relaxes = (
        ordinary & ~direction.consistent & ~stuck & (progress.ambition > recovery.LEAST_AMBITION)
    )

    # The first exact Hessian knows no multipliers. It is worth building again once there are some.
    uninformed = (state.iterations == 0) & (progress.retries == 0) & jnp.all(state.multipliers == 0)
    informative = jnp.any((direction.multipliers != 0) & ~problem.is_bound)

    # A BFGS model grown from a diagonal may be far too stiff in directions that it has not seen,
    # and then its short step says nothing. It matters unless x is at a vertex or exact.
    # So may any older model, for a variable that is still small but has a slope of its own.
    unproven = (
        (~state.curvature.proven | jnp.any(found.unopposed))
        & ~state.curvature.stale
        & (not settings.follows_paper)
        & (direction.working.count < direction.step.size)
        & (found.optimality > EXACT_ULPS * problem.eps)
    )

    restored = (
        restoration.reached_goal(phase, plan.local.violations)
        | ~infeasible
        | (final & found.nearly_feasible)
    )
    ends = phase.active & (state.feasible if settings.follows_paper else restored)
    exhausted = final | recovery.is_out_of_remedies(state)
    return Tactic(
        learns=ordinary & uninformed & informative if settings.exact else stationary & unproven,
        escapes=escapes,
        releases=jnp.bool_(False),
        relaxes=relaxes,
        starts_restoration=ordinary & infeasible & ~relaxes & (stuck | ~direction.consistent),
        reweighs_restoration=phase.active & ~ends & exhausted & ~phase.plain,
        ends_restoration=ends,
    )


def _is_stationary(settings: Settings, state: State, plan: Plan, found: Assessment) -> Array:
    """Whether the current objective, f or the violation, is as low as first derivatives tell."""
    at_noise_floor = found.at_noise_floor & recovery.is_stuck(settings, state)
    # A point that is only being checked for negative curvature has already passed.
    passed = (state.progress.escape > 0) & ~state.restoration.active & ~plan.direction.escaping
    overdue = restoration.is_overdue(state, recovery.is_out_of_remedies(state))
    return found.stationary | at_noise_floor | passed | overdue


def _verdict(
    state: State, plan: Plan, found: Assessment, limits: Limits, stationary: Array, tactic: Tactic
) -> Array:
    final = stationary & ~tactic.chosen
    unrestorable = final & state.restoration.active
    gives_up = recovery.is_out_of_remedies(state) & ~tactic.chosen
    stalls = gives_up | unrestorable | (state.progress.retries > MAX_RETRIES)
    confirms = stationary & (tactic.escapes | tactic.learns)
    status = jnp.int32(RUNNING)
    for condition, verdict in (  # later entries take precedence
        (stalls, Status.STALLED),
        ((state.iterations >= limits.max_iter) & ~confirms, Status.MAX_ITER),
        (unrestorable & found.clearly_violated & (state.best.shortfall > 0), Status.INFEASIBLE),
        (termination.diverges(state, plan.local, limits.tol, stalls), Status.UNBOUNDED),
        (final & ~state.restoration.active, Status.CONVERGED),
    ):
        status = jnp.where(condition, int(verdict), status)
    return status


def _needs_release(
    settings: Settings, state: State, plan: Plan, found: Assessment, verdict: Array
) -> Array:
    """Whether a verdict rests on a linearisation or a size that is in doubt, or got x stuck."""
    direction = plan.direction
    ends = (verdict == int(Status.CONVERGED)) | (verdict == int(Status.STALLED))
    ends &= found.nearly_feasible & ~state.restoration.active & (not settings.follows_paper)

    def in_doubt(_: Array) -> Array:
        stuck = ~found.stationary | recovery.is_stuck(settings, state)
        curved = release.is_in_doubt(state, direction.working, direction.multipliers)
        return (stuck & (direction.working.count > 0)) | curved | jnp.any(found.unopposed)

    return run_if(ends, in_doubt, jnp.bool_(False))


def decide(
    problem: Problem,
    settings: Settings,
    state: State,
    plan: Plan,
    found: Assessment,
    limits: Limits,
) -> tuple[State, Tactic]:
    """The state with its status set, and what to do in place of a search if it is still running."""
    error = jnp.maximum(found.optimality, plan.local.infeasibility * limits.tol)
    state = replace(state, progress=_credit_improvement(state.progress, error))
    stationary = _is_stationary(settings, state, plan, found)
    tactic = _tactic(problem, settings, state, plan, found, stationary)
    verdict = _verdict(state, plan, found, limits, stationary, tactic)

    # The passes of a release only search, which takes an iteration that may not be left.
    tactic = replace(tactic, releases=_needs_release(settings, state, plan, found, verdict))
    tactic = jax.tree.map(lambda chosen: chosen & ~state.releasing, tactic)
    out_of_steps = state.releasing & (state.iterations >= limits.max_iter)
    status = jnp.where(tactic.releases | state.releasing, RUNNING, verdict)
    put_off = jnp.where(tactic.releases, verdict, state.release.verdict)
    return replace(
        state,
        status=jnp.where(out_of_steps, int(Status.MAX_ITER), status),
        gauge=gauge.widened(state, tactic.releases & found.unopposed),
        release=replace(state.release, verdict=put_off),
    ), tactic
