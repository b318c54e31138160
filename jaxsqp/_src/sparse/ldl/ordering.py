"""Choosing the pivots, from the pattern alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra, min_weight_full_bipartite_matching
from scipy.sparse.linalg import spilu

from jaxsqp._src.sparse.limits import TooDenseError

# A node with more neighbours than this many times the root of their number goes last. Minimum
# degree would spend most of its time on it, and put it there anyway.
DENSE_DEGREE = 10
# The last dense block is taken to be no smaller than the widest cut over this.
CUT_SLACK = 2
# What a pair costs more if its entry depends on x, and so may vanish; and what a row without a pair
# costs for each of its entries, up to the third number.
VARYING_COST, UNPAIRED_COST, LONG_ROW = 100, 10_000, 8


def _matching(rows: sparse.csr_array) -> np.ndarray:
    """A variable that is in few other rows is the safest partner: it cannot make the rows that are
    eliminated so far dependent. A long row needs one most, since alone it would fill in most."""
    count, width = rows.shape
    if not count:
        return np.zeros(0, np.int64)
    costs, others = rows.copy(), np.bincount(rows.indices, minlength=width)[rows.indices]
    costs.data = np.minimum(others, VARYING_COST) + VARYING_COST * 1.0 * np.isinf(rows.data)
    alone = sparse.diags_array(UNPAIRED_COST * (1.0 + np.minimum(np.diff(rows.indptr), LONG_ROW)))
    partner = min_weight_full_bipartite_matching(sparse.hstack([costs, alone], "csr"))[1]
    return np.where(partner < width, partner, -1)


def partners(jacobian: sparse.csr_array, inequalities: int) -> np.ndarray:
    """For each constraint, the variable to eliminate it with, or −1. Infinite entries depend on x.

    Alone, an equality would be a pivot of zero, and an active inequality nearly so. The equalities
    choose first.
    """
    of_equalities = _matching(jacobian[inequalities:])
    left = np.setdiff1d(np.arange(jacobian.shape[1]), of_equalities)
    return np.append(
        np.append(left, -1)[_matching(jacobian[:inequalities][:, left])], of_equalities
    )


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SciPy offers SuperLU's ordering only with a factorisation, so this asks for the cheapest."""
    dominant = sparse.csc_array(sparse.diags_array(4 * graph.sum(axis=1) + 1.0) - graph)
    factors = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _postorder(graph: sparse.csr_array) -> np.ndarray:
    """An order with the same fill, in which each subtree of the elimination tree is contiguous."""
    earlier, size = sparse.tril(graph, -1, "csr"), graph.shape[0]
    neighbours, starts = earlier.indices.tolist(), earlier.indptr.tolist()
    parent, ancestor, weight = [size] * size, [size] * size, [1] * (size + 1)
    for node in range(size):
        for climber in neighbours[starts[node] : starts[node + 1]]:
            while climber < node:
                ancestor[climber], below, climber = node, climber, ancestor[climber]
                if climber == size:
                    parent[below] = node
                    weight[node] += weight[below]
    # Each node takes the last place of its subtree's range, and its children share the rest.
    free, place = [0] * size + [size], [0] * size
    for node in reversed(range(size)):
        place[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= weight[node]
    return np.argsort(place)


def _widest_cut(graph: sparse.csr_array) -> int:
    """Of the nodes at each distance from one node, the most that farther ones join together.

    In a mesh that is a cross-section, and in a tree it is 1. In a random graph it is a good share
    of all the nodes, and so is the dense block that any order ends with.
    """
    labels = connected_components(graph, directed=False)[1]
    root = np.argmax(labels == np.bincount(labels).argmax())
    distance = dijkstra(graph, indices=root, unweighted=True)
    counts = np.bincount(distance[np.isfinite(distance)].astype(int))
    beyond = np.flatnonzero(np.isfinite(distance) & (distance >= counts.argmax()))
    labels = connected_components(graph[beyond][:, beyond], directed=False)[1]
    return int(np.bincount(labels[distance[beyond] == counts.argmax()]).max())


def elimination_order(graph: sparse.csr_array, early: np.ndarray, most_entries: int) -> np.ndarray:
    """An order with little fill, for a symmetric pattern without a diagonal. The `early` nodes
    come before their other neighbours."""
    dense = np.diff(graph.indptr) > DENSE_DEGREE * graph.shape[0] ** 0.5
    first, rest = np.flatnonzero(early & ~dense), np.flatnonzero(~early & ~dense)
    if rest.size:
        links = graph[rest][:, first]
        joined = sparse.triu(graph[rest][:, rest] + links @ links.T, 1, "csr").sign()
        joined = joined + joined.T
        # Minimum degree takes minutes on a graph that fills in, so such a one is refused unseen.
        if (rest.size / CUT_SLACK) ** 2 / 2 > most_entries:
            entries = (_widest_cut(joined) // CUT_SLACK) ** 2 // 2
            if entries > most_entries:
                raise TooDenseError(f"its factors would fill in to about {entries:,} entries")
        rest = rest[_minimum_degree(joined)]
    order = np.concatenate([first, rest, np.flatnonzero(dense)])
    return order[_postorder(graph[order][:, order])]
