"""A sparse matrix as a list of entries, and its products with vectors."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import take
from jaxsqp._src.control import record, static


def _totals(values: Array, places: Array, size: int) -> Array:
    spots = jnp.zeros_like(values, shape=size).at[places]
    return spots.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@record
class Matrix:
    shape: tuple[int, int] = static()
    rows: Array
    columns: Array
    entries: Array

    def with_entries(self, entries: Array) -> "Matrix":
        return Matrix(self.shape, self.rows, self.columns, entries)

    def only_rows(self, kept: Array) -> "Matrix":
        """With zeros in the other rows, even in place of what is not finite."""
        return self.with_entries(jnp.where(take(kept, self.rows), self.entries, 0))

    def __abs__(self) -> "Matrix":
        return self.with_entries(jnp.abs(self.entries))

    def __sub__(self, other: "Matrix") -> "Matrix":
        """Of two with one pattern."""
        return self.with_entries(self.entries - other.entries)

    def times(self, vector: Array) -> Array:
        return _totals(self.entries * take(vector, self.columns), self.rows, self.shape[0])

    def combine(self, weights: Array) -> Array:
        """The transpose times a vector."""
        return _totals(self.entries * take(weights, self.rows), self.columns, self.shape[1])

    def scaled(self, by_row: Array, by_column: Array) -> "Matrix":
        factors = take(by_row, self.rows) * take(by_column, self.columns)
        return self.with_entries(self.entries * factors)

    def largest_in_rows(self, by_column: Array) -> Array:
        sizes = jnp.abs(self.entries) * take(by_column, self.columns)
        return jnp.zeros_like(sizes, shape=self.shape[0]).at[self.rows].max(sizes)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.shape[::-1], self.columns, self.rows, self.entries)


def largest_in_rows(matrix: Array | Matrix, by_column: Array) -> Array:
    """The largest magnitude in each row, dense or sparse, once the columns have these factors."""
    if isinstance(matrix, Matrix):
        return matrix.largest_in_rows(by_column)
    return jnp.max(jnp.abs(matrix) * by_column[None, :], axis=1, initial=0)


def only_rows(matrix: Array | Matrix, kept: Array) -> Array | Matrix:
    if isinstance(matrix, Matrix):
        return matrix.only_rows(kept)
    return jnp.where(kept[:, None], matrix, 0)


def entries_of(matrix: Array | Matrix) -> Array:
    return matrix.entries if isinstance(matrix, Matrix) else matrix


@record
class Symmetric:
    diagonal: Array
    lower: Matrix

    def __abs__(self) -> "Symmetric":
        return Symmetric(jnp.abs(self.diagonal), abs(self.lower))

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector + self.lower.times(vector) + self.lower.combine(vector)
