"""Adapting the Hessian model to how each step turned out."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import luo2011
from jaxsqp._src.active_set.iterate import scaling
from jaxsqp._src.active_set.iterate.state import Curvature, State
from jaxsqp._src.active_set.search.arc_search import Trial
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.active_set.subproblem import hessian
from jaxsqp._src.algebra.dense import matvec
from jaxsqp._src.options import Settings

# After a step cut below this share, the next exact Hessian is damped to propose one like it. The
# second share is for fits.
SHORT_STEP, SHORT_FIT_STEP = 0.25, 0.5
# Damping fades by this factor per good step, and ends once it is this small beside the curvature.
DAMPING_DECAY, NEGLIGIBLE_DAMPING = 0.1, 1e-2
# Newton's step on a quadratic gains half the linear prediction. After one that gains more than
# this share, steps along replaced pivots grow by this factor.
TIMID_GAIN, BOLDNESS_GROWTH = 0.8, 4.0
# A step is long if it changes some variable by this share of its size.
LONG_STEP = 0.3
# A differenced Hessian costs about as much as this many iterations, and one more for every so
# many variables, or for each on the host. BFGS gets its first only after spending that much, so
# easy solves never pay.
REBUILD_COST, VARIABLES_PER_ITERATION = 2, 4
# BFGS unlearns curvature slowly, so a model this much older than n iterations is rebuilt too.
BFGS_LIFETIME = 30
# Damping that all but stops x however steeply f falls. Where f is level, 1 is enough.
RUNAWAY_DAMPING = 1e6
# A fit turns to the whole Hessian after this many steps in a row that gained less than this share
# of f, and whose curvature its model missed by this share.
MISJUDGED_STEPS, SLOW_FIT, MISJUDGED = 2, 1e-2, 0.25


def _moves_far(state: State, trial: Trial) -> Array:
    return jnp.abs(trial.x - state.point.x) > LONG_STEP * state.size


def levels_off(state: State, trial: Trial) -> Array:
    """Whether a long step of a variable that is already far out has gained nothing.

    That of a small variable shows nothing: it may have a long way to go at the same slope.
    """
    gain = jnp.abs(trial.fun - state.point.fun)
    travels = jnp.any(_moves_far(state, trial) & scaling.far_out(state))
    return travels & (gain < scaling.negligible_change(state))


def _damping(state: State, sqp: SqpStep, cut: Array, short: float) -> Array:
    damping, direction = state.curvature.damping, sqp.direction
    modelled = direction.coordinates @ direction.coordinates
    stiffness = modelled / (sqp.model.metric @ direction.step**2)
    raised = damping + stiffness * (short / cut - 1)
    faded = jnp.where(damping > NEGLIGIBLE_DAMPING * stiffness, DAMPING_DECAY * damping, 0)
    was_rebuilt = (state.curvature.stale | bool(sqp.fit)) & ~direction.escaping
    return jnp.where(was_rebuilt, jnp.where(cut < short, raised, faded), 0)


def _boldness(state: State, sqp: SqpStep, trial: Trial) -> Array:
    boldness, merit = state.curvature.boldness, sqp.merit
    timid = trial.merit - merit.value < TIMID_GAIN * merit.slope
    timid = timid & jnp.any(sqp.model.curvature < 1)
    boldness = jnp.where(timid, boldness * BOLDNESS_GROWTH, boldness / BOLDNESS_GROWTH)
    return jnp.where(trial.cut == 1, jnp.maximum(boldness, 1), 1)


def _deserves_rebuild(
    settings: Settings, state: State, sqp: SqpStep, trial: Trial, age: Array
) -> Array:
    """Whether BFGS should restart from a differenced Hessian, as it does once the rows settle."""
    n = trial.x.size
    settled = (
        (trial.length == 1)
        & ~jnp.any(_moves_far(state, trial))
        & jnp.all(sqp.direction.members == state.working)
    )
    never_rebuilt = age > state.iterations
    paid_for = age >= REBUILD_COST + (n if settings.on_host else n // VARIABLES_PER_ITERATION)
    # Short steps show that the model is wrong. The gaps between such rebuilds double.
    misleading = (trial.cut <= SHORT_STEP) & (
        age >= jnp.maximum(REBUILD_COST, state.iterations // 2)
    )
    return (settled & never_rebuilt & paid_for) | misleading | (age > BFGS_LIFETIME + n)


def _misjudged(state: State, sqp: SqpStep, trial: Trial, change: Array) -> tuple[Array, Array]:
    """How many steps in a row Gauss–Newton has misjudged, and whether to use the whole Hessian.

    Its model leaves out the curvature of large residuals, and of the rows, and then crawls.
    """
    working, curvature = trial.working, state.curvature
    damped = change + curvature.damping * sqp.model.metric * (trial.x - state.point.x)
    modelled = jnp.where(working.occupied, 0, trial.coordinates)
    miss = jnp.where(working.occupied, 0, matvec(working.basis, damped)) - modelled
    slow = (state.point.fun - trial.fun < SLOW_FIT * state.point.fun) & ~jnp.any(
        _moves_far(state, trial)
    )
    count = jnp.where(
        slow & (miss @ miss > MISJUDGED**2 * modelled @ modelled), curvature.age + 1, 0
    )
    count = jnp.where(curvature.stale, 0, count)
    return count, jnp.where(curvature.stale, slow & (trial.cut == 1), count >= MISJUDGED_STEPS)


def after_step(
    settings: Settings, state: State, sqp: SqpStep, trial: Trial, change: Array, troubled: Array
) -> Curvature:
    """The model for the next iterate, given that ∇L changed by `change` over the step."""
    step, restoring = trial.x - state.point.x, state.restoration.active
    age = jnp.where(state.curvature.stale, 0, state.curvature.age) + 1
    basis, stale = trial.working.basis, restoring | troubled | settings.exact
    cut, short = trial.cut, SHORT_STEP
    if sqp.fit:
        age, misjudged = _misjudged(state, sqp, trial, change)
        stale, cut, short = restoring | troubled | misjudged, trial.length, SHORT_FIT_STEP
        cut = jnp.where(state.curvature.stale, trial.cut, cut)
    elif settings.follows_paper and not settings.exact:
        basis = hessian.bfgs_update(basis, luo2011.coordinates_of(step, basis), change)
    elif not settings.exact:
        basis = hessian.bfgs_update(basis, trial.coordinates, change)
        stale = stale | _deserves_rebuild(settings, state, sqp, trial, age)

    # Where f has levelled off, or x has run away, x is held still so that the rows can be met and
    # the point judged.
    holding = jnp.where(
        scaling.has_run_away(state), RUNAWAY_DAMPING, levels_off(state, trial).astype(step.dtype)
    )
    holding = jnp.where(restoring, 0, holding)
    # The paper's step is set by its rows as much as by H, so damping would not shorten it.
    adapts = restoring | (not settings.follows_paper)
    damping = jnp.maximum(jnp.where(adapts, _damping(state, sqp, cut, short), 0), holding)
    proven = state.curvature.proven | state.curvature.stale
    boldness, slopes = _boldness(state, sqp, trial), sqp.fit and sqp.fit.slopes
    return Curvature(basis, damping, boldness, age, proven, stale | (holding > 0), slopes)
