"""Whether a pass stops, searches, or calls a safeguard."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import convergence, safeguards
from jaxsqp._src.active_set.convergence import Assessment
from jaxsqp._src.active_set.iterate import release, restoration
from jaxsqp._src.active_set.iterate.state import Progress, State
from jaxsqp._src.active_set.safeguards import Safeguard
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, run_if
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.options import Settings
from jaxsqp._src.status import RUNNING, Status

# A backstop on passes at one point, above what all the remedies together can use.
MAX_RETRIES = 40
# A Hessian built with multipliers this far from the final ones cannot vouch for a minimum.
MULTIPLIER_DRIFT = 1e-3
# A KKT error within this many ulps needs no second opinion. Below eps to this power, where the
# default test asks for no short step, it needs none on the step.
EXACT_ULPS, LEVEL_EXPONENT = 100, stopping.LEVEL_EXPONENT / 2


def _credit_improvement(progress: Progress, error: Array) -> Progress:
    """A step too small to show in the merit is still progress if it halved the error."""
    improved = (progress.retries == 0) & (error < progress.least_error / 2)
    return replace(
        progress,
        trouble=jnp.where(improved, 0, progress.trouble),
        least_error=jnp.where(improved, error, progress.least_error),
    )


def _may_be_saddle(problem: Problem, state: State, sqp: SqpStep) -> Array:
    """Whether a Hessian built in this pass fails to show that a stationary point is a minimum."""
    rows, multipliers = sqp.local.rows, sqp.direction.multipliers
    drift = max_abs((multipliers - state.multipliers) * rows.scale)
    outdated = drift > MULTIPLIER_DRIFT * max_abs(multipliers * rows.scale)
    released = jnp.any(
        state.working & ~safeguards.strongly_active(problem, state, sqp) & ~rows.equality
    )
    indefinite = jnp.any(sqp.model.curvature < 1) | (sqp.model.range_changed & released)
    return indefinite | outdated | (state.restoration.active & ~state.restoration.second_order)


def _safeguard(
    problem: Problem,
    settings: Settings,
    state: State,
    sqp: SqpStep,
    found: Assessment,
    stationary: Array,
) -> Safeguard:
    progress, phase, direction = state.progress, state.restoration, sqp.direction
    stuck = safeguards.is_stuck(settings, state)
    infeasible = sqp.local.infeasibility > 1
    ordinary = ~phase.active & ~stationary & ~direction.escaping

    may_escape = stationary & state.curvature.stale & (progress.escape == 0)
    may_escape = may_escape & (phase.active | (not settings.follows_paper))
    escapes = run_if(may_escape, lambda _: _may_be_saddle(problem, state, sqp), jnp.bool_(False))
    final = stationary & ~escapes
    relaxes = (
        ordinary & ~direction.consistent & ~stuck & (progress.ambition > safeguards.LEAST_AMBITION)
    )

    # The first exact Hessian knows no multipliers. It is worth building again once there are some.
    uninformed = (state.iterations == 0) & (progress.retries == 0) & jnp.all(state.multipliers == 0)
    informative = jnp.any((direction.multipliers != 0) & ~problem.is_bound)

    # A BFGS model grown from a diagonal may be far too stiff in directions that it has not seen,
    # and then its short step says nothing. It matters unless x is at a vertex or exact.
    # So may any older model, for a variable that is still small but has a slope of its own.
    rests_on_step = found.optimality > problem.eps**LEVEL_EXPONENT
    unproven = (
        ((~state.curvature.proven & rests_on_step) | jnp.any(found.unopposed))
        & ~state.curvature.stale
        & (not settings.follows_paper)
        & (direction.working.count < direction.step.size)
        & (found.optimality > EXACT_ULPS * problem.eps)
    )

    if sqp.fit:  # whose model is blind to a saddle, which equal or idle parameters often are
        unproven = (~sqp.fit.full_rank | settings.exact) & ~state.curvature.stale
    informs = settings.exact and not sqp.fit

    restored = (
        restoration.reached_goal(phase, sqp.local.violations)
        | ~infeasible
        | (final & found.nearly_feasible)
    )
    ends = phase.active & (state.feasible if settings.follows_paper else restored)
    exhausted = final | safeguards.is_out_of_remedies(state)
    return Safeguard(
        learns=ordinary & uninformed & informative if informs else stationary & unproven,
        escapes=escapes,
        releases=jnp.bool_(False),
        unopposed=found.unopposed,
        relaxes=relaxes,
        starts_restoration=ordinary & infeasible & ~relaxes & (stuck | ~direction.consistent),
        reweighs_restoration=phase.active & ~ends & exhausted & ~phase.plain,
        ends_restoration=ends,
    )


def _is_stationary(settings: Settings, state: State, sqp: SqpStep, found: Assessment) -> Array:
    """Whether the current objective, f or the violation, is as low as first derivatives tell."""
    at_noise_floor = found.at_noise_floor & safeguards.is_stuck(settings, state)
    # A point that is only being checked for negative curvature has already passed.
    passed = (state.progress.escape > 0) & ~state.restoration.active & ~sqp.direction.escaping
    overdue = restoration.is_overdue(state, safeguards.is_out_of_remedies(state))
    return found.stationary | at_noise_floor | passed | overdue


def _verdict(
    state: State,
    sqp: SqpStep,
    found: Assessment,
    limits: Limits,
    stationary: Array,
    safeguard: Safeguard,
) -> Array:
    final = stationary & ~safeguard.chosen
    unrestorable = final & state.restoration.active
    gives_up = safeguards.is_out_of_remedies(state) & ~safeguard.chosen
    stalls = gives_up | unrestorable | (state.progress.retries > MAX_RETRIES)
    confirms = stationary & (safeguard.escapes | safeguard.learns)
    status = jnp.int32(RUNNING)
    for condition, verdict in (  # later entries take precedence
        (stalls, Status.STALLED),
        ((state.iterations >= limits.max_iter) & ~confirms, Status.MAX_ITER),
        (unrestorable & found.clearly_violated & (state.best.shortfall > 0), Status.INFEASIBLE),
        (convergence.diverges(state, sqp.local, limits.tol, stalls), Status.UNBOUNDED),
        (final & ~state.restoration.active, Status.CONVERGED),
    ):
        status = jnp.where(condition, int(verdict), status)
    return status


def _needs_release(
    settings: Settings, state: State, sqp: SqpStep, found: Assessment, verdict: Array
) -> Array:
    """Whether a verdict rests on a linearisation or a size that is in doubt, or got x stuck."""
    direction = sqp.direction
    ends = (verdict == int(Status.CONVERGED)) | (verdict == int(Status.STALLED))
    ends &= found.nearly_feasible & ~state.restoration.active & (not settings.follows_paper)
    ends &= state.release.returns < release.MOST_RETURNS

    def in_doubt(_: Array) -> Array:
        stuck = ~found.stationary | safeguards.is_stuck(settings, state)
        curved = release.is_in_doubt(state, direction.working, direction.multipliers)
        return (stuck & (direction.working.count > 0)) | curved | jnp.any(found.unopposed)

    return run_if(ends, in_doubt, jnp.bool_(False))


def decide(
    problem: Problem,
    settings: Settings,
    state: State,
    sqp: SqpStep,
    found: Assessment,
    limits: Limits,
) -> tuple[State, Safeguard]:
    """The state with its status set, and what to do in place of a search if it is still running."""
    error = jnp.maximum(found.optimality, sqp.local.infeasibility * limits.tol)
    state = replace(state, progress=_credit_improvement(state.progress, error))
    stationary = _is_stationary(settings, state, sqp, found)
    safeguard = _safeguard(problem, settings, state, sqp, found, stationary)
    verdict = _verdict(state, sqp, found, limits, stationary, safeguard)

    # The passes of a release only search, which takes an iteration that may not be left.
    safeguard = replace(safeguard, releases=_needs_release(settings, state, sqp, found, verdict))
    safeguard = jax.tree.map(lambda chosen: chosen & ~state.releasing, safeguard)
    out_of_steps = state.releasing & (state.iterations >= limits.max_iter)
    status = jnp.where(safeguard.releases | state.releasing, RUNNING, verdict)
    return replace(
        state,
        status=jnp.where(out_of_steps, int(Status.MAX_ITER), status),
        release=choose(safeguard.releases, release.put_off(state, verdict), state.release),
    ), safeguard
