"""Turning a Hessian of any inertia into the positive definite model that a subproblem needs.

A Cholesky factorisation eliminates the working set's null space first and its range second,
replacing each pivot that is not safely positive. The step depends on the null-space block alone,
and that block is untouched when it is positive definite, so convergence stays quadratic. Unlike a
shift of the whole diagonal, this does not slow the well-behaved directions for one bad one.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsqp._src.algebra.dense import (
    BLOCKED_ORDER,
    indices,
    largest,
    matmul,
    matvec,
    max_abs,
    outer,
    pick,
    put,
    vecmat,
)
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import record, repeat, run_if

# In a direction without curvature, the model allows a step of this many times the reach of x.
FLAT_STEP = 10.0
# The range block only matters once a constraint is dropped; this keeps that step finite.
RANGE_PIVOT = 1e-2
# A replaced pivot is at least this share of its coupling to the range block, so that meeting the
# constraints does not throw x far along a flat direction.
COUPLING_SHARE = 0.1
# A pivot within this many ulps of the unit diagonal is rounding, not curvature.
PIVOT_ULPS = 16
# A reflection that only swaps two rows leaves up to this many ulps of one in the other.
REFLECTION_ULPS = 4


@record
class _Elimination:
    rest: Array  # the Schur complement
    basis: Array  # L⁻¹J
    dual: Array
    remaining: Array
    replaced: Array  # which pivots were


def _by_pivots(matrix: Array, frame: WorkingSet, floor: Array) -> tuple[Array, Array, Array]:
    """The basis and the dual for LLᵀ = `matrix` plus a diagonal, and where that is not zero."""
    order, in_range = len(matrix), frame.occupied
    least = PIVOT_ULPS * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(done: Array, state: _Elimination) -> _Elimination:
        of_range = done >= order - frame.count
        block = state.remaining & (in_range == of_range)
        pivot, k = largest(jnp.where(block, jnp.diagonal(state.rest), -jnp.inf))
        is_pivot = indices(order) == k
        remaining = state.remaining & ~is_pivot
        column = jnp.where(remaining, pick(state.rest, k), 0)
        # In a definite block the largest pivot dominates its column. Where it does not, a
        # null-space pivot is mirrored and raised to the column's sum, as Schnabel and Eskow do, or
        # L⁻¹ and the step could grow exponentially. A range pivot is cut loose instead: large
        # curvature there would only inflate the multipliers.
        within, mirrored = jnp.where(block, jnp.abs(column), 0), jnp.maximum(jnp.abs(pivot), floor)
        sound = (pivot > least) & (pivot >= jnp.max(within))
        raised = jnp.maximum(mirrored, jnp.maximum(within.sum(), COUPLING_SHARE * max_abs(column)))
        raised = jnp.where(of_range, jnp.maximum(floor, RANGE_PIVOT), raised)
        root = jnp.sqrt(jnp.where(sound, pivot, raised))
        column = jnp.where(of_range & ~sound, 0, column / root)
        row = pick(state.basis, k) / root
        dual_row = jnp.where(of_range, vecmat(jnp.where(is_pivot, root, column), state.dual), 0)
        return _Elimination(
            rest=state.rest - outer(column, column),
            basis=jnp.where(is_pivot[:, None], row[None, :], state.basis - outer(column, row)),
            dual=put(state.dual, k, dual_row),
            remaining=remaining,
            replaced=state.replaced | (is_pivot & ~sound),
        )

    every = jnp.ones(order, bool)
    end = repeat(order, eliminate, _Elimination(matrix, frame.basis, frame.dual, every, ~every))
    return end.basis, end.dual, end.replaced


def _factorised(matrix: Array, frame: WorkingSet, floor: Array) -> tuple[Array, Array, Array]:
    if len(matrix) < BLOCKED_ORDER:
        return _by_pivots(matrix, frame, floor)
    upper = jnp.linalg.cholesky(matrix[::-1, ::-1])[::-1, ::-1]  # the null space is last
    definite = jnp.all(jnp.diagonal(upper) ** 2 > PIVOT_ULPS * jnp.finfo(matrix.dtype).eps)
    dual = jnp.where(frame.occupied[:, None], upper.T @ frame.dual, 0)
    plain = solve_triangular(upper, frame.basis), dual, jnp.zeros(len(matrix), bool)
    return run_if(~definite, lambda _: _by_pivots(matrix, frame, floor), plain)


def convexified(
    frame: WorkingSet,
    hessian: Array,
    gradient: Array,
    reach: Array,
    damping: Array,
) -> tuple[WorkingSet, Array]:
    """The same working set with the model of this Hessian, and the slots whose pivots it replaced.

    `frame` has a diagonal model of about the Hessian's size, in which the damping is measured.
    """
    # Reflections round each column of the basis as a whole. What that leaves in the null space
    # would move a variable that is held, and far if it is much softer than the rest.
    sizes = jnp.abs(frame.basis)
    rounding = REFLECTION_ULPS * jnp.finfo(sizes.dtype).eps * jnp.max(sizes, axis=0)
    is_rounding = ~frame.occupied[:, None] & (sizes <= rounding[None, :])
    frame = replace(frame, basis=jnp.where(is_rounding, 0, frame.basis))
    rotated = matmul(matmul(frame.basis, hessian), frame.basis.T)
    rotated += damping * jnp.eye(reach.size, dtype=reach.dtype)
    downhill = vecmat(jnp.where(frame.occupied, 0, frame.gradient), frame.basis)
    floor = max_abs(downhill / reach) / FLAT_STEP + jnp.finfo(reach.dtype).eps ** 0.5
    basis, dual, replaced = _factorised(rotated, frame, floor)
    return replace(frame, basis=basis, dual=dual, gradient=matvec(basis, gradient)), replaced
