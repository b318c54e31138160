"""Finding a traced problem's sparsity, and remembering it for as long as it is sure to hold."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from scipy import sparse

from jaxsqp._src.control import without_mesh
from jaxsqp._src.kkt import blocks
from jaxsqp._src.kkt.tiles import Tiles
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.structure import Colouring, SparseStructure
from jaxsqp._src.sparse import band, colouring
from jaxsqp._src.sparse.ellpack import Pattern, indices_of
from jaxsqp._src.sparse.ldl import ordering, symbolic, waves
from jaxsqp._src.sparse.ldl.factors import Plan
from jaxsqp._src.sparse.limits import MOST_ENTRIES, TooDenseError
from jaxsqp._src.sparse.patterns import dependence
from jaxsqp._src.sparse.patterns.values import Facts, Sets, is_known
from jaxsqp._src.tracing.cache import Cache
from jaxsqp._src.tracing.trace import Traced, program_of

# The limit on a factor's tiles. A solve holds three arrays of them: 6 GB in float64.
MOST_TILES = 2**24
# The limit on the updates that waves list, at about 100 bytes each while the lists are made.
MOST_UPDATES = 5 * 10**7
# The limit on a chain of blocks. Its condition grows with its length, and condensing squares that.
MOST_BLOCKS = 256
# These three are in `cost.work`'s units. A product of two tiles costs this much.
TILE_WORK = 25
# Launching an operation costs this much, on a CPU or in each of a GPU's thousand lanes.
LAUNCH_WORK = 1000
# A factorisation and its solves launch about this many for each level of waves or round of blocks.
LAUNCHES = 40


def _colouring(
    colours: np.ndarray, size: int, entries: sparse.coo_array, places: np.ndarray
) -> Colouring:
    count = int(colours.max()) + 1
    if count * size > 4 * MOST_ENTRIES:
        raise TooDenseError(f"its derivatives take {count:,} products of {size:,} entries each")
    pattern = Pattern.of(entries.row, entries.col, entries.shape)
    return Colouring(count, indices_of(colours), pattern, indices_of(places))


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """The patterns, and what follows from them alone."""

    jacobian: Sets
    hessian: Sets
    inequalities: int
    _structures: dict[bool, SparseStructure] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _entries(self) -> tuple[sparse.coo_array, sparse.coo_array, np.ndarray, np.ndarray]:
        """The Hessian's below the diagonal, the Jacobian's, and the unknowns that these join."""
        below, rows = sparse.tril(self.hessian, -1, "csr").tocoo(), self.jacobian.tocoo()
        return (
            below,
            rows,
            np.append(below.row, rows.shape[1] + rows.row),
            np.append(below.col, rows.col),
        )

    @functools.cached_property
    def _partners(self) -> np.ndarray:
        return ordering.partners(self.jacobian, self.inequalities)

    @functools.cached_property
    def layout(self) -> symbolic.Layout:
        partner = np.append(np.full(self.jacobian.shape[1], -1), self._partners)
        return symbolic.analyse(*self._entries[2:], partner, MOST_TILES)

    def _work_of_tiles(self, in_kernel: bool) -> float:
        launches = 0 if in_kernel else LAUNCHES * waves.depth(self.layout)
        return TILE_WORK * self.layout.updates + LAUNCH_WORK * launches

    @functools.cached_property
    def _band(self) -> band.Band | None:
        found = band.find(self.jacobian, self.hessian)
        return found if found and found.count <= MOST_BLOCKS else None

    def _work_of_blocks(self, in_kernel: bool) -> float:
        if (own := self._band) is None:
            return np.inf
        # A CPU's library takes the blocks one by one, to factorise, to divide and to multiply.
        launches = LAUNCHES * own.rounds + 3 * own.count * in_kernel
        count, size = max(own.count - 1, 1), 2 * own.width + own.border
        if count * size**2 > MOST_ENTRIES:
            return np.inf
        return blocks.work_of(count, self.jacobian.shape[0] / count, size) + LAUNCH_WORK * launches

    def _prefers_blocks(self, in_kernel: bool) -> bool:
        of_tiles = self._work_of_tiles(in_kernel)
        return of_tiles > LAUNCHES * LAUNCH_WORK and self._work_of_blocks(in_kernel) < of_tiles

    def work(self, in_kernel: bool) -> float:
        """Of a factorisation and its solves."""
        chosen = self._work_of_blocks if self._prefers_blocks(in_kernel) else self._work_of_tiles
        return chosen(in_kernel)

    def structure(self, in_kernel: bool) -> SparseStructure:
        if in_kernel not in self._structures:
            # They are kept for later calls, which may be under another trace or mesh.
            with jax.core.eval_context(), without_mesh():
                self._structures[in_kernel] = self._structure(in_kernel)
        return self._structures[in_kernel]

    def _tiles(self, in_kernel: bool) -> Tiles:
        if not in_kernel and self.layout.updates > MOST_UPDATES:
            raise TooDenseError(f"its factors take {self.layout.updates:,} products of tiles")
        _, rows, first, second = self._entries
        pivots, is_pivot = np.full(rows.shape[0], -1), rows.col == self._partners[rows.row]
        pivots[rows.row[is_pivot]] = np.flatnonzero(is_pivot)
        return Tiles(Plan.of(self.layout, first, second, in_kernel), indices_of(pivots))

    def _structure(self, in_kernel: bool) -> SparseStructure:
        (count, n), (below, rows, *_) = self.jacobian.shape, self._entries
        colours, long_rows, places = colouring.for_jacobian(self.jacobian)
        of_jacobian = _colouring(colours, count + long_rows.size, rows, places)
        ends = (np.append(np.arange(n), end) for end in (below.row, below.col))
        colours, places = colouring.for_hessian(self.hessian, *ends)
        of_hessian = _colouring(colours, n, below, np.maximum(places, 0))
        factorisation = (
            blocks.Blocks.of(self._band, below, rows, of_jacobian.pattern)
            if self._prefers_blocks(in_kernel) and self._band
            else self._tiles(in_kernel)
        )
        curved = jnp.asarray(self.hessian.diagonal() != 0)
        return SparseStructure(
            of_jacobian, indices_of(long_rows), of_hessian, curved, factorisation
        )


@dataclasses.dataclass
class _Findings:
    programs: tuple[ClosedJaxpr, ClosedJaxpr] | Exception
    facts: Facts | None = None  # what the last search read


_findings = Cache[_Findings]()
_by_facts = Cache[Sparsity | Exception]()
_by_pattern = Cache[Sparsity]()


def _digest(*arrays: Any) -> bytes:
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(array.tobytes())
    return total.digest()


def _as_read(facts: Facts, parameters: Sequence[Any]) -> Hashable:
    """All that a search with these facts saw of the parameters."""
    values, zeros = sorted(facts.values), sorted(facts.zeros - facts.values)
    seen = [np.ravel(parameters[i]) for i in values]
    seen += [np.ravel(parameters[i]) != 0 for i in zeros]
    return tuple(values), tuple(zeros), _digest(*seen)


def _programs(traced: Traced, functions: Functions, parameters: list[Any]) -> tuple[Any, Any]:
    """The products of the Jacobian and of the Lagrangian's Hessian with a direction."""

    def curvature(x: Array, parameters: list[Any], direction: Array) -> Array:
        weights = jnp.broadcast_to(
            x[0], functions.constraint_count
        )  # any that are not known will do
        return functions.hessian_product(x, parameters, x[0], weights, direction)

    def traced_as(product: Callable[..., Array]) -> ClosedJaxpr:
        return program_of(lambda values, x, v: product(x, values, v), traced.x, parameters, 2)

    return traced_as(functions.constraints_product), traced_as(curvature)


def _search(
    traced: Traced,
    programs: Sequence[ClosedJaxpr],
    parameters: list[Any],
    budget: int,
    facts: Facts,
) -> Sparsity:
    try:
        jacobian, hessian = (dependence.pattern(p, parameters, budget, facts) for p in programs)
    except TooDenseError:
        if budget == MOST_ENTRIES:  # then the user hears of it, and wants to know where to look
            _blame(traced, parameters, facts)
        raise
    hessian, count = Sets((hessian + hessian.T).sign()), traced.functions.inequalities
    lists = jacobian.indices, jacobian.indptr, hessian.indices, hessian.indptr
    key = count, _digest(*lists, np.isinf(jacobian.data))
    return _by_pattern.found_or_made(key, lambda: Sparsity(jacobian, hessian, count))


def _blame(traced: Traced, parameters: list[Any], facts: Facts) -> None:
    for part in traced.functions.parts:
        alone = dataclasses.replace(traced.functions.unchecked, parts=(part.unchecked(),))
        programs = _programs(traced, alone, parameters)
        for matrix, program in zip(("Jacobian", "Hessian"), programs, strict=True):
            try:
                dependence.pattern(program, parameters, MOST_ENTRIES, facts)
            except TooDenseError as error:
                raise TooDenseError(f"the {matrix} of {part.name} is dense: {error}") from None


def find(traced: Traced, parameters: list[Any], budget: int = MOST_ENTRIES) -> Sparsity:
    """Raises `TooDenseError` if some set of dependencies has more entries than the budget, and
    `TypeError` if there is no second derivative."""

    def unsearched() -> _Findings:
        try:
            return _Findings(_programs(traced, traced.functions.unchecked, parameters))
        except TypeError as error:
            return _Findings(error)

    problem = (traced, budget, *map(is_known, parameters)) if traced.reusable else None
    findings = _findings.found_or_made(problem, unsearched)
    if isinstance(findings.programs, Exception):
        raise TypeError(*findings.programs.args) from findings.programs.__cause__
    last = findings.facts
    found = None if last is None else _by_facts.get((problem, _as_read(last, parameters)))
    if found is None:
        facts = Facts(parameters)
        try:
            found = _search(traced, findings.programs, parameters, budget, facts)
        except TooDenseError as error:
            found = TooDenseError(*error.args)
        _by_facts.put(problem and (problem, _as_read(facts, parameters)), found)
        findings.facts = facts
    if isinstance(found, Exception):
        raise TooDenseError(*found.args)
    return found
