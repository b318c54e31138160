"""The KKT matrix at a solution, factorised so that rank deficiency does no harm.

Dependent active constraints are left out, which does not change dx. The reduced Hessian may be
indefinite or singular: its dependent equations are left out too, which gives the shortest dx.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.dense import diagonal_matrix, matmul, max_abs, stiffness, take
from jaxsqp._src.control import record
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point

# A row of the reduced Hessian within this many ulps of the terms that form it is a flat direction.
FLAT_ULPS = 64


@record
class KktSystem:
    """With Y the members' dual directions (NᵀY = I), the inverse in two stages."""

    active: Array  # the independent active constraints
    point: Point
    hessian: Array
    duals: Array  # Yᵀ, a row for each constraint
    reduced_inverse: Array  # Z(ZᵀHZ)⁺Zᵀ

    def times(self, change: Array) -> Array:
        """The KKT matrix times (dx, dλ), where only the active constraints count."""
        step, duals = jnp.split(change, [len(self.hessian)])
        upper = self.hessian @ step + self.point.combine(jnp.where(self.active, duals, 0))
        return jnp.concatenate([upper, jnp.where(self.active, self.point.times(step), 0)])

    def solve(self, right: Array) -> Array:
        """(dx, dλ) with H·dx + N·dλ = primal and Nᵀdx = dual, each pair stacked."""
        primal, dual = jnp.split(right, [len(self.hessian)])
        normal = jnp.where(self.active, dual, 0) @ self.duals
        step = normal + self.reduced_inverse @ (primal - self.hessian @ normal)
        return jnp.concatenate([step, self.duals @ (primal - self.hessian @ step)])


def _equilibration(hessian: Array, point: Point, multipliers: Array, size: Array) -> Array:
    """A scale for each variable under which the decisions on rank do not depend on its units."""
    terms = jnp.maximum(jnp.abs(point.gradient), point.abs_combine(jnp.abs(multipliers)))
    return stiffness(hessian, max_abs(terms * point.x), size, size) ** -0.5


def factorise(
    oracle: Oracle, x: Array, multipliers: Array, active: Array, size: Array
) -> KktSystem:
    problem, point = oracle.problem, oracle.linearise(x)
    hessian = oracle.lagrangian_hessian(x, jnp.ones((), x.dtype), multipliers)
    # Equalities outside the working set depend on its members, or are rounding noise.
    wanted = active | (multipliers != 0)
    if problem.bounded:
        # A pinned variable follows its bounds even with no multiplier on them.
        pinned = problem.lower == problem.upper
        wanted = wanted | jnp.concatenate([jnp.zeros(problem.general, bool), pinned, pinned])
    # Infinite curvature, as of x**1.5 at 0, is harmless in a variable that a bound holds.
    _, at_lower, at_upper = point.split(wanted)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, hessian.T)
    held = (at_lower | at_upper)[:, None] | (at_lower | at_upper)[None, :]
    hessian = jnp.where(held & ~jnp.isfinite(hessian), 0, hessian)
    scaling = diagonal_matrix(_equilibration(hessian, point, multipliers, size))
    frame = working_set.factorise(scaling, point.gradient, point, wanted, multipliers != 0)
    null = jnp.where(frame.occupied[:, None], 0, frame.basis)
    reduced = matmul(matmul(null, hessian), null.T)
    noise = (
        FLAT_ULPS
        * problem.eps
        * (jnp.abs(null) @ (jnp.abs(hessian) @ jnp.sum(jnp.abs(null), axis=0)))
    )
    curved = jnp.max(jnp.abs(reduced), axis=1) > noise

    equations = Point(x, point.fun, x, x, reduced)
    solver = working_set.factorise(jnp.eye(x.size, dtype=x.dtype), x, equations, curved, curved)
    return KktSystem(
        active=frame.includes,
        point=Point(x, point.fun, multipliers, x, point.jacobian),
        hessian=hessian,  # any NaN that is left in it reaches every derivative
        duals=_duals(frame),
        reduced_inverse=matmul(null.T, matmul(_duals(solver).T, null)),
    )


def _duals(working: working_set.WorkingSet) -> Array:
    """For each member, the shortest step that changes it by 1 and the others not at all."""
    by_slot = matmul(working.dual.T, working.basis)
    return jnp.where(working.includes[:, None], take(by_slot, jnp.maximum(working.slots, 0)), 0)
