"""Which method solves a problem. Shapes and patterns decide, and never values."""

import dataclasses
import math
from typing import Any

from jaxsqp._src.compiler.kernel import ARRAY_LIMIT
from jaxsqp._src.interface import work
from jaxsqp._src.lanes.launch import uses_kernels
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.structure import DenseStructure, Structure
from jaxsqp._src.options import Hessian, Method, Settings
from jaxsqp._src.sparse.limits import MOST_ENTRIES, TooDenseError
from jaxsqp._src.tracing import sparsity
from jaxsqp._src.tracing.sparsity import Sparsity
from jaxsqp._src.tracing.trace import Traced

# The dense methods' limit on n·(n + constraints): n = 10,000 with few constraints. A solve
# then needs about 10 GB in float64, and each factorisation takes minutes.
MAX_DENSE_ENTRIES = 10**8 + 10**7
# Arrays of that size alive at once, as measured on the compiled solver.
DENSE_COPIES = 12
# The limited-memory method takes up to this many general constraints, whose square each pass costs.
MOST_CONSTRAINTS = 1000
# And auto gives it at most one for this many variables.
VARIABLES_PER_CONSTRAINT = 5
# A pattern is of no use if it has more than this share of the Jacobian's and the Hessian's entries.
MOST_DENSITY = 0.2
# Beside the limited-memory method, the search for one ends where dense rows would be this long.
WIDEST_ROW = 200
# A sparse result may pass through a full n × n array, as in diag(x), with up to this many entries.
SHORT_SEARCH = 2 * 10**6

_NO_SMOOTHING = "The limited-memory method takes no smoothing, which needs a factorisation."


def _too_large(traced: Traced, reason: str) -> ValueError:
    functions = traced.functions
    n, count = functions.n, functions.constraint_count
    gigabytes = DENSE_COPIES * functions.dense_entries * traced.x.dtype.itemsize / 1e9
    return ValueError(
        f"{n:,} variables{f' and {count:,} constraints' if count else ''} would need about "
        f"{gigabytes:,.0f} GB of memory with dense algebra, whose limit is "
        f"n·(n + constraints) <= {MAX_DENSE_ENTRIES:,}. {reason}"
    )


def _not_sparse(cause: Exception) -> str:
    return (
        f"The interior method cannot take this problem, because {cause}. Give a sum that is used "
        "nonlinearly a variable and an equality of its own, and keep indices and sparse matrices "
        "out of traced arguments."
    )


def _most_constraints(functions: Functions) -> int:
    """For the limited-memory method."""
    return min(MOST_CONSTRAINTS, MAX_DENSE_ENTRIES // functions.n)


def _too_many_constraints(functions: Functions) -> str:
    return (
        f"With {functions.n:,} variables the limited-memory method takes at most "
        f"{_most_constraints(functions):,} constraints beside the bounds. State limits on single "
        "variables as bounds, or combine many constraints into one, as logsumexp does."
    )


def _suits_limited_memory(functions: Functions, settings: Settings) -> bool:
    n, count = functions.n, functions.constraint_count
    if count > _most_constraints(functions) or settings.smooths or settings.hessian != "auto":
        return False
    if functions.dense_entries > MAX_DENSE_ENTRIES:
        return not functions.forms_pairs  # which would take the memory that a dense method does
    return VARIABLES_PER_CONSTRAINT * count <= n and not work.affords_bfgs(functions)


def _sparse(found: Sparsity, entries: int, in_kernel: bool, most: float) -> Structure | None:
    """Its structure, if it has few of these entries, and a factorisation is at most this work."""
    if found.jacobian.nnz + found.hessian.nnz > max(MOST_DENSITY * entries, ARRAY_LIMIT):
        return None
    return found.structure(in_kernel) if found.work(in_kernel) <= most else None


def _insisting(traced: Traced, parameters: list[Any], settings: Settings) -> Structure:
    """For the interior method, whatever the others would cost."""
    functions, entries = traced.functions, traced.functions.dense_entries
    in_kernel = uses_kernels(settings.options, functions)
    try:
        if entries > MAX_DENSE_ENTRIES:
            return sparsity.find(traced, parameters).structure(in_kernel)
        found = sparsity.find(
            traced, parameters, min(max(entries // 2, SHORT_SEARCH), MOST_ENTRIES - 1)
        )
        return _sparse(found, entries, in_kernel, math.inf) or DenseStructure()
    except TooDenseError as cause:
        if entries <= MAX_DENSE_ENTRIES:
            return DenseStructure()
        reason = _not_sparse(cause)
        if functions.constraint_count > _most_constraints(functions):
            reason += " " + _too_many_constraints(functions)
        elif settings.smooths:
            reason += " " + _NO_SMOOTHING
        else:
            reason += ' Or use hessian="lbfgs", which needs no sparsity.'
        raise _too_large(traced, reason) from None


def _if_cheaper(
    traced: Traced, parameters: list[Any], settings: Settings, is_wide: bool
) -> Structure | None:
    """For the interior method, if it takes less work than the limited-memory method, on a problem
    that is wide enough for that, or else than the active-set method."""
    functions = traced.functions
    to_beat = work.limited_memory(functions) if is_wide else work.active_set(functions, settings)
    most = work.newton_step(math.inf if settings.real_time and not is_wide else to_beat)
    if most <= 0:
        return None
    entries = (WIDEST_ROW if is_wide else functions.n) * (functions.n + functions.constraint_count)
    budget = min(max(entries // 2, min(2 * entries, SHORT_SEARCH)), MOST_ENTRIES - 1)
    try:
        found = sparsity.find(traced, parameters, budget)
        structure = _sparse(found, entries, uses_kernels(settings.options, functions), most)
    except TooDenseError:
        structure = None
    except TypeError:  # there are no second derivatives
        return None
    if structure is None and work.affords_dense_newton(functions, settings):
        structure = DenseStructure()
    return structure if structure and structure.work(functions) <= most else None


def _chosen(
    traced: Traced, parameters: list[Any], settings: Settings
) -> tuple[Method, Structure | None]:
    functions, method, hessian = traced.functions, settings.method, settings.hessian
    too_large = functions.dense_entries > MAX_DENSE_ENTRIES
    if too_large and settings.covariance:
        raise _too_large(traced, "A covariance is a dense matrix, so leave it out.")
    if method == "limited-memory" or hessian == "lbfgs":
        if settings.smooths:
            raise ValueError(f"{_NO_SMOOTHING} Leave method and hessian at their defaults.")
        if functions.constraint_count > _most_constraints(functions):
            raise ValueError(_too_many_constraints(functions))
        return "limited-memory", None
    is_wide = _suits_limited_memory(functions, settings)
    if settings.on_host and is_wide:
        return "limited-memory", None
    if settings.is_dense or settings.on_host or hessian == "bfgs":
        if too_large:
            raise _too_large(traced, "Leave method and hessian at their defaults.")
        return ("active-set" if method == "auto" else method), None
    if method == "interior" or (too_large and not is_wide):
        return "interior", _insisting(traced, parameters, settings)
    if structure := _if_cheaper(traced, parameters, settings, is_wide):
        return "interior", structure
    return ("limited-memory" if is_wide else "active-set"), None


def resolved(
    traced: Traced, parameters: list[Any], settings: Settings
) -> tuple[Settings, Structure | None]:
    """The settings with a choice in place of each "auto", and the interior method's structure."""
    method, structure = _chosen(traced, parameters, settings)
    only: dict[Method, Hessian] = {"interior": "exact", "limited-memory": "lbfgs"}
    hessian = only.get(method, "exact" if settings.exact else "bfgs")
    return dataclasses.replace(settings, method=method, hessian=hessian), structure
