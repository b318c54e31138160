"""The ways to factorise a KKT matrix. None pivots by value, so each needs it regularised."""

from typing import Any, Protocol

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
    take,
    vecmat,
)
from jaxsqp._src.control import record, repeat, static
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.ldl.factors import Plan

# An equality whose partner is missing or has dropped out is a pivot on its own, and needs a C of
# at least eps to this power.
UNPAIRED_EXPONENT = 9 / 16
# Condensing loses eps / C of H to rounding, while a floor under C is an error of its own size. The
# two are equal at eps to this power.
CONDENSING_EXPONENT = 1 / 2


class Factorisation(Protocol):
    """It works in scaled unknowns, and knows nothing of accuracy."""

    def least_dual(self, matrix: Kkt) -> Array:
        """What it needs added to C, however small the regularisation is otherwise."""

    def blank(self, matrix: Kkt) -> Any:
        """Zeros in the form of the factors."""

    def factorise(self, matrix: Kkt) -> tuple[Any, Array]:
        """The factors, and how many more negative eigenvalues there are than constraints."""

    def solve(self, factors: Any, right: Array) -> Array: ...


@record
class Tiles:
    """Sparse LDLᵀ, in which each constraint shares a 2×2 pivot with a variable if it can."""

    inequalities: int = static()
    plan: Plan
    pivots: Array  # for each constraint, the entry of A that it is eliminated by, or −1

    def least_dual(self, matrix: Kkt) -> Array:
        partners = take(jnp.pad(matrix.jacobian.entries, (1, 0)), self.pivots + 1)
        is_alone = (indices(partners.size) >= self.inequalities) & (partners == 0)
        return jnp.where(is_alone, power_of_eps(UNPAIRED_EXPONENT, partners), 0)

    def blank(self, matrix: Kkt) -> Array:
        return self.plan.blank(matrix.scale)

    def factorise(self, matrix: Kkt) -> tuple[Array, Array]:
        diagonal = jnp.concatenate([matrix.hessian.diagonal, -matrix.dual_diagonal])
        others = jnp.concatenate([matrix.hessian.lower.entries, matrix.jacobian.entries])
        factors, negatives = self.plan.factorise(diagonal, others, matrix.n)
        return factors, negatives - matrix.dual_diagonal.size

    def solve(self, factors: Array, right: Array) -> Array:
        return self.plan.solve(factors, right)


@record
class _Cholesky:
    triangle: Array  # L if it is large, and else L⁻¹, which needs no library to apply
    jacobian: Array
    weights: Array  # C⁻¹


@record
class Condensed:
    """Dense Cholesky of H + AᵀC⁻¹A, which is positive definite just if the inertia is right."""

    def least_dual(self, matrix: Kkt) -> Array:
        floor = power_of_eps(CONDENSING_EXPONENT, matrix.scale)
        return jnp.maximum(floor - matrix.dual_diagonal, 0)

    def blank(self, matrix: Kkt) -> _Cholesky:
        parts = matrix.hessian.lower.entries, matrix.jacobian.entries, matrix.dual_diagonal
        return _Cholesky(*map(jnp.zeros_like, parts))

    def factorise(self, matrix: Kkt) -> tuple[_Cholesky, Array]:
        lower, jacobian = matrix.hessian.lower.entries, matrix.jacobian.entries
        weights = 1 / matrix.dual_diagonal
        condensed = diagonal_matrix(matrix.hessian.diagonal) + lower + lower.T
        if jacobian.size:
            condensed += matmul(jacobian.T, weights[:, None] * jacobian)
        is_large = matrix.n >= BLOCKED_ORDER
        triangle = jnp.linalg.cholesky(condensed) if is_large else _inverse_factor(condensed)
        return _Cholesky(triangle, jacobian, weights), (~all_finite(triangle)).astype(jnp.int32)

    def solve(self, factors: _Cholesky, right: Array) -> Array:
        triangle, jacobian, weights = factors.triangle, factors.jacobian, factors.weights
        primal, dual = jnp.split(right, [len(triangle)])
        primal += vecmat(weights * dual, jacobian)
        if len(triangle) >= BLOCKED_ORDER:
            step = cho_solve((triangle, True), primal)
        else:
            step = vecmat(matvec(triangle, primal), triangle)
        return jnp.concatenate([step, weights * (matvec(jacobian, step) - dual)])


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
