"""The functions and their derivatives at the current iterate."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite, max_abs
from jaxsqp._src.control import record
from jaxsqp._src.interior.state import State
from jaxsqp._src.interior.view import View
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point
from jaxsqp._src.model.structure import agrees
from jaxsqp._src.sparse.matrix import Symmetric

# No variable counts as smaller than eps to this power times the largest: below that, what looks
# like a size may be rounding.
SMALLEST_EXPONENT = 1 / 5


@record
class Local:
    point: Point
    hessian: Symmetric
    checks: tuple[Array, Array]  # the products that the patterns are checked by
    forces: Array  # the terms of each entry of ∇L, without the bounds
    largest: Array  # |x| so far
    height: Array  # the terms of f so far
    span: Array  # over which each variable changes the Lagrangian by that much
    size: Array  # of each variable, for the stopping test
    row_scale: Array  # of g and h: how far each moves when x moves by its own size
    margin: Array  # their rounding
    noise: Array  # the rounding of each row that is no more than rounding; for the others, 0
    finite: Array

    def quieted(self, view: View, rows: Array) -> Array:
        """The rows, with a constant that holds for each that is still no more than rounding."""
        own, constant = rows[: view.count], jnp.where(view.is_g, -1, 0).astype(rows.dtype)
        return rows.at[: view.count].set(jnp.where(jnp.abs(own) < self.noise, constant, own))

    def residual(self, view: View, rows: Array, slacks: Array) -> Array:
        """Of g + slack = 0 and h = 0. The margin makes g end inside, in any order of evaluation."""
        return view.softened(rows) + view.padded(slacks + self.margin[: view.inequalities])

    def patterns_hold(self, eps: float) -> Array:
        point = self.point
        slope = jnp.maximum(max_abs(point.gradient), max_abs(point.jacobian.entries))
        of_rows = agrees(point.jacobian, self.checks[0], point.x, jnp.zeros_like(slope), eps)
        return of_rows & agrees(self.hessian, self.checks[1], point.x, slope, eps)


def linearise(view: View, state: State) -> Local:
    problem, iterate = view.problem, state.iterate
    point, of_jacobian = view.call(problem.sparse_point, iterate.x)
    f_weight = (~state.restoring).astype(view.dtype)
    weights = jnp.where(view.softened(point.rows) == point.rows[: view.count], iterate.duals, 0)
    weights = jnp.where(state.restoring & ~state.restoration.second_order, 0, weights)
    hessian, of_hessian = view.call(problem.sparse_hessian, iterate.x, f_weight, weights)
    # A function may have a slope but no curvature, as |x|**1.5 at 0. The shift then stands in.
    lower = hessian.lower.with_entries(jnp.nan_to_num(hessian.lower.entries, posinf=0, neginf=0))
    hessian = Symmetric(jnp.nan_to_num(hessian.diagonal, posinf=0, neginf=0), lower)
    finite = all_finite(point.fun, point.rows, point.gradient, point.jacobian.entries)

    magnitude = jnp.abs(point.x)
    largest = jnp.maximum(state.scaling.largest, magnitude)
    widest = jnp.max(largest)
    least = jnp.where(widest > 0, problem.eps**SMALLEST_EXPONENT * widest, 1)
    # Nor as so large that it would change the Lagrangian by more than all the variables have.
    height = jnp.abs(point.fun) + jnp.abs(point.gradient) @ magnitude
    height = jnp.maximum(state.scaling.height, jnp.where(finite, height, 0))
    forces = jnp.abs(point.gradient) + abs(point.jacobian).combine(jnp.abs(weights))
    slopes = forces + jnp.sqrt(height * jnp.abs(hessian.diagonal))
    span = jnp.where((height > 0) & (slopes > 0), height / slopes, jnp.inf)
    least = jnp.minimum(least, span)
    size = jnp.maximum(magnitude, jnp.minimum(jnp.maximum(largest, least), 1))
    row_scale = abs(point.jacobian).times(size)
    margin = stopping.MARGIN_ULPS * problem.eps * row_scale
    checks = of_jacobian, of_hessian
    scales = largest, height, span, size, row_scale, margin
    return _without_identities(
        view, Local(point, hessian, checks, forces, *scales, 0 * margin, finite)
    )


def _without_identities(view: View, local: Local) -> Local:
    """A huge multiplier on a slope that is only rounding would balance any gradient."""
    problem, point, (of_jacobian, of_hessian) = view.problem, local.point, local.checks
    if not view.count:
        return local
    terms = view.call(lambda x: problem.functions.terms(x, problem.parameters)[1], point.x)
    noise = stopping.NOISE_ULPS * problem.eps * terms
    idle = (local.row_scale + jnp.abs(point.rows[: view.count]) < noise) & jnp.isfinite(noise)
    local = replace(local, noise=jnp.where(idle, noise, 0))
    jacobian, rows = point.jacobian.only_rows(~idle), local.quieted(view, point.rows)
    return replace(
        local,
        point=replace(point, rows=rows, jacobian=jacobian),
        checks=(jnp.where(idle, 0, of_jacobian), of_hessian),
    )
