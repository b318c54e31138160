"""The step: one equality-constrained subproblem, with its inertia corrected to a minimum's."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, max_abs, power_of_eps
from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.driver.progress import DAMPING_GROWTH, LEAST_DAMPING
from jaxsqp._src.interior import barrier
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.start import STEEPEST
from jaxsqp._src.interior.state import Iterate, Regularisation
from jaxsqp._src.interior.view import View
from jaxsqp._src.kkt import solver
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.matrix import Symmetric

# The first inertia correction grows as damping. Later ones start at this share of the last (κ_w⁻).
INERTIA_DECAY = 1 / 3
# They grow by this factor (κ_w⁺).
INERTIA_GROWTH = 8.0
# Enough attempts to take the correction from the least to the largest that can matter.
MOST_ATTEMPTS = 60
# Restoration has many solutions. Damping of this share of the root of mu picks a near one.
PROXIMITY = 1e-2
# Where linearisations conflict, a scaled multiplier changes by about this much, or doubles.
DUAL_STEP = 3e2
# No residual counts as less than this many margins there, or its rounding would do the same.
LEAST_MARGINS = 30
# That slows stiff dynamics, so it begins only once a step would change one by this much.
EXPLOSION = 1e5
# Where the Hessian curves down, this share of noise in the gradient leads off a line of symmetry.
NOISE = 1e-4
# Narrow floats get this many ulps of each gradient's terms as curvature. Otherwise their rounding
# would throw x far along any direction that nothing depends on.
GAUGE_ULPS = 4


@record
class Attempt:
    """A factorisation and a solve. If it failed, the regularisations are the next to try."""

    factors: Any
    solution: Array  # (dx, d duals)
    inertia: Array
    static: Array
    is_elastic: Array
    solves: Array
    attempts: Array
    found: Array


@record
class Newton(Attempt):
    matrix: Kkt
    right: Array

    @property
    def curves_down(self) -> Array:
        """Whether the inertia was wrong, with pivots sound enough for that to be real."""
        return (self.inertia > 0) & (self.static < power_of_eps(solver.STEP_GOAL, self.static))

    def corrected(self, view: View, change: Array) -> Array:
        """The solution if the constraints' residuals were this much larger."""
        right = self.right - jnp.pad(change, (self.right.size - change.size, 0))
        how = view.structure.factorisation
        return solver.for_step(how, self.matrix, self.factors, right).solution


def _elasticity(view: View, found: Residuals, to_scaled: Array) -> Array:
    """Dual regularisation that follows the residual, as in stabilised SQP. Where linearisations
    conflict it bounds the change of the multipliers, and elsewhere it is of second order."""
    most = jnp.maximum(DUAL_STEP, max_abs(view.own.iterate.duals * to_scaled))
    amount = (jnp.abs(found.constraints) + LEAST_MARGINS * view.margin) * to_scaled / most
    return jnp.where(view.restoring | view.estimating, 0, amount)


def _subproblem(view: View, hessian: Symmetric, found: Residuals) -> tuple[Kkt, Array]:
    """The matrix and the right side. To estimate multipliers, the Hessian is the metric instead."""
    own, point, estimating = view.own, view.local.point, view.estimating
    iterate, mu, of_g = own.iterate, own.mu, own.iterate.duals[: view.m]
    # The scaling of the start is kept, unless x or the gradients have outgrown it. The
    # regularisations would then mean nothing.
    metric = view.metric
    rate = jnp.where(view.restoring, 0, max_abs(point.gradient * metric))
    root = jnp.sqrt(jnp.minimum(view.objective_scale, STEEPEST / rate))
    steepest = point.jacobian.largest_in_rows(metric)
    of_x = jnp.where(view.free, root * metric, 0)
    weights = jnp.maximum(view.weights, jnp.minimum(STEEPEST**-2 / steepest, 1))
    weights = jnp.minimum(weights, STEEPEST / steepest) / root
    diagonal = hessian.diagonal + jnp.sum(iterate.bound_duals / iterate.gaps, axis=0)
    if view.problem.eps > jnp.finfo(metric.dtype).eps:
        terms = jnp.abs(point.gradient) + abs(point.jacobian).combine(jnp.abs(iterate.duals))
        diagonal += GAUGE_ULPS * view.problem.eps * (jnp.abs(hessian.diagonal) + terms / metric)
    hessian = Symmetric(
        jnp.where(estimating, (root * metric) ** -2, diagonal),
        hessian.lower.with_entries(jnp.where(estimating, 0, hessian.lower.entries)),
    )

    def with_pinning(primal: Array) -> Array:
        return primal + point.jacobian.times(view.pinning_step)

    softness = jnp.where(view.restoring, view.weights**-2, 0)
    dual_diagonal = view.padded(iterate.slacks / of_g) + softness + view.relaxation
    push = jnp.where(estimating, -view.on_x(iterate.bound_duals), mu * barrier.gradient(view))
    primal = found.constraints + view.padded(mu / of_g - iterate.slacks) - softness * iterate.duals
    if view.problem.bounded:
        primal = run_if(jnp.any(own.pinned), with_pinning, primal)
    right = -jnp.concatenate([found.gradient + push, jnp.where(estimating, 0, primal)])
    matrix = Kkt.scaled(hessian, point.jacobian, dual_diagonal, of_x, weights)
    return matrix.shifted((~view.free).astype(mu.dtype), jnp.zeros_like(mu)), right


def symmetry_breaking(gradient: Array, of_x: Array, shift: Array) -> Array:
    """Noise for the gradient, or on a line of symmetry through a saddle the Hessian's shift would
    throttle every step for ever. It fades with the shift, and so stirs no level valley."""
    amount = jnp.minimum(max_abs(gradient * of_x), shift * jnp.minimum(shift, 1))
    return jnp.where(of_x > 0, amount * NOISE * irregular_vector(of_x) / of_x, 0)


def step(view: View, hessian: Symmetric, found: Residuals, wanted: Array) -> Newton:
    plain, right = _subproblem(view, hessian, found)
    how, known = view.structure.factorisation, view.own.regularisation
    near = jnp.where(view.restoring, PROXIMITY * jnp.sqrt(view.objective_scale * view.own.mu), 0)
    n, to_scaled = view.problem.n, view.objective_scale / view.weights
    elasticity = _elasticity(view, found, to_scaled) * plain.scale[n:] ** 2

    def matrix(inertia: Array, static: Array, is_elastic: Array) -> Kkt:
        dual = jnp.where(is_elastic, elasticity, 0)
        shifted = plain.shifted(inertia + near + known.damping, dual)
        return solver.regularised(how, shifted, static, view.m)

    def perturbed(inertia: Array) -> Array:
        noise = symmetry_breaking(
            right[:n], plain.scale[:n], jnp.where(view.estimating, 0, inertia)
        )
        return right + jnp.pad(noise, (0, right.size - n))

    def attempt(last: Attempt) -> Attempt:
        inertia, static = last.inertia, last.static
        tried = matrix(inertia, static, last.is_elastic)
        factors, excess = how.factorise(tried)
        solved = solver.for_step(how, tried, factors, perturbed(inertia), wanted=excess == 0)
        solution, good, solves = solved.solution, solved.is_accurate, solved.solves
        # Too many negative eigenvalues are the Hessian's doing. Any other failure is the pivots'.
        lifts = ~good & ((excess <= 0) | view.estimating) & solver.can_rise(static)
        is_first = known.inertia == 0
        first = jnp.where(is_first, LEAST_DAMPING, INERTIA_DECAY * known.inertia)
        grown = jnp.where(is_first, DAMPING_GROWTH * inertia, INERTIA_GROWTH * inertia)
        inertia = jnp.where(good | lifts, inertia, jnp.where(inertia == 0, first, grown))
        static = jnp.where(lifts, solver.raised(static), static)
        change = max_abs(jnp.where(elasticity > 0, solution[n:] * to_scaled, 0))
        explodes = good & ~last.is_elastic & (change > EXPLOSION)
        following = inertia, static, last.is_elastic | explodes
        return Attempt(factors, solution, *following, solves, last.attempts + 1, good & ~explodes)

    none, first = jnp.int32(0), (jnp.zeros_like(known.inertia), known.static, known.is_elastic)
    blank = Attempt(how.blank(plain), jnp.zeros_like(right), *first, none, none, jnp.bool_(False))
    end = loop(lambda last: wanted & ~last.found & (last.attempts < MOST_ATTEMPTS), attempt, blank)
    last = matrix(end.inertia, end.static, end.is_elastic)
    return Newton(**vars(end), matrix=last, right=perturbed(end.inertia))


def remembered(known: Regularisation, newton: Newton) -> Regularisation:
    """What the next step starts from."""
    inertia = jnp.where(newton.inertia > 0, newton.inertia, known.inertia)
    return replace(
        known,
        is_elastic=newton.is_elastic,
        inertia=inertia,
        is_recent=newton.inertia > 0,
        static=solver.for_next_matrix(newton.static, newton.solves),
    )


def expanded(view: View, solution: Array) -> Iterate:
    """The step of every part of the iterate."""
    iterate, mu, m = view.own.iterate, view.own.mu, view.m
    x, duals = jnp.split(solution, [iterate.x.size])
    x += view.pinning_step
    slacks = (mu - iterate.slacks * duals[:m]) / iterate.duals[:m] - iterate.slacks
    gaps = jnp.where(view.binding, view.signs * x[None], 0)
    target = (mu - iterate.bound_duals * gaps) / iterate.gaps
    return Iterate(x, slacks, duals, gaps, jnp.where(view.binding, target - iterate.bound_duals, 0))
