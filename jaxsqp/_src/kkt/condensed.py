"""Condensing the constraints into H + AᵀC⁻¹A, which is positive definite just if the KKT matrix has
the inertia of a minimum. So a Cholesky factorisation is also the test of that."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsqp._src.algebra.dense import (
    BLOCKED_ORDER,
    all_finite,
    diagonal_matrix,
    indices,
    matmul,
    matvec,
    outer,
    pick,
    power_of_eps,
    vecmat,
)
from jaxsqp._src.compiler import cost
from jaxsqp._src.control import record, repeat
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.matrix import Matrix, as_matrix

# Condensing loses eps / C of H to rounding, while a floor under C is an error of its own size. The
# two are equal at eps to this power. Refinement mends both.
CONDENSING_EXPONENT = 1 / 2
# A factorisation and its solves go over the matrix about this many times, outside the library.
PASSES = 12


def work_of(order: int, rows: float, cubic: float = 1 / 6) -> float:
    """Of condensing these rows and factorising, in `cost.work`'s units."""
    products = order**2 * (rows + cubic * order)
    return products / cost.LIBRARY_SPEED + PASSES * order * (order + rows)


def weights_of(matrix: Kkt) -> Array:
    """C⁻¹, with the floor. A row's is relative to its largest Aᵢⱼ²/Hⱼⱼ, or it would swamp a row
    whose slope is faint, or whose variables a barrier holds."""
    compliance = jnp.maximum(jnp.abs(matrix.hessian.diagonal), 1) ** -0.5
    floor = (
        power_of_eps(CONDENSING_EXPONENT, compliance)
        * matrix.jacobian.largest_in_rows(compliance) ** 2
    )
    return 1 / jnp.maximum(matrix.dual_diagonal, floor)


def with_rounding(matrices: Array) -> Array:
    """With each diagonal raised by the rounding of a Cholesky factorisation, √order ulps. Without
    that, a direction along which nothing changes would fail the test half of the time."""
    order, eps = matrices.shape[-1], float(jnp.finfo(matrices.dtype).eps)
    return matrices * (1 + order**0.5 * eps * jnp.eye(order, dtype=matrices.dtype))


def solve(jacobian: Matrix, weights: Array, of_x: Callable[[Array], Array], right: Array) -> Array:
    """The KKT system, given a solver for the condensed one."""
    primal, dual = jnp.split(right, [jacobian.shape[1]])
    step = of_x(primal + jacobian.combine(weights * dual))
    return jnp.concatenate([step, weights * (jacobian.times(step) - dual)])


@record
class _Cholesky:
    triangle: Array  # L if it is large, and else L⁻¹, which needs no library to apply
    jacobian: Array
    weights: Array


@dataclasses.dataclass(frozen=True)
class Dense:
    """For a matrix without a pattern."""

    def least_dual(self, matrix: Kkt, inequalities: int) -> float:
        return 0.0

    def blank(self, matrix: Kkt) -> _Cholesky:
        parts = matrix.hessian.lower.entries, matrix.jacobian.entries, matrix.dual_diagonal
        return _Cholesky(*map(jnp.zeros_like, parts))

    def factorise(self, matrix: Kkt) -> tuple[_Cholesky, Array]:
        lower, jacobian = matrix.hessian.lower.entries, matrix.jacobian.entries
        weights, is_large = weights_of(matrix), matrix.n >= BLOCKED_ORDER
        condensed = diagonal_matrix(matrix.hessian.diagonal) + lower
        if jacobian.size:
            condensed += matmul(jacobian.T, weights[:, None] * jacobian)
        if is_large:  # LAPACK reads only the lower triangle
            triangle = jnp.linalg.cholesky(with_rounding(condensed), symmetrize_input=False)
        else:
            triangle = _inverse_factor(with_rounding(condensed + lower.T))
        failed = ~all_finite(jnp.diagonal(triangle))
        return _Cholesky(triangle, jacobian, weights), failed.astype(jnp.int32)

    def solve(self, factors: _Cholesky, right: Array) -> Array:
        triangle = factors.triangle

        def of_x(vector: Array) -> Array:
            if len(triangle) >= BLOCKED_ORDER:
                return cho_solve((triangle, True), vector)
            return vecmat(matvec(triangle, vector), triangle)

        return solve(as_matrix(factors.jacobian), factors.weights, of_x, right)


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹ for LLᵀ = matrix, by elimination in place: once column k has been cleared below the
    diagonal, it stores what the same row operations do to the identity."""
    position = indices(len(matrix))

    def eliminate(k: Array, rows: Array) -> Array:
        row = pick(rows, k)
        pivot = pick(row, k)
        factors = jnp.where(position > k, row / pivot, 0)  # the column, by symmetry
        rows = jnp.where((position > k)[:, None] & (position == k)[None, :], 0, rows)
        return rows - outer(factors, jnp.where(position == k, 1, row))

    rows = repeat(len(matrix), eliminate, matrix)
    unit = jnp.tril(rows, -1) + jnp.eye(len(matrix), dtype=matrix.dtype)
    return unit / jnp.sqrt(jnp.diagonal(rows))[:, None]
