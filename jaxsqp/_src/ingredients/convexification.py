"""Turning a Hessian of any inertia into the positive definite model that the subproblem needs.

The blocks on the working set's null space and on its range are shifted separately. The step
depends on the first alone, which is left untouched when it is positive definite: that keeps
convergence quadratic.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import loop, record, repeat
from jaxsqp._src.ingredients import working_set
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.linalg import matmul, diagonal_matrix, inverse_cholesky, max_abs, outer, pick, put

# In a direction without curvature, the shift allows a step of this many times the size of x.
FLAT_STEP = 10.0
# The range block only matters once a row is dropped; this keeps that step finite.
LEAST_RANGE_SHIFT = 1e-4
# Halvings of the shift's exponent: enough to find it within a factor of about 2.
BISECTIONS = 6
# Twice the least shift turns the most negative eigenvalue into its mirror image.
SHIFT_SAFETY = 2.0
# One factorisation as given, one shifted, and one in case rounding defeats that.
ATTEMPTS = 3


@record
class Convexified:
    basis: Array
    metric: Array  # the diagonal in which shifts are measured
    null_shifted: Array
    range_shifted: Array


def _metric(hessian: Array, local: LocalModel) -> Array:
    """Each variable's own stiffness, which makes a shift independent of the units of x."""
    slope = max_abs(local.point.gradient * local.size)
    stiffest = max_abs(hessian * outer(local.size, local.size))
    floor = slope + jnp.finfo(hessian.dtype).eps ** 0.5 * stiffest
    return jnp.abs(jnp.diagonal(hessian)) + jnp.where(floor > 0, floor, 1) / local.reach**2


def _least_shift(matrix: Array, block: Array, floor: Array) -> Array:
    """A shift of the `block` diagonal entries that makes `matrix` definite; 0 if it is already."""
    ceiling = jnp.asarray(1 / jnp.finfo(matrix.dtype).eps, matrix.dtype)

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = carry
        shift = jnp.where(count == 0, 0, jnp.where(count == 1, floor, jnp.sqrt(low * high)))
        definite = inverse_cholesky(matrix + diagonal_matrix(jnp.where(block, shift, 0)))[1]
        return count + 1, jnp.where(definite, low, shift), jnp.where(definite, shift, high)

    start = jnp.int32(0), jnp.zeros_like(floor), ceiling
    return SHIFT_SAFETY * loop(lambda c: (c[0] < 2 + BISECTIONS) & (c[2] > floor), narrow, start)[2]


def convexify(hessian: Array, local: LocalModel, working: Array, damping: Array) -> Convexified:
    point, metric = local.point, _metric(hessian, local)
    frame = working_set.factorise(diagonal_matrix(metric**-0.5), point.gradient, point, working, local.rows.equality)
    in_range = frame.occupied
    identity = jnp.eye(metric.size, dtype=metric.dtype)
    rotated = matmul(matmul(frame.basis, hessian), frame.basis.T) + damping * identity

    downhill = jnp.where(in_range, 0, frame.gradient) @ frame.basis
    null_floor = max_abs(downhill / local.reach) / (SHIFT_SAFETY * FLAT_STEP) + jnp.finfo(metric.dtype).eps ** 0.5
    floors = jnp.stack([null_floor, jnp.maximum(null_floor, LEAST_RANGE_SHIFT)])

    def shifted(shifts: Array) -> Array:
        return rotated + diagonal_matrix(jnp.where(in_range, shifts[1], shifts[0]))

    def shift_block(which: Array, shifts: Array) -> Array:
        hidden = (in_range[:, None] | in_range[None, :]) & (which == 0)
        more = _least_shift(jnp.where(hidden, identity, shifted(shifts)), in_range == (which == 1), pick(floors, which))
        return put(shifts, which, pick(shifts, which) + more)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, shifts, _, _ = carry
        shifts = repeat(jnp.where(count > 0, 2, 0), shift_block, shifts)
        return count + 1, shifts, *inverse_cholesky(shifted(shifts))

    start = jnp.int32(0), jnp.zeros_like(floors), identity, jnp.bool_(False)
    _, shifts, inverse, definite = loop(lambda c: (c[0] < ATTEMPTS) & ~c[3], attempt, start)
    basis = matmul(jnp.where(definite, inverse, identity), frame.basis)
    return Convexified(basis, metric, shifts[0] > 0, shifts[1] > 0)
