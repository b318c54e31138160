"""The filter line search, with its second-order correction (Wächter and Biegler, 2006).

A trial must lower the violation θ or the barrier objective φ, and not be barred by the filter.
Restoration's problem has no constraints that must hold, so for it this is an Armijo search.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import put
from jaxsqp._src.control import choose, record, run_if
from jaxsqp._src.driver.contract import Trial
from jaxsqp._src.interior import barrier, certificate, newton
from jaxsqp._src.interior.barrier import ROUNDING_ULPS, Residuals
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import Filter, Iterate
from jaxsqp._src.interior.view import View
from jaxsqp._src.model.problem import Values

# The constants of the paper, with its names. The least share of θ that a step must gain (γ_θ):
THETA_GAIN = 1e-5
# The least gain in φ, as a share of θ (γ_φ) or of the predicted gain (η_φ).
PHI_GAIN = 1e-8
# The power of the slope in the switching condition (s_φ).
SLOPE_POWER = 2.3
# That of θ (s_θ).
THETA_POWER = 1.1
# θ is small this many times below its reference (θ_min), and too large as far above it (θ_max).
THETA_RANGE = 1e4
# A step goes at least this share of the way to a bound (τ_min). A correction must cut θ to this
# share (κ_soc).
NEARLY_ALL = 0.99
# The most corrections (p_max).
CORRECTIONS = 4
# A multiplier stays within this factor of mu over its gap (κ_Σ).
CENTRALITY = 1e10
# Halving this many times leaves a step that would gain nothing.
MOST_HALVINGS = 25
# Among curved constraints, a step is at most this many times the reach, as a root mean square.
LONGEST_STEP = 2.0


@record
class Merits:
    theta: Array
    phi: Array


@record
class Line:
    """What all the trials of a search share."""

    now: Merits
    slope: Array  # of φ along the step
    longest: Array
    noise: Array  # of φ


@record
class Search:
    solution: Array  # of the subproblem, perhaps corrected
    change: Array  # of the constraints' residuals, for which it was corrected
    slacks: Array
    merits: Merits
    corrections: Array
    halvings: Array
    left_g: Array  # some trial was refused only for that


def _longest(view: View, *pairs: tuple[Array, Array]) -> Array:
    """The longest step, up to 1, that keeps these values positive."""
    falls = [jnp.max(jnp.where(change < 0, -change / at, 0), initial=0) for at, change in pairs]
    rest = jnp.minimum(1 - NEARLY_ALL, view.objective_scale * view.own.mu)
    share = 1 - jnp.maximum(rest, ROUNDING_ULPS * jnp.finfo(rest.dtype).eps)
    return share / jnp.maximum(jnp.maximum(*falls), share)


def _primal_length(view: View, step: Iterate) -> Array:
    here = view.own.iterate
    length = _longest(view, (here.slacks, step.slacks), (here.gaps, step.gaps))
    # Where the model is flat, the filter would let x jump to wherever a curved constraint holds.
    stride = step.x / jnp.maximum(view.local.reach, view.own.scaling.of_x)
    stride = jnp.sqrt(jnp.mean(stride**2))
    is_curved = jnp.any(view.state.scales.bend > 0)
    length = jnp.minimum(length, jnp.where(is_curved, LONGEST_STEP / stride, 1))
    return jnp.minimum(length, view.state.progress.longest)


def _x_at(view: View, solution: Array, length: Array) -> Array:
    x = view.own.iterate.x + length * (solution[: view.problem.n] + view.pinning_step)
    return view.problem.clip(jnp.where(view.own.pinned & (length == 1), view.nearest_bounds, x))


def _primal_move(view: View, trial: Trial, step: Iterate) -> Iterate:
    here, x, length = view.own.iterate, trial.x, trial.length
    gaps, resolved = view.gaps(x), ROUNDING_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(x)
    gaps = jnp.where(gaps > resolved[None], gaps, here.gaps + length * step.gaps)
    slacks, duals = here.slacks + length * step.slacks, here.duals + length * step.duals
    return replace(here, x=x, slacks=slacks, duals=duals, gaps=gaps)


def moved(view: View, trial: Trial) -> Iterate:
    """The iterate at this trial. The multipliers of inequalities take a step of their own."""
    here, m, mu = view.own.iterate, view.m, view.own.mu
    step = newton.expanded(view, trial.own.solution)
    there = replace(_primal_move(view, trial, step), slacks=trial.own.slacks)
    own = _longest(view, (here.duals[:m], step.duals[:m]), (here.bound_duals, step.bound_duals))

    def central(duals: Array, gaps: Array) -> Array:
        return jnp.clip(duals, mu / gaps / CENTRALITY, mu / gaps * CENTRALITY)

    of_g = central(here.duals[:m] + own * step.duals[:m], there.slacks)
    of_bounds = central(here.bound_duals + own * step.bound_duals, there.gaps)
    duals = jnp.concatenate([of_g, there.duals[m:]])
    return replace(there, duals=duals, bound_duals=jnp.where(view.binding, of_bounds, 0))


def objective_slope(view: View, found: Residuals, step: Iterate) -> Array:
    """The change of φ that the step predicts, before scaling."""
    iterate, residual = view.own.iterate, found.constraints
    of_slacks = (barrier.slack_pull(view) - 1 / iterate.slacks) @ step.slacks
    of_barrier = barrier.gradient(view) @ step.x + of_slacks
    of_violation = residual @ (iterate.duals + step.duals - view.weights**2 * residual)
    of_objective = jnp.where(view.restoring, of_violation, view.local.point.gradient @ step.x)
    of_objective += (view.relaxation * iterate.duals) @ step.duals
    return of_objective + view.own.mu * of_barrier


def rounding(view: View) -> Array:
    """Of the objective. Constraints that are off by their rounding move it by their multipliers."""
    of_constraints = jnp.abs(view.own.iterate.duals) @ view.margin
    of_f = certificate.rounding_of_f(view.problem, view.local.point, of_constraints)
    return jnp.where(view.restoring, of_constraints, of_f)


def _merits(view: View, iterate: Iterate, fun: Array, residual: Array) -> Merits:
    phi = jnp.where(view.restoring, jnp.sum((view.weights * residual) ** 2) / 2, fun)
    phi += view.own.mu * barrier.value(view, iterate) + view.relaxation @ iterate.duals**2 / 2
    return Merits(
        jnp.where(view.restoring, 0, view.violation(residual)), view.objective_scale * phi
    )


def line(view: View, found: Residuals, system: Newton) -> Line:
    scale, step = view.objective_scale, newton.expanded(view, system.solution)
    now = _merits(view, view.own.iterate, view.local.point.fun, found.constraints)
    noise = scale * rounding(view) + certificate.OBJECTIVE_ULPS * view.problem.eps * jnp.abs(
        now.phi
    )
    return Line(now, scale * objective_slope(view, found, step), _primal_length(view, step), noise)


def first_trial(view: View, system: Newton, along: Line) -> Trial:
    none, no, here = jnp.zeros_like(along.longest), jnp.bool_(False), view.own.iterate
    search = Search(system.solution, 0 * here.duals, here.slacks, along.now, none, none, no)
    return Trial(
        _x_at(view, system.solution, along.longest), along.longest, no, ~system.found, search
    )


def _switches(view: View, along: Line, halvings: Array) -> Array:
    """The switching condition: whether the step is for φ alone."""
    theta = along.now.theta
    promise = along.longest * 0.5**halvings * jnp.abs(along.slope) ** SLOPE_POWER
    matters = (along.slope < 0) & (promise > theta**THETA_POWER)
    return (matters & (THETA_RANGE * theta <= view.own.filter.reference)) | view.restoring


def _is_acceptable(view: View, along: Line, new: Merits, halvings: Array) -> Array:
    now, known, phi = along.now, view.own.filter, new.phi - along.noise
    armijo = phi <= now.phi + PHI_GAIN * along.longest * 0.5**halvings * along.slope
    either = (new.theta < (1 - THETA_GAIN) * now.theta) | (phi <= now.phi - PHI_GAIN * now.theta)
    unbarred = jnp.all((new.theta < known.entries[:, 0]) | (phi < known.entries[:, 1]))
    bounded = (new.theta <= THETA_RANGE * known.reference) & jnp.isfinite(new.phi)
    descends = jnp.where(_switches(view, along, halvings), armijo, either)
    return descends & (unbarred | view.restoring) & bounded


def judge(
    view: View, found: Residuals, system: Newton, along: Line, trial: Trial, values: Values
) -> Trial:
    search, m, now = trial.own, view.m, view.local.point.constraints[: view.m]
    there = _primal_move(view, trial, newton.expanded(view, search.solution))
    residual = view.residual(values.constraints, there)
    # A slack that is less than its inequality's room would be a violation of nothing.
    there = replace(there, slacks=there.slacks + jnp.maximum(-residual[:m], 0))
    new = _merits(view, there, values.fun, jnp.where(view.is_g, jnp.maximum(residual, 0), residual))
    guarded = view.own.guards & jnp.all(now <= 0) & ~view.restoring
    keeps_g = ~guarded | jnp.all(values.constraints[:m] <= jnp.maximum(-view.margin[:m] / 2, now))
    acceptable = _is_acceptable(view, along, new, search.halvings)
    accepted = acceptable & keeps_g
    helps = jnp.where(
        search.corrections == 0,
        (new.theta >= along.now.theta) | ~keeps_g,
        new.theta < NEARLY_ALL * search.merits.theta,
    )
    corrects = helps & (search.halvings == 0) & (search.corrections < CORRECTIONS)
    corrects &= ~accepted & (new.theta > 0) & jnp.isfinite(new.theta)

    def correct(_: object) -> tuple[Array, Array, Array]:
        change = trial.length * (found.constraints + search.change) + residual - found.constraints
        solution = system.corrected(view, change)
        return solution, change, _primal_length(view, newton.expanded(view, solution))

    halvings = search.halvings + (~accepted & ~corrects).astype(search.halvings.dtype)
    shorter = system.solution, search.change, along.longest * 0.5**halvings
    same = search.solution, search.change, trial.length
    solution, change, length = run_if(corrects, correct, choose(accepted, same, shorter))
    corrections = search.corrections + corrects.astype(halvings.dtype)
    left_g = search.left_g | (acceptable & ~keeps_g)
    return replace(
        trial,
        x=jnp.where(accepted, trial.x, _x_at(view, solution, length)),
        length=length,
        accepted=accepted,
        finished=accepted | (halvings > MOST_HALVINGS),
        own=Search(solution, change, there.slacks, new, corrections, halvings, left_g),
    )


def augmented_filter(view: View, along: Line, trial: Trial) -> Filter:
    """With the current point barred, unless the step was for φ alone. Old entries are forgotten."""
    known, now = view.own.filter, along.now
    entry = jnp.stack([(1 - THETA_GAIN) * now.theta, now.phi - PHI_GAIN * now.theta])
    entries = put(known.entries, known.count % len(known.entries), entry)
    bars = ~(trial.accepted & _switches(view, along, trial.own.halvings)) & (now.theta > 0)
    return choose(bars, Filter(entries, known.count + 1, known.reference), known)


def has_gained(along: Line, trial: Trial) -> Array:
    new = trial.own.merits
    return (new.phi < along.now.phi - along.noise) | (new.theta < NEARLY_ALL * along.now.theta)
