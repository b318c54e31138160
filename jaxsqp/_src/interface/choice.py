"""Which method solves a problem. Shapes and patterns decide, and never values."""

import dataclasses
from typing import Any

from jaxsqp._src.lanes.launch import uses_kernels
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.options import Settings
from jaxsqp._src.sparse.ldl.symbolic import TILE
from jaxsqp._src.sparse.limits import TooDenseError
from jaxsqp._src.tracing import sparsity
from jaxsqp._src.tracing.trace import Traced

# The dense methods' limit on n·(n + rows): n = 10,000 with few rows. A solve then needs about
# 10 GB in float64, and each factorisation takes minutes.
MAX_DENSE_ENTRIES = 10**8 + 10**7
# Arrays of that size alive at once, as measured on the compiled solver.
DENSE_COPIES = 12
# The interior method wins from this many variables on, if the Jacobian and the Hessian have at most
# this share of their entries, and a factorisation takes at most this share of n²·(n + rows)
# multiplications. docs/benchmarks.md has the measurements.
LEAST_VARIABLES, MOST_DENSITY, MOST_WORK = 100, 0.2, 0.03


def _dense_entries(traced: Traced) -> int:
    return traced.functions.n * (traced.functions.n + traced.functions.row_count)


def _too_large(traced: Traced, reason: str) -> ValueError:
    n, rows = traced.functions.n, traced.functions.row_count
    gigabytes = DENSE_COPIES * _dense_entries(traced) * traced.x.dtype.itemsize / 1e9
    return ValueError(
        f"{n:,} variables{f' and {rows:,} rows' if rows else ''} would need about "
        f"{gigabytes:,.0f} GB of memory with dense algebra, whose limit is "
        f"n·(n + rows) <= {MAX_DENSE_ENTRIES:,}. {reason}"
    )


def _not_sparse(cause: Exception) -> str:
    return (
        f"The interior method cannot take this problem, because {cause}. Give a sum that is used "
        "nonlinearly a variable and an equality of its own, and keep indices and sparse matrices "
        "out of traced arguments."
    )


def _promising(traced: Traced, parameters: list[Any], in_kernel: bool) -> Structure | None:
    dense = _dense_entries(traced)
    try:
        found = sparsity.find(traced, parameters, min(dense // 2, sparsity.MOST_ENTRIES - 1))
        if found.jacobian.nnz + found.hessian.nnz > MOST_DENSITY * dense:
            return None
        if found.layout.updates * TILE**3 > MOST_WORK * dense * traced.functions.n:
            return None
        return found.structure(in_kernel)
    except (TooDenseError, TypeError):
        return None


def structure_for(traced: Traced, parameters: list[Any], settings: Settings) -> Structure | None:
    """The problem's structure if the interior method is to solve it, and otherwise None."""
    method, in_kernel = settings.method, uses_kernels(settings.options, traced.functions)
    too_large = _dense_entries(traced) > MAX_DENSE_ENTRIES
    may_be_interior = method in ("auto", "interior") and settings.hessian != "bfgs"
    if not may_be_interior:
        if too_large:
            raise _too_large(traced, "Leave method and hessian at their defaults to use sparsity.")
        return None
    if method == "auto" and not too_large:
        is_large = traced.functions.n >= LEAST_VARIABLES
        return _promising(traced, parameters, in_kernel) if is_large else None
    try:
        return sparsity.find(traced, parameters).structure(in_kernel)
    except TooDenseError as cause:
        reason = _not_sparse(cause)
        raise (_too_large(traced, reason) if too_large else ValueError(reason)) from None


def resolved(settings: Settings, structure: Structure | None) -> Settings:
    """The settings with a choice in place of each "auto"."""
    if structure is not None:
        return dataclasses.replace(settings, method="interior", hessian="exact")
    return dataclasses.replace(
        settings,
        method="active-set" if settings.method == "auto" else settings.method,
        hessian="bfgs" if settings.hessian == "auto" else settings.hessian,
    )
