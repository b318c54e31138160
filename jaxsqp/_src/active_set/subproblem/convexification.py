"""Turning a Hessian of any inertia into the positive definite model that the subproblem needs.

A Cholesky factorisation eliminates the working set's null space first and its range second,
replacing each pivot that is not safely positive. The step depends on the null-space block alone,
and that block is untouched when it is positive definite, so convergence stays quadratic. Unlike a
shift of the whole diagonal, this does not slow the well-behaved directions for one bad one.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsqp._src.active_set.iterate.state import Curvature
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.dense import (
    BLOCKED_ORDER,
    diagonal_matrix,
    indices,
    largest,
    matmul,
    max_abs,
    outer,
    pick,
    put,
    stiffness,
)
from jaxsqp._src.control import record, repeat, run_if

# In a direction without curvature, the model allows a step of this many times the size of x.
FLAT_STEP = 10.0
# The range block only matters once a row is dropped; this keeps that step finite.
RANGE_PIVOT = 1e-2
# A replaced pivot is at least this share of its coupling to the range block, so that restoring
# the rows does not throw x far along a flat direction.
COUPLING_SHARE = 0.1
# A pivot within this many ulps of the unit diagonal is rounding, not curvature.
PIVOT_ULPS = 16


@record
class Convexified:
    basis: Array
    metric: Array  # the diagonal in which damping is measured
    curvature: Array  # along each null-space line of `basis`: 1 if kept, else about 0 or negative
    range_changed: Array


@record
class _Elimination:
    rest: Array  # the Schur complement
    inverse: Array  # L⁻¹
    remaining: Array
    curvature: Array


def _modified_cholesky(matrix: Array, in_range: Array, floor: Array) -> tuple[Array, Array]:
    """L⁻¹ for LLᵀ = `matrix` plus a diagonal, and the `curvature` of its lines."""
    order = len(matrix)
    identity, unchanged = jnp.eye(order, dtype=matrix.dtype), jnp.ones(order, matrix.dtype)
    least = PIVOT_ULPS * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(_: Array, state: _Elimination) -> _Elimination:
        null_space = state.remaining & ~in_range
        block = jnp.where(jnp.any(null_space), null_space, state.remaining)
        pivot, k = largest(jnp.where(block, jnp.diagonal(state.rest), -jnp.inf))
        remaining = state.remaining & (indices(order) != k)
        column = jnp.where(remaining, pick(state.rest, k), 0)
        # In a definite block the largest pivot dominates its column. Where it does not, a
        # null-space pivot is mirrored and made to, which bounds the growth of L. A range pivot is
        # cut loose instead: large curvature there would only inflate the multipliers.
        dominant = max_abs(jnp.where(block, column, 0))
        sound, mirrored = (pivot > least) & (pivot >= dominant), jnp.maximum(jnp.abs(pivot), floor)
        cut_loose = ~sound & pick(in_range, k)
        raised = jnp.maximum(mirrored, jnp.maximum(dominant, COUPLING_SHARE * max_abs(column)))
        used = jnp.where(
            sound, pivot, jnp.where(cut_loose, jnp.maximum(floor, RANGE_PIVOT), raised)
        )
        column = jnp.where(cut_loose, 0, column)
        column, row = column / jnp.sqrt(used), pick(state.inverse, k) / jnp.sqrt(used)
        return _Elimination(
            rest=state.rest - outer(column, column),
            inverse=put(state.inverse - outer(column, row), k, row),
            remaining=remaining,
            curvature=put(state.curvature, k, jnp.where(sound, 1, pivot / (2 * used))),
        )

    def by_pivots(_: object) -> tuple[Array, Array]:
        end = repeat(
            order, eliminate, _Elimination(matrix, identity, jnp.ones(order, bool), unchanged)
        )
        return end.inverse, end.curvature

    if order < BLOCKED_ORDER:
        return by_pivots(None)
    lower = jnp.linalg.cholesky(matrix)
    definite = jnp.all(jnp.diagonal(lower) ** 2 > least)
    return run_if(~definite, by_pivots, (solve_triangular(lower, identity, lower=True), unchanged))


def convexify(
    hessian: Array, local: Linearisation, working: Array, tuning: Curvature, escaping: Array
) -> Convexified:
    point = local.point
    metric = stiffness(hessian, max_abs(point.gradient * local.size), local.size, local.reach)
    # At a stationary point no slope gives scale to a variable that is curved only with others.
    coupling = jnp.max(jnp.abs(hessian) * local.size[None, :], axis=1) / local.size
    metric = jnp.where(escaping, jnp.maximum(metric, coupling), metric)
    scaling = lax.rsqrt(metric)
    frame = working_set.factorise(
        diagonal_matrix(scaling), scaling * point.gradient, point, working, local.rows.equality
    )
    in_range = frame.occupied
    rotated = matmul(matmul(frame.basis, hessian), frame.basis.T)
    rotated += tuning.damping * jnp.eye(metric.size, dtype=metric.dtype)

    downhill = jnp.where(in_range, 0, frame.gradient) @ frame.basis
    floor = max_abs(downhill / local.reach) / FLAT_STEP + jnp.finfo(metric.dtype).eps ** 0.5
    inverse, curvature = _modified_cholesky(rotated, in_range, floor)
    stretch = jnp.where(~in_range & (curvature < 1), jnp.sqrt(tuning.boldness), 1)
    return Convexified(
        basis=stretch[:, None] * matmul(inverse, frame.basis),
        metric=metric,
        curvature=jnp.where(in_range, 1, curvature),
        range_changed=jnp.any(in_range & (curvature < 1)),
    )
