"""The filter line search, with its second-order correction (Wächter and Biegler, 2006).

A trial must lower the violation θ or the barrier objective φ, and not be barred by the filter.
Restoration's problem has no rows that must hold, so for it this is an Armijo search.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import put
from jaxsqp._src.control import choose, loop, record, run_if
from jaxsqp._src.interior import barrier, newton
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import FILTER_SIZE, Filter, Iterate, State
from jaxsqp._src.interior.view import View

# The paper's constants: the least gains in θ and φ, the Armijo share, the powers that decide which
# of the two a step is for, and the θ that are small and too large, over the reference.
THETA_GAIN, PHI_GAIN, ARMIJO = 1e-5, 1e-8, 1e-8
SLOPE_POWER, THETA_POWER, SMALL_THETA, LARGE_THETA = 2.3, 1.1, 1e-4, 1e4
# A step goes at least this share of the way to a bound; at most this many corrections, each of
# which must cut θ to this share; and a multiplier stays within this factor of mu over its gap.
TO_BOUNDARY, CORRECTIONS, CORRECTION_GAIN, CENTRALITY = 0.99, 4, 0.99, 1e10
# Halving this many times leaves a step that would gain nothing.
MOST_HALVINGS = 25
# Rounding in φ, in ulps of its terms.
PHI_ULPS = 10
# A gap is read from x again if it is more than this many ulps of it.
GAP_ULPS = 1e3


@record
class Merits:
    theta: Array
    phi: Array


@record
class Trial:
    solution: Array  # of the subproblem, perhaps corrected
    length: Array
    change: Array  # of the rows' residuals, for which it was corrected
    slacks: Array
    merits: Merits
    corrections: Array
    halvings: Array
    left_g: Array  # some trial was refused only for that
    accepted: Array
    finished: Array


@record
class Result:
    iterate: Iterate
    filter: Filter
    length: Array
    accepted: Array
    gained: Array  # more than rounding
    fall: Array  # of φ
    blocked: Array  # by g <= 0
    theta: Array  # before the step


def violation(state: State, local: Local, residual: Array) -> Array:
    """θ, which leaves out rounding."""
    return jnp.sum(state.scaling.of_rows * jnp.maximum(jnp.abs(residual) - local.margin, 0))


def _longest(state: State, *pairs: tuple[Array, Array]) -> Array:
    """The longest step, up to 1, that keeps these values positive."""
    falls = [jnp.max(jnp.where(change < 0, -change / at, 0), initial=0) for at, change in pairs]
    rest = jnp.minimum(1 - TO_BOUNDARY, state.objective_scale * state.mu)
    share = 1 - jnp.maximum(rest, GAP_ULPS * jnp.finfo(rest.dtype).eps)
    return share / jnp.maximum(jnp.maximum(*falls), share)


def _primal_length(state: State, step: Iterate) -> Array:
    return _longest(state, (state.iterate.slacks, step.slacks), (state.iterate.gaps, step.gaps))


def _primal_move(view: View, here: Iterate, step: Iterate, length: Array) -> Iterate:
    x = view.clip(here.x + length * step.x)
    gaps, resolved = view.gaps(x), GAP_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(x)
    gaps = jnp.where(gaps > resolved, gaps, here.gaps + length * step.gaps)
    return replace(here, x=x, slacks=here.slacks + length * step.slacks, gaps=gaps)


def _move(view: View, state: State, trial: Trial) -> Iterate:
    """The multipliers of inequalities take a step of their own."""
    here, m, mu = state.iterate, view.inequalities, state.mu
    step, length = newton.expanded(view, state, trial.solution), trial.length
    there = replace(_primal_move(view, here, step, length), slacks=trial.slacks)
    own = _longest(state, (here.duals[:m], step.duals[:m]), (here.bound_duals, step.bound_duals))

    def central(duals: Array, gaps: Array) -> Array:
        return jnp.clip(duals, mu / gaps / CENTRALITY, mu / gaps * CENTRALITY)

    of_g = central(here.duals[:m] + own * step.duals[:m], there.slacks)
    of_bounds = central(here.bound_duals + own * step.bound_duals, there.gaps)
    duals = jnp.concatenate([of_g, here.duals[m:] + length * step.duals[m:]])
    return replace(there, duals=duals, bound_duals=jnp.where(view.binding, of_bounds, 0))


def objective_slope(
    view: View, state: State, local: Local, found: Residuals, step: Iterate
) -> Array:
    """The change of φ that the step predicts."""
    iterate = state.iterate
    of_slacks = (barrier.slack_pull(view, state) - 1 / iterate.slacks) @ step.slacks
    of_barrier = barrier.slope(view, state) @ step.x + of_slacks
    of_violation = found.rows @ (iterate.duals + step.duals - state.scaling.of_rows**2 * found.rows)
    of_objective = jnp.where(state.restoring, of_violation, local.point.gradient @ step.x)
    return of_objective + state.mu * of_barrier


def rounding(view: View, state: State, local: Local) -> Array:
    """Of the objective. Rows that are off by their rounding move it by their multipliers."""
    point = local.point
    own = (
        PHI_ULPS
        * view.problem.eps
        * (jnp.abs(point.fun) + jnp.abs(point.gradient) @ jnp.abs(point.x))
    )
    return jnp.where(state.restoring, 0, own) + jnp.abs(state.iterate.duals) @ local.margin


def search(
    view: View, state: State, local: Local, found: Residuals, system: Newton, wanted: Array
) -> Result:
    here, point, scale, m = state.iterate, local.point, state.objective_scale, view.inequalities

    def merits(iterate: Iterate, fun: Array, residual: Array) -> Merits:
        squares = jnp.sum((state.scaling.of_rows * residual) ** 2) / 2
        phi = jnp.where(state.restoring, squares, fun)
        phi += state.mu * barrier.value(view, state, iterate)
        return Merits(jnp.where(state.restoring, 0, violation(state, local, residual)), scale * phi)

    now, plain = merits(here, point.fun, found.rows), newton.expanded(view, state, system.solution)
    slope, longest = (
        scale * objective_slope(view, state, local, found, plain),
        _primal_length(state, plain),
    )
    noise = scale * rounding(view, state, local) + PHI_ULPS * view.problem.eps * jnp.abs(now.phi)
    entries, reference = state.filter.entries, state.filter.reference
    guarded = state.progress.guards & jnp.all(point.rows[:m] <= 0) & ~state.restoring
    ceiling = jnp.where(guarded, jnp.maximum(-local.margin[:m] / 2, point.rows[:m]), jnp.inf)

    def is_for_phi(halvings: Array) -> Array:
        promise = longest * 0.5**halvings * jnp.abs(slope) ** SLOPE_POWER
        matters = (slope < 0) & (promise > now.theta**THETA_POWER)
        return (matters & (now.theta <= SMALL_THETA * reference)) | state.restoring

    def is_acceptable(new: Merits, halvings: Array) -> Array:
        phi = new.phi - noise
        armijo = phi <= now.phi + ARMIJO * longest * 0.5**halvings * slope
        either = (new.theta < (1 - THETA_GAIN) * now.theta) | (
            phi <= now.phi - PHI_GAIN * now.theta
        )
        unbarred = jnp.all((new.theta < entries[:, 0]) | (phi < entries[:, 1])) | state.restoring
        bounded = (new.theta <= LARGE_THETA * reference) & jnp.isfinite(new.phi)
        return jnp.where(is_for_phi(halvings), armijo, either) & unbarred & bounded

    def judge(trial: Trial) -> Trial:
        there = _primal_move(view, here, newton.expanded(view, state, trial.solution), trial.length)
        fun, rows = view.call(view.problem.values, there.x)
        rows = local.quieted(view, rows)
        residual = local.residual(view, rows, there.slacks)
        # A slack that is less than its row's room would be a violation of nothing.
        there = replace(there, slacks=there.slacks + jnp.maximum(-residual[:m], 0))
        new = merits(there, fun, jnp.where(view.is_g, jnp.maximum(residual, 0), residual))
        keeps_g = jnp.all(rows[:m] <= ceiling)
        acceptable = is_acceptable(new, trial.halvings)
        accepted = acceptable & keeps_g
        helps = jnp.where(
            trial.corrections == 0,
            (new.theta >= now.theta) | ~keeps_g,
            new.theta < CORRECTION_GAIN * trial.merits.theta,
        )
        corrects = helps & (trial.halvings == 0) & (trial.corrections < CORRECTIONS)
        corrects &= ~accepted & (new.theta > 0) & jnp.isfinite(new.theta)
        judged = replace(
            trial, slacks=there.slacks, merits=new, accepted=accepted, finished=accepted
        )
        judged = replace(judged, left_g=trial.left_g | (acceptable & ~keeps_g))
        halvings = trial.halvings + 1
        shorter = replace(
            judged,
            solution=system.solution,
            length=longest * 0.5**halvings,
            halvings=halvings,
            finished=halvings > MOST_HALVINGS,
        )

        def correct(_: Trial) -> Trial:
            change = trial.length * (found.rows + trial.change) + residual - found.rows
            solution = system.corrected(view, change)
            length = _primal_length(state, newton.expanded(view, state, solution))
            count = trial.corrections + 1
            return replace(
                judged, solution=solution, length=length, change=change, corrections=count
            )

        return run_if(corrects, correct, choose(accepted, judged, shorter))

    none, no = jnp.zeros_like(longest), jnp.bool_(False)
    first = Trial(
        system.solution,
        longest,
        jnp.zeros_like(found.rows),
        here.slacks,
        now,
        none,
        none,
        no,
        no,
        ~wanted,
    )
    end = loop(lambda trial: ~trial.finished, judge, first)

    entry = jnp.stack([(1 - THETA_GAIN) * now.theta, now.phi - PHI_GAIN * now.theta])
    count, bars = state.filter.count, ~(end.accepted & is_for_phi(end.halvings)) & ~state.restoring
    larger = Filter(put(entries, count % FILTER_SIZE, entry), count + 1, reference)
    gained = (end.merits.phi < now.phi - noise) | (end.merits.theta < CORRECTION_GAIN * now.theta)
    return Result(
        iterate=_move(view, state, end),
        filter=choose(bars & wanted & (now.theta > 0), larger, state.filter),
        length=end.length,
        accepted=end.accepted,
        gained=end.accepted & gained,
        fall=jnp.where(end.accepted, now.phi - end.merits.phi, 0),
        blocked=end.left_g,
        theta=violation(state, local, found.rows),
    )
