"""The condensed matrix H + AᵀC⁻¹A as a chain of dense blocks with a border.

A row of A touches only two neighbouring blocks and the border, which is one element of the chain.
So an element is its share of H, plus RᵀC⁻¹R for its rows R, and all of it is gathered.

A long row a, with the piece aₖ in block k, gets a running sum tₖ in each of the K blocks:

    (a·x)² = the least over t of K·Σ (aₖ·xₖ + tₖ − tₖ₊₁)²,    with t₀ = t_K = 0

Those K rows are short, and eliminating t gives back the same matrix, with the same inertia.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsqp._src.algebra import cyclic_reduction
from jaxsqp._src.algebra.dense import all_finite, take
from jaxsqp._src.control import record, static
from jaxsqp._src.kkt import condensed
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.band import Band
from jaxsqp._src.sparse.ellpack import Pattern, indices_of
from jaxsqp._src.sparse.matrix import Matrix

# The tables point into a vector that begins with these numbers, and goes on with the entries.
_LEADING = (0, 1, -1)
_ZERO, _ONE, _MINUS_ONE = range(len(_LEADING))


def _gathered(table: Array, *entries: Array) -> Array:
    return take(jnp.concatenate([jnp.array(_LEADING, entries[0].dtype), *entries]), table)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """For each item, how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size) - np.searchsorted(groups[order], groups[order])
    return ranks


class _Places:
    """Where the variables lie in the elements. Each block begins with its running sums."""

    def __init__(self, band: Band) -> None:
        self.block, self.width, self.sums = band.block, band.width, band.long_rows.size
        self.count, self.size = max(band.count - 1, 1), 2 * band.width + band.border
        self.rank = _ranks(band.block)

    def element(self, block: np.ndarray) -> np.ndarray:
        """The one that begins with this block, if there is such."""
        return np.clip(block, 0, self.count - 1)

    def within(self, element: np.ndarray, variable: np.ndarray) -> np.ndarray:
        block, rank = self.block[variable], self.rank[variable]
        return rank + np.where(
            block < 0, 2 * self.width, (block - element) * self.width + self.sums
        )

    def least_block(self, groups: np.ndarray, variables: np.ndarray, count: int) -> np.ndarray:
        """Among each group's variables, apart from the border."""
        least, inner = np.full(count, self.count), self.block[variables] >= 0
        np.minimum.at(least, groups[inner], self.block[variables[inner]])
        return least


def _hessian_table(at: _Places, band: Band, below: sparse.coo_array) -> np.ndarray:
    n, table = band.block.size, np.full((at.count, at.size, at.size), _ZERO, np.int32)
    # A gap in a block gets a 1 on the diagonal, and so does t₀. The other sums have their rows.
    table[:, np.arange(at.sums, at.width), np.arange(at.sums, at.width)] = _ONE
    last = np.arange(at.width + at.sums * (band.count > 1), 2 * at.width)
    table[-1, last, last] = table[0, np.arange(at.sums), np.arange(at.sums)] = _ONE
    rows, columns = (np.append(np.arange(n), end) for end in (below.row, below.col))
    entries = np.arange(rows.size)
    element = at.element(at.least_block(np.tile(entries, 2), np.append(rows, columns), rows.size))
    rows, columns = at.within(element, rows), at.within(element, columns)
    table[element, rows, columns] = table[element, columns, rows] = len(_LEADING) + entries
    return table


def _row_tables(at: _Places, band: Band, entries: sparse.coo_array) -> tuple[np.ndarray, ...]:
    """The rows R of each element; the constraint that each is from; and its share K, 1 or 0."""
    count, pieces = entries.shape[0], np.arange(at.sums * band.count)
    which, block = np.divmod(pieces, band.count)
    # The pieces are numbered after the constraints. The last also has the row's part of the border.
    is_long = np.isin(entries.row, band.long_rows)
    piece = np.searchsorted(band.long_rows, entries.row) * band.count
    rows = np.where(is_long, count + piece + band.block[entries.col] % band.count, entries.row)
    element = at.element(
        np.append(at.least_block(rows, entries.col, count + pieces.size)[:count], block)
    )
    element[np.setdiff1d(np.arange(count), rows)] = at.count  # rows with no entries are in none
    line = _ranks(element)
    height = int(line[element < at.count].max(initial=-1)) + 1
    table = np.full((at.count, height, at.size), _ZERO, np.int32)
    columns = at.within(element[rows], entries.col)
    table[element[rows], line[rows], columns] = len(_LEADING) + np.arange(rows.size)
    for step, sign in enumerate((_ONE, _MINUS_ONE)):
        own = (block + step > 0) & (block + step < band.count)
        row = count + pieces[own]
        column = (block[own] + step - element[row]) * at.width + which[own]
        table[element[row], line[row], column] = sign
    used = np.flatnonzero(element < at.count)
    sources, shares = np.zeros((2, at.count, height), np.int32)
    sources[element[used], line[used]] = np.append(np.arange(count), band.long_rows[which])[used]
    shares[element[used], line[used]] = np.where(used < count, 1, band.count)
    return table, sources, shares


def work_of(elements: int, rows: float, size: int) -> float:
    """Of a factorisation and its solves. Eliminating a block takes about 0.7·size³ products."""
    return elements * condensed.work_of(size, rows, 0.7)


@record
class _Factors:
    chain: cyclic_reduction.Factors
    jacobian: Array  # its entries
    weights: Array


@record
class Blocks:
    width: int = static()
    pattern: Pattern  # of the Jacobian
    hessian: Array  # these three are by element
    rows: Array
    right: Array
    sources: Array  # by row of each element
    shares: Array
    places: Array  # of each variable, among those of all elements

    @classmethod
    def of(
        cls, band: Band, below: sparse.coo_array, jacobian: sparse.coo_array, pattern: Pattern
    ) -> "Blocks":
        at, variables = _Places(band), np.arange(band.block.size)
        element = at.element(band.block)
        places = element * at.size + at.within(element, variables)
        right = np.full(at.count * at.size, _ZERO)
        right[places] = len(_LEADING) + variables
        rows, sources, shares = _row_tables(at, band, jacobian)
        tables = _hessian_table(at, band, below), rows, right.reshape(at.count, -1)
        return cls(at.width, pattern, *map(indices_of, (*tables, sources, shares, places)))

    @property
    def entries(self) -> int:
        return self.hessian.size + self.rows.size

    @property
    def work(self) -> float:
        return work_of(*self.rows.shape)

    def least_dual(self, matrix: Kkt, inequalities: int) -> float:
        return 0.0

    def blank(self, matrix: Kkt) -> _Factors:
        shapes = jax.eval_shape(self.factorise, matrix)[0]
        return jax.tree.map(lambda leaf: jnp.zeros_like(matrix.scale, shape=leaf.shape), shapes)

    def factorise(self, matrix: Kkt) -> tuple[_Factors, Array]:
        hessian, entries = matrix.hessian, matrix.jacobian.entries
        elements = _gathered(self.hessian, hessian.diagonal, hessian.lower.entries)
        weights = condensed.weights_of(matrix)
        if self.rows.size:
            rows = _gathered(self.rows, entries)
            elements += rows.mT @ ((self.shares * take(weights, self.sources))[..., None] * rows)
        chain = cyclic_reduction.factorise(condensed.with_rounding(elements), self.width)
        return _Factors(chain, entries, weights), (~all_finite(chain.last)).astype(jnp.int32)

    def solve(self, factors: _Factors, right: Array) -> Array:
        def of_x(vector: Array) -> Array:
            elements = _gathered(self.right, vector)
            return take(
                cyclic_reduction.solve(factors.chain, elements, self.width).ravel(), self.places
            )

        return condensed.solve(Matrix(self.pattern, factors.jacobian), factors.weights, of_x, right)
