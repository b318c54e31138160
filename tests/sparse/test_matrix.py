import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp._src.sparse.ellpack import Pattern
from jaxsqp._src.sparse.matrix import Matrix


def arrow(n):
    """A diagonal with a full row and a full column, and with one of each that is empty."""
    dense = np.eye(n + 1, n)
    dense[3] = dense[:, 5] = 1
    dense[7] = dense[:, 9] = 0
    return dense * np.random.default_rng(0).normal(size=dense.shape)


def as_matrix(dense):
    rows, columns = np.nonzero(dense)
    return Matrix(Pattern.of(rows, columns, dense.shape), dense[rows, columns])


@jax.jit
def products(matrix, x, y):
    return matrix.times(x), matrix.combine(y), matrix.largest_in_rows(abs(x))


@pytest.mark.parametrize("dense", [arrow(12), arrow(500), np.zeros((3, 4)), np.zeros((0, 4))])
def test_products_are_those_of_the_dense_matrix(dense):
    y, x = (np.cos(np.arange(size)) for size in dense.shape)
    expected = dense @ x, y @ dense, abs(dense * x).max(axis=1)
    for found, wanted in zip(products(as_matrix(dense), x, y), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-12)


def test_a_long_row_does_not_pad_the_others():
    pattern = as_matrix(arrow(2000)).pattern
    assert sum(table.size for table in pattern.by_row.entries) < 2 * pattern.rows.size


def test_padding_spreads_no_nan():
    dense, x = arrow(12), np.append(np.nan, np.ones(11))
    assert (np.isnan(products(as_matrix(dense), x, np.ones(13))[0]) == (dense[:, 0] != 0)).all()
