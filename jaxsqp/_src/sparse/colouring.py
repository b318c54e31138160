"""A sparse matrix's entries from a few products with it.

Columns that share no row have one colour, and one product gives them all. A few long rows would
force many colours, so they are read on their own.
"""

import numpy as np
from scipy import sparse

# A product with the transpose costs about this many plain ones.
REVERSE_COST = 2


def long_rows(pattern: sparse.csr_array, cost: float) -> np.ndarray:
    """The rows to read on their own, at this cost each, so that the fewest products are needed."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    count = np.argmin(cost * np.arange(order.size + 1) + np.concatenate([lengths[order], [0]]))
    return np.sort(order[:count])


def colours(pattern: sparse.csr_array) -> np.ndarray:
    """The first colour that each column can take. An empty column has −1."""
    by_column = sparse.csc_array(pattern)
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    taken, found = [0] * pattern.shape[0], []  # for each row, a bit for each of its colours
    for first, last in zip(starts, starts[1:], strict=False):
        own, forbidden = rows[first:last], 0
        for row in own:
            forbidden |= taken[row]
        free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= free
        found.append(free.bit_length() - 1 if own else -1)
    return np.array(found, np.int32)


def _without_rows(pattern: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    return pattern[np.setdiff1d(np.arange(pattern.shape[0]), rows)]


def for_jacobian(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The colours, the long rows, and each entry's place among the products and then those rows."""
    (height, width), apart = pattern.shape, long_rows(pattern, REVERSE_COST)
    colour, entries = colours(_without_rows(pattern, apart)), pattern.tocoo()
    row, column = entries.row.astype(np.int64), entries.col
    in_products = colour[column].astype(np.int64) * height + row
    in_rows = (
        (colour.max() + 1).astype(np.int64) * height + np.searchsorted(apart, row) * width + column
    )
    return colour, apart, np.where(np.isin(row, apart), in_rows, in_products)


def for_hessian(
    pattern: sparse.csr_array, row: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The colours, and the places of these entries among the products.

    A long row is also a column, so it gets a colour of its own and is read from that.
    """
    apart = long_rows(pattern, 1)
    is_apart = np.isin(np.arange(pattern.shape[0]), apart)
    colour = np.full(is_apart.size, -1, np.int32)
    colour[~is_apart] = colours(_without_rows(pattern, apart)[:, np.flatnonzero(~is_apart)])
    colour[apart] = colour.max() + 1 + np.arange(apart.size)
    row, column = np.where(is_apart[row], (column, row), (row, column))
    return colour, colour[column].astype(np.int64) * is_apart.size + row
