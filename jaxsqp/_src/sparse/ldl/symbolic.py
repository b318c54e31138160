"""The symbolic phase: where each entry of the factor lies. It runs once, in NumPy."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxsqp._src.sparse.ldl.ordering import elimination_order
from jaxsqp._src.sparse.limits import TooDenseError

# Unknowns in a pivot, and in a tile. Larger tiles spend more on zeros than they save on indices.
PAIR, TILE = 2, 4
# Eliminating a row joins all its variables, which is cheap for up to this many.
SHORT_ROW = 32


@dataclasses.dataclass(frozen=True)
class Layout:
    """The factor's tiles, column by column. Each column starts with its diagonal tile."""

    slot: np.ndarray  # each unknown's place in the order of elimination, which has gaps
    starts: np.ndarray  # of each column among the tiles, and the end of the last
    rows: np.ndarray  # of each tile

    @property
    def count(self) -> int:
        return self.starts.size - 1

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.count), np.diff(self.starts))

    @property
    def updates(self) -> int:
        """How many products of tiles a factorisation takes."""
        below = np.diff(self.starts) - 1
        return int(np.sum(below * (below + 1) // 2))

    def tile_at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The tiles at these places, or −1."""
        keys, wanted = self.columns * self.count + self.rows, column * self.count + row
        found = np.searchsorted(keys, wanted)
        return np.where(keys[found] == wanted, found, -1)

    def places(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where the entries between these slots lie among those of all tiles."""
        lines = self.tile_at(row // TILE, column // TILE) * TILE + row % TILE
        return lines * TILE + column % TILE


def _graph(first: np.ndarray, second: np.ndarray, size: int) -> sparse.csr_array:
    apart = first != second
    half = sparse.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), (size, size))
    return (half + half.T).sign()


def _slots(
    first: np.ndarray, second: np.ndarray, partner: np.ndarray, most_tiles: int
) -> Iterator[np.ndarray]:
    """Orders to try. An unknown and its partner are ordered as one node, and share a pivot."""
    unknowns = np.arange(partner.size)
    leaders, node = np.unique(np.where(partner < 0, unknowns, partner), return_inverse=True)
    graph, widths = _graph(node[first], node[second], leaders.size), np.bincount(node)
    # A partner that touches nothing but its row, as a source term does, is dead weight wherever
    # that row fills in. Minimum degree cannot see this, so such pairs are also tried first.
    private = (np.diff(_graph(first, second, partner.size).indptr)[leaders] == 1) & (widths == PAIR)
    private &= np.diff(graph.indptr) <= SHORT_ROW
    for early in [private] * bool(private.any()) + [np.zeros_like(private)]:
        begins, position = np.zeros_like(leaders), 0
        order = elimination_order(graph, early, most_tiles * TILE**2)
        for k, width in zip(order.tolist(), widths[order].tolist(), strict=True):
            position += position % width
            begins[k], position = position, position + width
        yield begins[node] + (partner >= 0)


def analyse(first: np.ndarray, second: np.ndarray, partner: np.ndarray, most_tiles: int) -> Layout:
    """For a matrix with entries between these unknowns. Some name a partner; the rest have −1."""
    found: Layout | None = None
    for slot in _slots(first, second, partner, most_tiles):
        try:
            found = _filled(first, second, slot, found.rows.size if found else most_tiles)
        except TooDenseError as error:
            refusal = error
    if found is None:
        raise refusal
    return found


def _filled(first: np.ndarray, second: np.ndarray, slot: np.ndarray, most_tiles: int) -> Layout:
    count = int(slot.max()) // TILE + 1
    later = sparse.triu(_graph(slot[first], slot[second], count * TILE), 1, "csr")
    neighbours, ends = later.indices.tolist(), later.indptr.tolist()
    # Fill is followed unknown by unknown, or unrelated neighbours would fill each other's rows.
    inherited: dict[int, set[int]] = {}
    rows, starts = list[np.ndarray](), [0]
    for column in range(count):
        touched = {column * TILE}
        for unknown in range(column * TILE, (column + 1) * TILE):
            below = inherited.pop(unknown, set())
            below.update(neighbours[ends[unknown] : ends[unknown + 1]])
            touched |= below
            # These rows form a dense block, so its tiles are all still to come.
            if (certain := starts[-1] + (len(below) // TILE) ** 2 // 2) > most_tiles:
                raise TooDenseError(f"its factors fill in to over {certain * TILE**2:,} entries")
            if below:
                below.remove(parent := min(below))
                smaller, larger = sorted((below, inherited.get(parent, set())), key=len)
                larger |= smaller
                inherited[parent] = larger
        rows.append(np.array(sorted({row // TILE for row in touched}), np.int32))
        starts.append(starts[-1] + rows[-1].size)
    return Layout(slot, np.array(starts), np.concatenate(rows).astype(np.int64))
