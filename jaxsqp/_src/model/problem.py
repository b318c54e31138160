"""The flat problem that the solver sees, and its linearisation at a point.

Constraints are numbered as rows: g, then h, then (if there are bounds) lower − x and x − upper.
Bound rows have values and multipliers like the others, but no stored gradients.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import indices, matvec, pick, take, vecmat
from jaxsqp._src.control import record, static
from jaxsqp._src.model.functions import Functions, Parameters
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.sparse.matrix import Matrix, Symmetric


def far(like: Array) -> float:
    """The distance to a row that cannot bind. Finite, even squared, so that 0 × far is 0."""
    return float(jnp.finfo(like.dtype).max) ** 0.49


def _times(matrix: Array | Matrix, vector: Array) -> Array:
    return matrix.times(vector) if isinstance(matrix, Matrix) else matvec(matrix, vector)


def _combine(weights: Array, matrix: Array | Matrix) -> Array:
    return matrix.combine(weights) if isinstance(matrix, Matrix) else vecmat(weights, matrix)


@record
class Point:
    """Values and first derivatives at x. A is the gradients of all rows, one per line."""

    x: Array
    fun: Array
    rows: Array
    gradient: Array
    jacobian: Any  # of g and h only: an array, or a sparse `Matrix`

    @property
    def _bounded(self) -> bool:
        return self.rows.size > self.jacobian.shape[0]

    def times(self, step: Array) -> Array:
        """A · step."""
        general = _times(self.jacobian, step)
        return jnp.concatenate([general, -step, step]) if self._bounded else general

    def abs_times(self, size: Array) -> Array:
        """|A| · size."""
        general = _times(abs(self.jacobian), size)
        return jnp.concatenate([general, size, size]) if self._bounded else general

    def extent(self, size: Array) -> Array:
        """The size of each row within `size` of x."""
        return self.abs_times(size) + jnp.abs(self.rows)

    def combine(self, weights: Array) -> Array:
        """Aᵀ · weights."""
        general, lower, upper = self.split(weights)
        return _combine(general, self.jacobian) + upper - lower

    def abs_combine(self, weights: Array) -> Array:
        """|A|ᵀ · weights."""
        general, lower, upper = self.split(weights)
        return _combine(general, abs(self.jacobian)) + upper + lower

    def split(self, per_row: Array) -> tuple[Array, Array, Array]:
        """The entries for g and h, for lower bounds and for upper bounds (zeros if none)."""
        count, n = self.jacobian.shape
        if not self._bounded:
            return per_row, jnp.zeros(n, per_row.dtype), jnp.zeros(n, per_row.dtype)
        return per_row[:count], per_row[count : count + n], per_row[count + n :]

    def normal(self, row: Array) -> Array:
        """The gradient of one row."""
        count, n = self.jacobian.shape
        if not self._bounded:
            return pick(self.jacobian, row)
        variable = indices(n) + count
        bound = (variable + n == row).astype(self.x.dtype) - (variable == row).astype(self.x.dtype)
        return jnp.where(row < count, pick(self.jacobian, row), bound) if count else bound


@record
class Problem:
    functions: Functions = static()
    bounded: bool = static()
    parameters: Parameters
    lower: Array
    upper: Array
    structure: Structure | None = None  # if the method is to use sparsity

    @property
    def eps(self) -> float:
        return self.functions.eps

    @property
    def row_count(self) -> int:
        return self.functions.row_count + 2 * self.functions.n * self.bounded

    @property
    def is_g(self) -> np.ndarray:
        return np.arange(self.row_count) < self.functions.inequalities

    @property
    def is_bound(self) -> np.ndarray:
        return np.arange(self.row_count) >= self.functions.row_count

    @property
    def is_h(self) -> np.ndarray:
        return ~(self.is_g | self.is_bound)

    @property
    def valid_bounds(self) -> Array:
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and all rows. An inequality at −inf, such as an infinite bound, is merely far."""
        fun, rows = self.functions.values(x, self.parameters)
        if self.bounded:
            rows = jnp.concatenate([rows, self.lower - x, x - self.upper])
        return fun, jnp.where(self.is_h, rows, jnp.maximum(rows, -far(x)))

    def linearise(self, x: Array, fun: Array, rows: Array) -> Point:
        gradient, jacobian = self.functions.derivatives(x, self.parameters)
        if self.bounded:
            # A pinned variable never moves, so its derivatives need not exist.
            pinned = self.lower == self.upper
            gradient = jnp.where(pinned & ~jnp.isfinite(gradient), 0, gradient)
            jacobian = jnp.where(pinned[None, :] & ~jnp.isfinite(jacobian), 0, jacobian)
        return Point(x, fun, rows, gradient, jacobian)

    def sparse_point(self, x: Array) -> tuple[Point, Array]:
        """The same with a sparse Jacobian, and the product that checks its pattern."""
        assert self.structure is not None
        gradient, pinned = self.functions.gradient(x, self.parameters), self.lower == self.upper
        jacobian, check = self.structure.jacobian(self.functions, x, self.parameters)
        unused = take(pinned, jacobian.columns) & ~jnp.isfinite(jacobian.entries)
        jacobian = jacobian.with_entries(jnp.where(unused, 0, jacobian.entries))
        gradient = jnp.where(pinned & ~jnp.isfinite(gradient), 0, gradient)
        return Point(x, *self.values(x), gradient, jacobian), check

    def sparse_hessian(self, x: Array, f_weight: Array, weights: Array) -> tuple[Symmetric, Array]:
        assert self.structure is not None
        return self.structure.hessian(self.functions, x, self.parameters, f_weight, weights)

    def weighted_gradient(self, x: Array, f_weight: Array, weights: Array) -> Array:
        """The gradient of f_weight · f + weights · (g, h)."""
        general = weights[: self.functions.row_count]
        return self.functions.weighted_gradient(x, self.parameters, f_weight, general)

    def weighted_hessian(self, x: Array, f_weight: Array, weights: Array) -> Array:
        general = weights[: self.functions.row_count]
        return self.functions.weighted_hessian(x, self.parameters, f_weight, general)

    def violations(self, rows: Array) -> Array:
        return jnp.where(self.is_h, jnp.abs(rows), jnp.maximum(rows, 0))

    def satisfies_g(self, rows: Array, allowed: Array | float = 0) -> Array:
        return jnp.all((rows <= allowed) | ~self.is_g)
