"""The KKT matrix at a solution, known only by products with the Hessian.

Conjugate gradients solve it on the null space of the active constraints (Gould, Hribar and Nocedal,
2001). The result counts only if the equations then hold, and is otherwise NaN.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import loop, record
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point

# The iteration stops at a residual of eps to this power.
CONVERGED = 3 / 4
# It has failed above eps to this power.
USABLE = 1 / 2
# It may take this many products, or in a small problem one for each pair of variables.
MOST_PRODUCTS = 5000


@record
class IterativeSystem:
    oracle: Oracle
    point: Point
    multipliers: Array
    active: Array
    scale: Array  # of each variable, or 0 if a bound holds it
    normals: Array  # of the active general constraints, in those scales
    inverse: Array  # their pseudo-inverse, transposed

    def curved(self, step: Array) -> Array:
        """H · step."""
        return self.oracle.hessian_product(self.point.x, self.multipliers, step)

    def times(self, change: Array) -> Array:
        """The KKT matrix times (dx, dλ), where only the active constraints count."""
        step, duals = jnp.split(change, [self.scale.size])
        upper = self.curved(step) + self.point.combine(jnp.where(self.active, duals, 0))
        return jnp.concatenate([upper, jnp.where(self.active, self.point.times(step), 0)])

    def projected(self, vector: Array) -> Array:
        """Onto the null space, in scaled variables. A second pass takes out the rounding."""
        for _ in range(2):
            vector -= (self.normals @ vector) @ self.inverse
        return vector


def factorise(
    oracle: Oracle, x: Array, multipliers: Array, active: Array, size: Array
) -> IterativeSystem:
    problem, point = oracle.problem, oracle.linearise(x)
    if problem.bounded:  # a pinned variable follows its bounds even with no multiplier on them
        _, lower, upper = point.split(active)
        lower |= (problem.lower == problem.upper) & ~upper
        active = jnp.concatenate([active[: problem.general], lower, upper & ~lower])
    general, lower, upper = point.split(active)
    scale = jnp.where(lower | upper, 0, size)
    normals = jnp.where(general[:, None], point.jacobian * scale[None, :], 0)
    lengths = jnp.max(jnp.abs(normals), axis=1, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, 1)
    inverse = jnp.linalg.pinv(normals / lengths, rtol=problem.eps ** (2 / 3)).T / lengths
    point = Point(x, point.fun, multipliers, x, point.jacobian)
    return IterativeSystem(oracle, point, multipliers, active, scale, normals, inverse)


@record
class _Iterate:
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    count: Array


def _conjugate_gradients(system: IterativeSystem, right: Array, goal: Array) -> Array:
    scale, limit = system.scale, min(MOST_PRODUCTS, (right.size + 1) ** 2)

    def iterate(last: _Iterate) -> _Iterate:
        product = system.projected(_on_free(system, system.curved(scale * last.direction)))
        length = last.square / (last.direction @ product)
        residual = last.residual - length * product
        square = residual @ residual
        direction = residual + square / last.square * last.direction
        return _Iterate(
            last.solution + length * last.direction, residual, direction, square, last.count + 1
        )

    first = _Iterate(jnp.zeros_like(right), right, right, right @ right, jnp.int32(0))
    return loop(
        lambda last: (last.square > goal**2) & (last.count < limit), iterate, first
    ).solution


def _on_free(system: IterativeSystem, gradient: Array) -> Array:
    """In scaled variables. Infinite curvature is harmless in a variable that a bound holds."""
    return jnp.where(system.scale > 0, system.scale * gradient, 0)


def solve(_: Oracle, system: IterativeSystem, right: Array) -> Array:
    """(dx, dλ) with H·dx + N·dλ = primal and Nᵀdx = dual, each pair stacked. It is symmetric."""
    point, eps, scale = system.point, system.oracle.problem.eps, system.scale
    size = max_abs(right)  # taken out, or the squares could underflow
    primal, dual = jnp.split(right / jnp.where(size > 0, size, 1), [scale.size])
    (general, at_lower, at_upper), (of_general, of_lower, of_upper) = map(
        point.split, (system.active, dual)
    )
    known = jnp.where(at_lower, -of_lower, jnp.where(at_upper, of_upper, 0))
    step = known + scale * (
        jnp.where(general, of_general - point.jacobian @ known, 0) @ system.inverse
    )

    def length(vector: Array) -> Array:
        return jnp.sqrt(vector @ vector)

    whole = _on_free(system, primal - system.curved(step))
    reduced = system.projected(whole)
    goal = jnp.maximum(eps**CONVERGED * length(reduced), eps * length(whole))
    step += scale * system.projected(_conjugate_gradients(system, reduced, goal))
    left = primal - system.curved(step)
    duals = system.inverse @ _on_free(system, left)
    left -= duals @ point.jacobian
    # Beside terms that the constraints take up, no more than their rounding can be asked for.
    allowed = eps**USABLE * length(reduced) + eps**CONVERGED * length(whole)
    usable = length(_on_free(system, left)) <= allowed
    of_bounds = jnp.where(at_lower, -left, 0), jnp.where(at_upper, left, 0)
    solution = jnp.concatenate([step, duals, *of_bounds])[: right.size]
    return jnp.where(usable, size * solution, jnp.nan)
