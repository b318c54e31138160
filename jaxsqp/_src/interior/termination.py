"""Whether a pass stops, and what it does if not."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, record
from jaxsqp._src.interior import safeguards
from jaxsqp._src.interior.convergence import Assessment
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import START, State
from jaxsqp._src.interior.view import View
from jaxsqp._src.model import stopping
from jaxsqp._src.model.method import Report
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.status import RUNNING, Status

# A backstop on passes at one point, above what all the remedies together can use.
MAX_RETRIES = 40


@record
class Decision:
    status: Array
    passed: Array  # the current point
    escapes: Array
    ends_restoration: Array


def _is_lower(state: State, found: Assessment) -> Array:
    return (found.report.shortfall == 0) & (found.report.fun < state.best.fun - found.allowed_gap)


def decide(
    view: View,
    state: State,
    local: Local,
    system: Newton,
    found: Assessment,
    theta: Array,
    limits: Limits,
) -> Decision:
    stuck, spent = safeguards.is_stuck(state), safeguards.is_out_of_remedies(state)
    solved = (found.solved | (found.at_noise_floor & stuck)) & found.patterns_hold
    exhausted = found.exhausted | (found.nearly_exhausted & stuck)
    share = jnp.where(exhausted | spent, safeguards.IMPROVED, safeguards.RESTORED)
    ends = state.restoring & (theta <= share * state.restoration.violation) & local.finite
    escapes = (solved | (exhausted & ~ends)) & system.curves_down
    escapes |= spent & ~solved & ~state.restoring & ~state.estimating
    escapes &= state.progress.escapes < safeguards.MOST_ESCAPES
    escapes &= (state.iterations < limits.max_iter) & ~state.vouched

    unrestorable = exhausted & ~ends & ~escapes
    stalls = (
        (spent & ~ends & ~(escapes & local.finite))
        | unrestorable
        | (state.progress.retries > MAX_RETRIES)
    )
    point, scale = local.point, state.scaling.x_scale
    rows_hold = jnp.all(found.report.violations[: view.count] <= limits.tol * local.row_scale)
    away = stopping.has_run_away(point.x, point.fun, scale, view.far)
    away |= stalls & stopping.is_lost_in_rounding(point.x, scale)
    status = jnp.int32(RUNNING)
    for condition, verdict in (  # later entries take precedence
        (stalls | ~found.patterns_hold, Status.STALLED),
        ((state.iterations >= limits.max_iter) & ~state.estimating & local.finite, Status.MAX_ITER),
        (stalls & (state.phase == START), Status.NON_FINITE),
        (unrestorable & found.clearly_violated & (state.best.shortfall > 0), Status.INFEASIBLE),
        (away & rows_hold & local.finite, Status.UNBOUNDED),
        (solved & ~escapes & local.finite, Status.CONVERGED),
    ):
        status = jnp.where(condition, int(verdict), status)
    # A check for a saddle that finds nothing lower leaves the verdict that it put off.
    stands = state.vouched & ~_is_lower(state, found) & ((status != RUNNING) | stuck)
    status = jnp.where(stands, int(Status.CONVERGED), status)
    passed = solved & local.finite & ~stands
    return Decision(status, passed, escapes & local.finite, ends)


def keep_better(
    view: View, state: State, local: Local, found: Assessment, decision: Decision
) -> tuple[State, Report]:
    """The state with its status and best point, and the point to show for this iterate.

    Less violation wins, and then lower f. Once g <= 0 has held, no point without it is shown.
    """
    best, holds = state.best, view.problem.satisfies_g(local.point.rows) & local.finite
    current, state = found.report, replace(state, status=decision.status)
    conclusive = decision.passed | (state.status == int(Status.UNBOUNDED))
    admissible = holds | (~state.feasible & local.finite) | conclusive
    # The start, as it was given, was judged before there was a tolerance.
    is_start = (state.iterations == 0) & (best.shortfall <= max_abs(current.violations))
    shortfall = jnp.where(is_start, jnp.minimum(best.shortfall, current.shortfall), best.shortfall)
    no_worse = (current.shortfall < shortfall) | (
        (current.shortfall == shortfall) & (current.fun <= best.fun)
    )
    no_worse = jnp.where(state.vouched, _is_lower(state, found), no_worse)
    replaces = admissible & (no_worse | conclusive | (holds & ~state.feasible & ~state.vouched))
    optimality = jnp.where(jnp.isnan(best.optimality) & local.finite, 1, best.optimality)
    best = choose(replaces, current, replace(best, shortfall=shortfall, optimality=optimality))
    vouched = jnp.where(replaces, decision.passed, state.vouched)
    state = replace(state, best=best, vouched=vouched, feasible=state.feasible | holds)
    return state, choose(admissible, current, best)
