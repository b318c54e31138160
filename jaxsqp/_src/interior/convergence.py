"""Putting the current iterate to the stopping test, and restoration to its own."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import record, run_if
from jaxsqp._src.interior import barrier, newton, search
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import State
from jaxsqp._src.interior.view import View
from jaxsqp._src.model import stopping
from jaxsqp._src.model.method import Report
from jaxsqp._src.model.stopping import Errors, Limits, Scales

# The whole test waits until the method's own error is within tol to this power.
NEAR_EXPONENT = 1 / 4
# Where f is level, the summed gap is compared with this share of its largest change, or of 1.
LEVEL_SHARE = 0.1
# Curvature that would undo the balance within the next step, or within the rounding of x, by these
# shares of the largest change of f and of the variable's own forces, shows that the multipliers
# lean on a row that only touches.
LEANING, OWN_SHARE = 1e-2, 0.1


@record
class Assessment:
    report: Report
    solved: Array
    nearly_solved: Array  # but for g <= 0, which holds only to tolerance
    at_noise_floor: Array
    exhausted: Array  # restoration's objective is as low as first derivatives tell
    nearly_exhausted: Array
    infeasibility: Array  # the largest violation, as a multiple of its row's tolerance
    clearly_violated: Array
    patterns_hold: Array
    allowed_gap: Array


def allowed_gap(state: State, local: Local, found: Residuals, tol: Array) -> Array:
    """How far the objective may be from its least. Errors in many rows add up in it."""
    change = jnp.abs(local.point.gradient) @ local.size
    height = jnp.maximum(change, LEVEL_SHARE * jnp.minimum(state.scaling.peak, 1))
    squares = jnp.sum((state.scaling.of_rows * found.rows) ** 2) / 2
    return stopping.ABSOLUTE_SLACK * tol * jnp.where(state.restoring, squares, height)


def _multipliers(view: View, state: State, local: Local, found: Residuals) -> Array:
    """By row. A pinned variable's whole force is on one of its bounds."""
    of_pinned = jnp.maximum(view.signs * found.gradient, 0)
    of_rows = jnp.where(local.noise > 0, 0, state.iterate.duals)
    return jnp.append(of_rows, jnp.where(view.free, state.iterate.bound_duals, of_pinned))


def _active(view: View, state: State, local: Local, found: Residuals, response: Array) -> Array:
    """The rows whose share of some variable's forces exceeds their gap's share of their scale.

    The two shares multiply to about mu, so near a solution one of them is tiny.
    """
    point, iterate, m = local.point, state.iterate, view.inequalities
    forces = local.forces + response
    forces += view.problem.eps**0.5 * state.scaling.peak / local.size
    shares = iterate.duals * point.jacobian.largest_in_rows(ratio(view.free, forces))
    of_g = shares[:m] * local.row_scale[:m] > iterate.slacks
    of_bounds = iterate.bound_duals * local.size > iterate.gaps * forces
    pressed = (view.signs > 0) == (found.gradient >= 0)
    of_bounds = jnp.where(view.free, of_bounds, pressed)
    return jnp.concatenate([of_g, local.noise[m:] == 0, of_bounds.ravel()])


def assess(
    view: View, state: State, local: Local, found: Residuals, system: Newton, limits: Limits
) -> Assessment:
    problem, point, known, size = view.problem, local.point, state.scaling, local.size
    step = newton.expanded(view, state, system.solution)
    violations = problem.violations(point.rows)
    tolerance = stopping.row_tolerance(local.row_scale, known.row_scale, limits.tol, problem.eps)
    infeasibility = max_abs(ratio(violations[: view.count], tolerance))
    multipliers = _multipliers(view, state, local, found)
    # Where ∇f is exactly zero, zero multipliers are exact.
    level = jnp.all(point.gradient == 0)
    multipliers = jnp.where(level | state.restoring, 0, multipliers)
    gaps, duals = barrier.pairs(view, state.iterate)
    slope = jnp.abs(search.objective_slope(view, state, local, found, step))
    gain = (
        gaps @ duals + slope + jnp.abs(state.iterate.duals) @ jnp.abs(found.rows) * ~state.restoring
    )
    noise, allowed = (
        search.rounding(view, state, local),
        allowed_gap(state, local, found, limits.tol),
    )
    gain = jnp.where(level & ~state.restoring, 0, jnp.maximum(gain - noise, 0))
    gain = jnp.where(system.found, gain, jnp.inf)
    little_to_gain = gain <= allowed * limits.floor_tol / limits.tol

    def whole_test(_: object) -> tuple[Array, Array, Array, Array, Array]:
        response = abs(local.hessian).times(size)
        sides = len(view.signs)
        scales = Scales(
            size,
            size,
            jnp.append(local.row_scale, jnp.tile(size, sides)),
            jnp.append(local.margin, jnp.tile(problem.eps * jnp.abs(point.x), sides)),
            response,
            known.peak,
            stopping.negligible_change(point.x, known.x_scale, known.peak),
        )
        relative, absolute, unopposed = stopping.kkt_errors(
            problem, point, multipliers, scales, limits.tol
        )
        distance = jnp.where(level, 0, jnp.sqrt(jnp.mean((step.x / size) ** 2)))
        errors = Errors(infeasibility, relative, absolute, distance, unopposed)
        blur = problem.eps**0.5 * abs(local.hessian).times(state.size)
        shift = jnp.abs(local.hessian.times(step.x)) + blur
        leans = (shift * state.size > LEANING * known.peak) & (shift > OWN_SHARE * local.forces)
        # Staying a margin inside g costs f this much, which in float32 can be too much.
        cost = multipliers[: view.inequalities] @ local.margin[: view.inequalities]
        too_coarse = stopping.ABSOLUTE_SLACK * cost > allowed * limits.floor_tol / limits.tol
        doubted = (jnp.any(leans) & jnp.any(multipliers != 0)) | too_coarse
        passes = stopping.passes(errors, limits.tol) & (gain <= allowed)
        nearly = stopping.passes_at_noise_floor(errors, limits, gain <= allowed)
        nearly &= little_to_gain
        active = _active(view, state, local, found, response)
        return (
            errors.relative,
            passes & ~doubted,
            nearly & ~doubted,
            local.patterns_hold(problem.eps),
            active,
        )

    own_error, no = found.kkt_error, jnp.bool_(False)
    is_near = (own_error <= limits.tol**NEAR_EXPONENT) & little_to_gain
    is_near |= (state.progress.trouble > 0) | level
    optimality, passes, nearly, patterns_hold, active = run_if(
        is_near & ~state.estimating & ~state.restoring,
        whole_test,
        (
            jnp.where(state.restoring, 1, jnp.minimum(own_error, 1)),
            no,
            no,
            ~no,
            jnp.asarray(problem.is_h),
        ),
    )
    exact = problem.satisfies_g(point.rows)
    nearly_feasible = infeasibility <= limits.floor_tol / limits.tol
    beyond_rounding = jnp.any(violations[: view.count] > stopping.CLEAR_MARGINS * local.margin)
    shortfall = jnp.where(infeasibility <= 1, 0, jnp.max(violations))
    return Assessment(
        report=Report(point.x, point.fun, violations, optimality, multipliers, active, shortfall),
        solved=passes & (exact | state.progress.nearly_done),
        nearly_solved=passes,
        at_noise_floor=nearly,
        exhausted=state.restoring & state.restoration.second_order & (gain <= allowed),
        nearly_exhausted=state.restoring & (gain <= allowed / jnp.sqrt(limits.tol)),
        infeasibility=infeasibility,
        clearly_violated=~nearly_feasible & beyond_rounding,
        patterns_hold=patterns_hold,
        allowed_gap=allowed,
    )
