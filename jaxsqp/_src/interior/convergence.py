"""Putting the current iterate to the stopping test, and telling which constraints are active."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import run_if
from jaxsqp._src.driver import check
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.contract import Assessment
from jaxsqp._src.driver.state import NEWTON
from jaxsqp._src.interior import barrier, complementarity, line_search, newton
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import ESTIMATE, Iterate
from jaxsqp._src.interior.view import View
from jaxsqp._src.model import stopping
from jaxsqp._src.model.structure import agrees
from jaxsqp._src.sparse.matrix import Symmetric

# Where f is level, the summed gap is compared with this share of its largest change, or of 1.
LEVEL_SHARE = 0.1
# No average hides a step of this share of one variable, so that each has three digits.
WORST_STEP = 3e-4
# A gap that the next step cuts by this share is heading for zero. If its multiplier is too, each
# step only halves it.
CLOSING = 1 / 4
# x is off by such a gap, so it must be within this share of its constraint's scale.
WORST_GAP = 1e-4
# At tangent constraints, removing the residual changes the multipliers by about half. On the finest
# meshes tried, it changes them by a tenth of this.
SENSITIVE = 1e-3


def allowed_gap(view: View, found: Residuals) -> Array:
    """How far the objective may be from its least. Errors in many constraints add up in it."""
    point = view.local.point
    # A variable that has stayed near zero says nothing of f's size, whatever its own may be.
    seen = jnp.minimum(view.local.size, jnp.maximum(jnp.abs(point.x), view.state.scales.largest))
    change = jnp.abs(point.gradient) @ seen
    height = jnp.maximum(change, LEVEL_SHARE * jnp.minimum(view.state.scales.peak, 1))
    squares = jnp.sum((view.weights * found.constraints) ** 2) / 2
    tol = stopping.ABSOLUTE_SLACK * view.problem.limits.tol
    return tol * jnp.where(view.restoring, squares, height)


def _distance(view: View, step: Iterate) -> Array:
    """The root mean square, since on a fine mesh some bound is always only just active."""
    local, tol, relative = view.local, view.problem.limits.tol, step.x / view.local.size
    allowed = tol**stopping.STEP_EXPONENT
    gaps, changes = (barrier.pairs(view, own)[0] for own in (view.own.iterate, step))
    scales = jnp.append(local.scale[: view.m], local.scale[view.problem.general :])
    closing = max_abs(jnp.where((changes < -CLOSING * gaps) & (scales > 0), gaps / scales, 0))
    worst = jnp.maximum(
        max_abs(relative) / jnp.maximum(WORST_STEP, allowed),
        closing / jnp.maximum(WORST_GAP, stopping.ABSOLUTE_SLACK * tol),
    )
    return jnp.maximum(jnp.sqrt(jnp.mean(relative**2)), allowed * worst)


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


def _active(view: View, found: Residuals, terms: Array) -> Array:
    """The constraints whose share of some entry of ∇L exceeds their gap's share of their scale.

    The two shares multiply to about mu, so near a solution one of them is tiny.
    """
    local, iterate, m = view.local, view.own.iterate, view.m
    terms += view.problem.eps**0.5 * view.state.scales.peak / local.size
    inverse = jnp.where(view.free, ratio(jnp.ones_like(terms), terms), 0)
    shares = iterate.duals * local.point.jacobian.largest_in_rows(inverse)
    of_g = shares[:m] * local.scale[:m] > iterate.slacks
    of_bounds = iterate.bound_duals * local.size[None] > iterate.gaps * terms[None]
    pressed = (view.signs > 0) == (found.gradient >= 0)[None]
    pressed = jnp.where(view.own.pinned[None], view.bounds == view.nearest_bounds[None], pressed)
    of_bounds = jnp.where(view.free[None], of_bounds, pressed)
    return jnp.concatenate([of_g, local.noise[m : view.problem.general] == 0, of_bounds.ravel()])


def _patterns_hold(view: View, hessian: Symmetric) -> Array:
    point, eps = view.state.point, view.problem.eps
    checksum = jnp.where(view.local.noise[: view.problem.general] > 0, jnp.nan, point.checksum)
    largest = jnp.maximum(max_abs(point.gradient), max_abs(point.jacobian.entries))
    of_constraints = agrees(point.jacobian, checksum, point.x, 0 * largest, eps)
    return of_constraints & agrees(hessian, view.state.hessian[1], point.x, largest, eps)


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
    at_floor = allowed * jnp.maximum(limits.floor_tol / limits.tol / stopping.ABSOLUTE_SLACK, 1)

    def whole_test(_: object) -> tuple[Array, Array, Array, Array, Array]:
        response = abs(hessian).times(size)
        scales = replace(state.scales, response=response, response_of_f=response)
        measured = replace(state, scales=scales)
        distance = jnp.where(level, 0, _distance(view, step))
        errors = localising.errors(problem, measured, local, multipliers, distance)
        terms = jnp.abs(point.gradient) + abs(point.jacobian).combine(jnp.abs(iterate.duals))
        # Staying a margin inside g costs f this much, which in float32 can be too much.
        cost = multipliers[: view.m] @ jnp.clip(-point.constraints, 0, local.margin)[: view.m]
        sound = (cost <= at_floor) & _patterns_hold(view, hessian)
        passes = stopping.passes(errors, limits.tol) & (gain <= allowed)
        nearly = stopping.passes_at_noise_floor(errors, limits, gain <= allowed) & (
            gain <= at_floor
        )
        doubted = _lacks_qualification(view, system, multipliers) | system.curves_down
        active = _active(view, found, terms + response)
        return errors.relative, passes & sound, nearly & sound, doubted, active

    # It waits until the method's own error is small, or progress has ceased.
    is_near = (found.kkt_error <= limits.tol ** (1 / 4)) & (gain <= at_floor)
    is_near |= (state.progress.stalls > 0) | level
    no = jnp.bool_(False)
    untested = jnp.minimum(found.kkt_error, 1), no, no, no, jnp.asarray(problem.is_h)
    optimality, passes, nearly, doubted, active = run_if(
        is_near & ~view.estimating & ~view.restoring, whole_test, untested
    )
    keeps_g = problem.satisfies_g(point.constraints)
    is_certified = run_if(view.restoring, lambda _: _is_certified(view, hessian, found), no)
    exhausted = (state.phase == NEWTON) & (gain <= allowed) & is_certified
    return Assessment(
        multipliers=multipliers,
        active=active,
        optimality=optimality,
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
