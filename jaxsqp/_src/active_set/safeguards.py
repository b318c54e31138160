"""Safeguards: what a pass does in place of a step.

Passes that achieve nothing raise `trouble`, and each level calls a stronger remedy: rebuild the
Hessian, accept the noise floor, restore feasibility, damp the step, and finally give up.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate import release, restoration, scaling
from jaxsqp._src.active_set.iterate.state import Progress, Restoration, State
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, record
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.options import Settings

# A step too small to show in the merit counts 1; a search that finds no step counts this.
FAILED_SEARCH = 3
REBUILD_AT = 3
STUCK_AT = {"exact": 3, "bfgs": 4}  # BFGS first gets one pass with the rebuilt Hessian
DAMP_AT = 6
GIVE_UP_AT = 18
# Each failure from DAMP_AT on shortens the step a hundredfold, from a damping too light to matter.
LEAST_DAMPING, DAMPING_GROWTH = 1e-4, 100.0
# The first trial moves x by at most this many times its size, so that a poor model cannot throw
# it onto a distant plateau.
RADIUS = 10.0
# An inconsistent subproblem is asked to remove this much less of the violation, and again, down
# to the second figure. Then restoration takes over.
RELAXATION, LEAST_AMBITION = 0.2, 2e-3
# The force, in ulps of the largest, that holding a row at its safety margin can take.
FORCE_ULPS = 100


@record
class Safeguard:
    """What to do instead of a search. With nothing set, the pass searches."""

    learns: Array  # rebuild the Hessian, with the multipliers just found
    escapes: Array  # look for negative curvature
    releases: Array  # let the inequalities' true values, not their linearisations, stop the step
    relaxes: Array
    starts_restoration: Array
    reweighs_restoration: Array
    ends_restoration: Array
    unopposed: Array  # the variables whose sizes a release doubts

    @property
    def changes_objective(self) -> Array:
        return self.starts_restoration | self.reweighs_restoration | self.ends_restoration

    @property
    def chosen(self) -> Array:
        return self.learns | self.escapes | self.releases | self.relaxes | self.changes_objective


def fresh_progress(like: Array) -> Progress:
    none, one = jnp.int32(0), jnp.ones_like(like)
    return Progress(RADIUS * one, one, none, jnp.inf * one, escape=none, retries=none)


def is_stuck(settings: Settings, state: State) -> Array:
    """Whether even a fresh Hessian has achieved nothing."""
    return state.progress.trouble >= STUCK_AT[settings.hessian]


def is_out_of_remedies(state: State) -> Array:
    return state.progress.trouble >= GIVE_UP_AT


def strongly_active(problem: Problem, state: State, sqp: SqpStep) -> Array:
    """The rows whose multipliers are more than rounding."""
    local = sqp.local
    # Where ∇f is zero, a multiplier is only the model's resistance to the row's safety margin.
    from_slope = jnp.any(local.point.gradient != 0)
    force = jnp.where(from_slope, jnp.abs(sqp.direction.multipliers), 0) * local.rows.scale
    slope = max_abs(local.point.gradient * local.size)
    rounding = (
        FORCE_ULPS * problem.eps * jnp.maximum(jnp.max(force), local.f_weight * state.scaling.peak)
    )
    return force > jnp.maximum(problem.eps**0.5 * slope, rounding)


def _next_restoration(
    problem: Problem, state: State, sqp: SqpStep, safeguard: Safeguard
) -> Restoration:
    active = state.restoration.active & ~safeguard.ends_restoration
    current = replace(state.restoration, active=active, second_order=jnp.bool_(True))
    plain = restoration.in_plain_units(
        state, sqp.local.violations, at_minimum=~is_out_of_remedies(state)
    )
    new = restoration.begin(problem, state.point, state.near_reach, state.best.shortfall)
    return choose(
        safeguard.starts_restoration, new, choose(safeguard.reweighs_restoration, plain, current)
    )


def retry(
    problem: Problem, state: State, sqp: SqpStep, safeguard: Safeguard, radius: Array
) -> State:
    """Prepare another pass at the same point.

    `radius` limits the next step if the last was refused only for its derivatives; else it is 0.
    """
    before, curvature, direction = state.progress, state.curvature, sqp.direction
    released = safeguard.releases | state.releasing
    overshot, restarts = radius > 0, safeguard.changes_objective | released
    failed = ~(safeguard.chosen | direction.escaping | overshot)
    # A violation that is already within tolerance need not be reduced at all.
    relaxed = jnp.where(sqp.local.infeasibility > 1, RELAXATION * before.ambition, 0)
    progress = replace(
        before,
        radius=jnp.where(overshot, radius, before.radius),
        ambition=jnp.where(safeguard.relaxes, relaxed, before.ambition),
        trouble=before.trouble + jnp.where(failed, FAILED_SEARCH, overshot.astype(jnp.int32)),
        escape=before.escape + (safeguard.escapes | direction.escaping).astype(jnp.int32),
    )
    heavier = jnp.maximum(curvature.damping, LEAST_DAMPING) * DAMPING_GROWTH
    damping = jnp.where(failed & (progress.trouble >= DAMP_AT), heavier, curvature.damping)

    uninformative = direction.escaping | ~direction.consistent
    multipliers = jnp.where(uninformative, state.multipliers, direction.multipliers)
    working = jnp.where(uninformative, state.working, strongly_active(problem, state, sqp))
    heights = scaling.widened(state, safeguard.releases & safeguard.unopposed)
    edge = release.edge(problem, direction.members, direction.multipliers * sqp.local.rows.scale)
    return replace(
        state,
        multipliers=jnp.where(restarts, 0, multipliers),
        working=jnp.where(state.releasing, edge, working & ~restarts),
        penalty=jnp.where(restarts, 0, state.penalty),
        curvature=replace(
            curvature,
            damping=jnp.where(restarts | safeguard.escapes, 0, damping),
            stale=curvature.stale | ~(overshot | safeguard.relaxes),
            basis=jnp.where(safeguard.releases, sqp.model.basis, curvature.basis),
        ),
        scaling=replace(state.scaling, heights=heights, due=failed | safeguard.releases),
        restoration=_next_restoration(problem, state, sqp, safeguard),
        progress=replace(
            choose(restarts, fresh_progress(radius), progress), retries=before.retries + 1
        ),
        release=replace(state.release, stage=state.release.stage + released.astype(jnp.int32)),
    )
