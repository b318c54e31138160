"""A sparse matrix as a list of entries, and its products with vectors."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import matvec, outer, take, vecmat
from jaxsqp._src.control import record
from jaxsqp._src.sparse.ellpack import Pattern


@record
class Matrix:
    pattern: Pattern
    entries: Array

    @classmethod
    def zeros(cls, pattern: Pattern, like: Array) -> "Matrix":
        return cls(pattern, jnp.zeros(pattern.rows.size, like.dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def with_entries(self, entries: Array) -> "Matrix":
        return type(self)(self.pattern, entries)

    def only_rows(self, kept: Array) -> "Matrix":
        """With zeros in the other rows, even in place of what is not finite."""
        return self.with_entries(jnp.where(take(kept, self.pattern.rows), self.entries, 0))

    def __abs__(self) -> "Matrix":
        return self.with_entries(jnp.abs(self.entries))

    def __sub__(self, other: "Matrix") -> "Matrix":
        """Of two with one pattern."""
        return self.with_entries(self.entries - other.entries)

    def times(self, vector: Array) -> Array:
        return self.pattern.by_row.reduced(jnp.sum, self.entries, vector)

    def combine(self, weights: Array) -> Array:
        """The transpose times a vector."""
        return self.T.times(weights)

    def scaled(self, by_row: Array, by_column: Array) -> "Matrix":
        factors = take(by_row, self.pattern.rows) * take(by_column, self.pattern.columns)
        return self.with_entries(self.entries * factors)

    def largest_in_rows(self, by_column: Array) -> Array:
        return self.pattern.by_row.reduced(jnp.max, jnp.abs(self.entries), by_column)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.pattern.T, self.entries)


@record
class Full(Matrix):
    """A dense matrix with the same operations. Its entries are a 2-D array, with no pattern."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def only_rows(self, kept: Array) -> "Matrix":
        return self.with_entries(jnp.where(kept[:, None], self.entries, 0))

    def times(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def combine(self, weights: Array) -> Array:
        return vecmat(weights, self.entries)

    def scaled(self, by_row: Array, by_column: Array) -> "Matrix":
        return self.with_entries(self.entries * outer(by_row, by_column))

    def largest_in_rows(self, by_column: Array) -> Array:
        return jnp.max(jnp.abs(self.entries) * by_column[None, :], axis=1, initial=0)

    @property
    def T(self) -> "Matrix":
        return self.with_entries(self.entries.T)


def as_matrix(matrix: Array | Matrix) -> Matrix:
    return matrix if isinstance(matrix, Matrix) else Full(None, matrix)  # type: ignore[arg-type]


def largest_in_rows(matrix: Array | Matrix, by_column: Array) -> Array:
    """The largest magnitude in each row, dense or sparse, once the columns have these factors."""
    return as_matrix(matrix).largest_in_rows(by_column)


def only_rows(matrix: Array | Matrix, kept: Array) -> Array | Matrix:
    only = as_matrix(matrix).only_rows(kept)
    return only if isinstance(matrix, Matrix) else only.entries


def entries_of(matrix: Array | Matrix) -> Array:
    return matrix.entries if isinstance(matrix, Matrix) else matrix


@record
class Symmetric:
    diagonal: Array
    lower: Matrix  # the entries below the diagonal

    @classmethod
    def of_dense(cls, matrix: Array) -> "Symmetric":
        return cls(jnp.diagonal(matrix), as_matrix(jnp.tril(matrix, -1)))

    def __abs__(self) -> "Symmetric":
        return Symmetric(jnp.abs(self.diagonal), abs(self.lower))

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector + self.lower.times(vector) + self.lower.combine(vector)
