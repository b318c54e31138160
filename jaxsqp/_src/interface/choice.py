"""Which method solves a problem. Shapes and patterns decide, and never values."""

import dataclasses
from typing import Any

from jaxsqp._src.lanes.launch import uses_kernels
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.options import Hessian, Method, Settings
from jaxsqp._src.sparse.ldl.symbolic import TILE
from jaxsqp._src.sparse.limits import MOST_ENTRIES, TooDenseError
from jaxsqp._src.tracing import sparsity
from jaxsqp._src.tracing.trace import Traced

# The dense methods' limit on n·(n + constraints): n = 10,000 with few constraints. A solve
# then needs about 10 GB in float64, and each factorisation takes minutes.
MAX_DENSE_ENTRIES = 10**8 + 10**7
# Arrays of that size alive at once, as measured on the compiled solver.
DENSE_COPIES = 12
# The interior method wins from this many variables on. docs/benchmarks.md has the measurements.
LEAST_VARIABLES = 100
# It beats BFGS sooner from this many equalities on, each of which costs that method n² in a pass.
LEAST_EQUALITIES = 30
# That is if the Jacobian and the Hessian have at most this share of their entries.
MOST_DENSITY = 0.2
# And if a factorisation takes at most this share of the dense method's multiplications.
MOST_WORK = 0.03
# Or at most this many, which take less time than the rest of a pass.
SMALL_WORK = 2e4
# Without such sparsity, the limited-memory method wins from this many variables on.
LEAST_LIMITED_MEMORY = 1000
# It takes up to this many general constraints, whose square each of its passes costs.
MOST_CONSTRAINTS = 1000
# Beside it, the search for sparsity is cut short where a dense problem would be this wide.
WIDEST_ROW = 200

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
    if count > _most_constraints(functions) or settings.smooths:
        return False
    if functions.dense_entries > MAX_DENSE_ENTRIES:
        return not functions.forms_pairs  # which would take the memory that a dense method does
    # A fit's own Hessian model saves most of the iterations, and is worth three times the size.
    least = LEAST_LIMITED_MEMORY * (3 if functions.residuals else 1)
    return n >= least and count <= MOST_DENSITY * n


def _promising(traced: Traced, parameters: list[Any], in_kernel: bool, n: int) -> Structure | None:
    """The structure, if it makes the problem far cheaper than one with rows of n entries."""
    functions = traced.functions
    dense = n * (functions.n + functions.constraint_count)
    # A sparse result may pass through a full n × n array, as in diag(x), while that is cheap.
    budget = max(dense // 2, min(2 * dense, MOST_ENTRIES // 25))
    try:
        found = sparsity.find(traced, parameters, min(budget, MOST_ENTRIES - 1))
        if found.jacobian.nnz + found.hessian.nnz > MOST_DENSITY * dense:
            return None
        if found.layout.updates * TILE**3 > max(MOST_WORK * dense * functions.n, SMALL_WORK):
            return None
        return found.structure(in_kernel)
    except (TooDenseError, TypeError):
        return None


def _for_real_time(traced: Traced, parameters: list[Any], in_kernel: bool) -> Structure | None:
    """The lean iteration is the interior method's, so a small problem takes it however dense."""
    if traced.functions.n >= LEAST_VARIABLES:
        return None
    try:
        return sparsity.find(traced, parameters).structure(in_kernel)
    except (TooDenseError, TypeError):
        return None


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
    if settings.on_host and hessian == "auto" and _suits_limited_memory(functions, settings):
        return "limited-memory", None
    if settings.is_dense or settings.on_host or hessian == "bfgs":
        if too_large:
            raise _too_large(traced, "Leave method and hessian at their defaults.")
        return ("active-set" if method == "auto" else method), None

    in_kernel = uses_kernels(settings.options, functions)
    if method == "auto" and hessian == "auto" and _suits_limited_memory(functions, settings):
        structure = _promising(traced, parameters, in_kernel, WIDEST_ROW)
        return ("limited-memory" if structure is None else "interior"), structure
    if method == "auto" and not too_large:
        if settings.real_time and (structure := _for_real_time(traced, parameters, in_kernel)):
            return "interior", structure
        is_large = functions.n >= LEAST_VARIABLES
        is_large |= functions.equalities >= LEAST_EQUALITIES and hessian == "auto"
        structure = _promising(traced, parameters, in_kernel, functions.n) if is_large else None
        return ("active-set" if structure is None else "interior"), structure
    try:
        return "interior", sparsity.find(traced, parameters).structure(in_kernel)
    except TooDenseError as cause:
        reason = _not_sparse(cause)
        if functions.constraint_count > _most_constraints(functions):
            reason += " " + _too_many_constraints(functions)
        elif too_large and settings.smooths:
            reason += " " + _NO_SMOOTHING
        elif too_large:
            reason += ' Or use hessian="lbfgs", which needs no sparsity.'
        raise (_too_large(traced, reason) if too_large else ValueError(reason)) from None


def resolved(
    traced: Traced, parameters: list[Any], settings: Settings
) -> tuple[Settings, Structure | None]:
    """The settings with a choice in place of each "auto", and the interior method's structure."""
    method, structure = _chosen(traced, parameters, settings)
    only: dict[Method, Hessian] = {"interior": "exact", "limited-memory": "lbfgs"}
    hessian = only.get(method, "exact" if settings.exact else "bfgs")
    return dataclasses.replace(settings, method=method, hessian=hessian), structure
