"""What the safeguarded iteration makes of its point: its claims, and the doubts about them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import run_if
from jaxsqp._src.driver import check
from jaxsqp._src.driver.contract import Assessment
from jaxsqp._src.driver.state import NEWTON
from jaxsqp._src.interior import barrier, certificate, complementarity, line_search, newton
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.certificate import SENSITIVE, Candidate, Verdict
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import ESTIMATE, Iterate
from jaxsqp._src.interior.view import View
from jaxsqp._src.model import stopping
from jaxsqp._src.sparse.matrix import Symmetric


def allowed_gap(view: View, found: Residuals) -> Array:
    """How far the current objective may be from its least."""
    squares = jnp.sum((view.weights * found.constraints) ** 2) / 2
    of_squares = stopping.ABSOLUTE_SLACK * view.problem.limits.tol * squares
    of_f = certificate.allowed_gain(view.problem, view.state.scales, view.local)
    return jnp.where(view.restoring, of_squares, of_f)


def general_multipliers(view: View, duals: Array) -> Array:
    """Identities and inequalities at −inf have none."""
    count, constraints = view.problem.general, view.local.point.constraints
    idle = (view.local.noise[:count] > 0) | (view.softened(constraints) != constraints[:count])
    return jnp.where(idle, 0, duals)


def _multipliers(view: View, found: Residuals) -> Array:
    """By constraint. A pinned variable's whole gradient is on one of its bounds."""
    iterate, gradient, duals = view.own.iterate, found.gradient, view.own.iterate.duals
    if view.problem.bounded:
        gradient, duals = complementarity.with_holding_multipliers(view, gradient, duals)
    of_pinned = jnp.maximum(view.signs * gradient[None], 0)
    of_bounds = jnp.where(view.free[None], iterate.bound_duals, of_pinned)
    return jnp.append(general_multipliers(view, duals), of_bounds)


def _gaps(view: View, iterate: Iterate) -> Array:
    """By constraint."""
    return jnp.append(view.padded(iterate.slacks), iterate.gaps)


def _with_pins(view: View, found: Residuals, active: Array) -> Array:
    """A pinned variable is held by the bound that it presses on, or that it was pinned to."""
    of_general, of_bounds = jnp.split(active, [view.problem.general])
    pressed = (view.signs > 0) == (found.gradient >= 0)[None]
    pressed = jnp.where(view.own.pinned[None], view.bounds == view.nearest_bounds[None], pressed)
    return jnp.append(
        of_general, jnp.where(view.free[None], of_bounds.reshape(pressed.shape), pressed)
    )


def _is_certified(view: View, hessian: Symmetric, found: Residuals) -> Array:
    """Whether the gradients of the violations cancel, or press on bounds. That restoration's next
    step gains little is no proof: the barrier throttles it where the way is long."""
    local, iterate = view.local, view.own.iterate
    terms = abs(local.point.jacobian).combine(jnp.abs(iterate.duals)) + abs(hessian).times(
        local.size
    )
    left = jnp.where(view.free, found.gradient - view.on_x(iterate.bound_duals), 0)
    share = view.problem.limits.tol ** (1 / 4)
    return max_abs(left * local.reach) <= share * max_abs(terms * local.reach)


def _lacks_qualification(view: View, system: Newton, multipliers: Array) -> Array:
    """On a fine mesh x responds strongly to any shift of the constraints. Near a point where they
    are tangent, the multipliers also change with their residuals."""
    problem, local = view.problem, view.local
    bend, count = view.state.scales.bend, view.problem.general
    shift = (jnp.sign(multipliers) * check.degeneracy_probe(problem, view.state, local))[:count]
    of_x, of_duals = jnp.split(system.corrected(view, shift) - system.solution, [problem.n])
    # The residual is this share of the shift.
    share, scale = jnp.where(bend > 0, shift / bend, 0), local.scale[:count]
    change = max_abs(share * of_duals * scale)
    is_sensitive = change >= SENSITIVE * max_abs(view.own.iterate.duals * scale)
    return check.is_degenerate(local, of_x) & is_sensitive


def assess(
    view: View, hessian: Symmetric, found: Residuals, system: Newton
) -> tuple[Assessment, Array]:
    """Also whether the point passes, but for g <= 0 holding only to tolerance."""
    problem, state, local, iterate = view.problem, view.state, view.local, view.own.iterate
    point, size, limits = local.point, local.size, problem.limits
    step, allowed = newton.expanded(view, system.solution), allowed_gap(view, found)
    # Where ∇f is exactly zero, zero multipliers are exact.
    level = jnp.all(point.gradient == 0) & ~view.restoring
    multipliers = jnp.where(level, 0, _multipliers(view, found))
    gaps, duals = barrier.pairs(view, iterate)
    gain = gaps @ duals + jnp.abs(line_search.objective_slope(view, found, step))
    gain += jnp.where(view.restoring, 0, jnp.abs(iterate.duals) @ jnp.abs(found.constraints))
    gain += view.relaxation @ iterate.duals**2
    gain = jnp.where(level, 0, jnp.maximum(gain - line_search.rounding(view), 0))
    gain = jnp.where(system.found, gain, jnp.inf)
    at_floor = certificate.at_noise_floor(problem, allowed)

    def whole_test(_: object) -> tuple[Verdict, Array]:
        x, changes = (jnp.where(level, 0, a) for a in (step.x, _gaps(view, step)))
        candidate = Candidate(multipliers, _gaps(view, iterate), x, changes, gain)
        verdict = certificate.certify(problem, state, local, candidate, abs(hessian).times(size))
        doubted = _lacks_qualification(view, system, multipliers) | system.curves_down
        return replace(verdict, active=_with_pins(view, found, verdict.active)), doubted

    # It waits until the method's own error is small, or progress has ceased.
    is_near = (found.kkt_error <= limits.tol ** (1 / 4)) & (gain <= at_floor)
    is_near |= (state.progress.stalls > 0) | level
    no = jnp.bool_(False)
    untested = Verdict(jnp.minimum(found.kkt_error, 1), no, no, jnp.asarray(problem.is_h)), no
    verdict, doubted = run_if(is_near & ~view.estimating & ~view.restoring, whole_test, untested)
    passes, nearly = verdict.passes, verdict.at_noise_floor
    keeps_g = problem.satisfies_g(point.constraints)
    is_certified = run_if(view.restoring, lambda _: _is_certified(view, hessian, found), no)
    exhausted = (state.phase == NEWTON) & (gain <= allowed) & is_certified
    return Assessment(
        multipliers=multipliers,
        active=verdict.active,
        optimality=verdict.optimality,
        keeps_g=keeps_g,
        stationary=jnp.where(view.restoring, exhausted, passes & (keeps_g | view.own.nearly_done)),
        unconfirmed=no,
        at_noise_floor=jnp.where(
            view.restoring, is_certified & (gain <= allowed / jnp.sqrt(limits.tol)), nearly
        ),
        doubted=doubted,
        unopposed=jnp.zeros(problem.n, bool),
        repeats=view.own.stage == ESTIMATE,
        needs_restoration=no,
    ), passes
