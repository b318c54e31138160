"""Finding a block-tridiagonal order for H + AᵀA from the patterns alone. It runs once, in NumPy."""

import bisect
import collections
import dataclasses
import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# At most this many rows, and as many columns, are set apart from the band. Each widens every block.
MOST_OUTLIERS = 16
# One is set apart if it has this many times the entries of every ordinary one.
OUTLYING = 2
# The pattern of AᵀA is not formed if its rows would add more entries than this.
MOST_PRODUCTS = 2 * 10**7


@dataclasses.dataclass(frozen=True)
class Band:
    block: np.ndarray  # of each variable, or −1 for one of the border, such as a free final time
    long_rows: np.ndarray  # those that reach across the blocks, such as a budget

    @property
    def count(self) -> int:
        return int(self.block.max()) + 1

    @property
    def width(self) -> int:
        """Of the widest block, with a running sum for each long row."""
        return int(np.bincount(self.block[self.block >= 0]).max()) + self.long_rows.size

    @property
    def border(self) -> int:
        return int(np.sum(self.block < 0))

    @property
    def rounds(self) -> int:
        """Those of cyclic reduction, and its last factorisation."""
        return math.ceil(math.log2(max(self.count - 1, 1))) + 1


def _outliers(sizes: np.ndarray) -> np.ndarray:
    """The few that are far larger than the rest."""
    order = np.argsort(-sizes, kind="stable")[: MOST_OUTLIERS + 1]
    drops = np.flatnonzero(sizes[order[:-1]] > OUTLYING * np.maximum(sizes[order[1:]], 1))
    return np.sort(order[: drops[-1] + 1 if drops.size else 0])


def _ends(needed: np.ndarray, width: int) -> list[int] | None:
    """Where each block ends, if none may be wider than this. After a block that ends at e, the
    next must reach `needed[e]`. Each is as wide as still lets the later ones fit."""
    size, following = needed.size - 1, {}
    in_reach = collections.deque([size])  # ends from which the rest can be divided, latest first
    for end in range(size - 1, -1, -1):
        if in_reach[0] > end + width:
            in_reach.popleft()
        if not in_reach:
            return None
        if in_reach[0] >= needed[end]:
            following[end] = in_reach[0]
            in_reach.append(end)
    ends = [following[0]]
    while ends[-1] < size:
        ends.append(following[ends[-1]])
    return ends


def _blocks(graph: sparse.csr_array) -> np.ndarray:
    """Each node's, such that edges join only neighbouring blocks, which are as thin as they can be
    in the order of reverse Cuthill and McKee."""
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    farthest, edges = np.arange(place.size), graph.tocoo()
    np.maximum.at(farthest, place[edges.row], place[edges.col])
    needed = np.append(0, np.maximum.accumulate(farthest) + 1)
    bandwidth = max(int(np.max(farthest - np.arange(place.size))), 1)
    # Blocks of the bandwidth always fit, and two must span it.
    widths = range(bandwidth // 2 + 1, bandwidth + 1)
    thinnest = widths[bisect.bisect(widths, False, key=lambda w: _ends(needed, w) is not None)]
    return np.searchsorted(_ends(needed, thinnest) or [], place, side="right")


def find(jacobian: sparse.csr_array, hessian: sparse.csr_array) -> Band | None:
    """None if the rows are too long to look."""
    lengths = np.diff(jacobian.indptr).astype(np.int64)
    long_rows = _outliers(lengths)
    short = np.setdiff1d(np.arange(lengths.size), long_rows)
    if np.sum(lengths[short] ** 2) > MOST_PRODUCTS:
        return None
    rows = jacobian.astype(bool)[short]
    graph = sparse.csr_array(rows.T @ rows + hessian.astype(bool))
    inner = np.setdiff1d(np.arange(graph.shape[0]), _outliers(np.diff(graph.indptr)))
    block = np.full(graph.shape[0], -1)
    block[inner] = _blocks(graph[inner][:, inner])
    return Band(block, long_rows)
