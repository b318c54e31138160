"""`solve`: its arguments and their checks."""

import inspect
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsqp._src.algebra.dense import full_precision
from jaxsqp._src.interface.program import Inputs, Program, compiled
from jaxsqp._src.options import (
    DEFAULT_MAX_ITER,
    FailedDerivative,
    Hessian,
    Method,
    Options,
    Settings,
)
from jaxsqp._src.solution import Solution
from jaxsqp._src.tracing import arguments, trace
from jaxsqp._src.tracing.layout import (
    Layout,
    PyTree,
    as_bounds,
    as_variables,
    is_array_like,
    snapshot,
)
from jaxsqp._src.tracing.mistakes import UserFunction
from jaxsqp._src.tracing.trace import Traced

# The limit on n·(n + rows): n = 10,000 with few rows. A solve then needs about 10 GB in float64,
# and each factorisation takes minutes.
MAX_DENSE_ENTRIES = 10**8 + 10**7
# Arrays of that size alive at once, as measured on the compiled solver.
DENSE_COPIES = 12
# Iterations are counted in 32 bits.
MAX_ITERATIONS = 2**31 - 2

DEFAULT_OPTIONS = Options()


class Keywords(NamedTuple):
    """The arguments of `solve` that follow x0."""

    h: UserFunction | None
    bounds: Any
    args: tuple[Any, ...]
    method: Method
    hessian: Hessian
    tol: Any
    max_iter: Any
    warm_start: Solution | None
    failed_derivative: FailedDerivative
    history: bool
    verbose: bool
    options: Options

    @classmethod
    def among(cls, values: dict[str, Any]) -> "Keywords":
        return cls(*(values[name] for name in cls._fields))

    @classmethod
    def with_defaults(cls, given: dict[str, Any]) -> "Keywords":
        for name in given.keys() - cls._fields:
            known = ", ".join(cls._fields)
            raise TypeError(f"{name!r} is not a keyword of solve. Use one of: {known}.")
        return cls.among(_DEFAULTS | given)


def solve(
    f: UserFunction,
    g: UserFunction | None,
    x0: PyTree,
    h: UserFunction | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[Any, ...] = (),
    method: Method = "active-set",
    hessian: Hessian = "bfgs",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = DEFAULT_MAX_ITER,
    warm_start: Solution | None = None,
    failed_derivative: FailedDerivative = "nan",
    history: bool = False,
    verbose: bool = False,
    *,
    options: Options = DEFAULT_OPTIONS,
) -> Solution:
    """Minimise f(x) subject to g(x) <= 0, h(x) = 0 and lower <= x <= upper.

    Works under `jit`, `vmap`, `scan` and `grad`. Once an iterate has g <= 0 every later one has,
    so a solve that is cut short returns a usable point.

    Args:
        f: the objective, `f(x, *args)`, returning a scalar.
        g: the inequalities, returning a scalar, array, list or pytree; or None.
        x0: the start: an array, a pytree of arrays, a number or a list of numbers.
        h: the equalities, in the same form as g.
        bounds: `(lower, upper)`, each None, a scalar or shaped like x0.
        args: further arguments of f, g and h. Closures work too.
        method: "active-set", or "luo2011" for the paper's method (no equalities).
        hessian: "bfgs", or "exact" for the Lagrangian's Hessian by autodiff.
        tol: the relative KKT tolerance; by default 1e-8 in float64 and 1e-5 in float32.
        max_iter: the most steps to take.
        warm_start: an earlier solution, whose multipliers, working set and Hessian estimate
            are reused. Pass its `x` as x0 to start from its point as well.
        failed_derivative: the derivative of a solve that did not converge: "nan" or "zero".
        history: whether to keep every iterate in `Solution.history`.
        verbose: whether to print a line per iteration.
        options: rarely needed settings.

    Example:
        >>> import jaxsqp
        >>> sol = jaxsqp.solve(lambda x: x[0] + x[1], lambda x: x @ x - 2, [0.0, 0.0])
        >>> print(sol.success, sol.x.round(3))
        True [-1. -1.]
    """
    keywords = Keywords.among(locals())
    variables = as_variables(x0)
    program, inputs = prepare(f, g, Layout.of(variables), keywords)
    return compiled(program)(inputs, variables)


_DEFAULTS = {name: p.default for name, p in inspect.signature(solve).parameters.items()}


def prepare(
    f: UserFunction, g: UserFunction | None, layout: Layout, given: Keywords
) -> tuple[Program, Inputs]:
    """Check `solve`'s arguments, and sort them into what is compiled in and what is not."""
    _check_tol(given.tol)
    max_iter = _checked_max_iter(given.max_iter, given.history)
    choices = given.method, given.hessian, given.failed_derivative
    history_rows = int(max_iter) + 1 if given.history else 0
    settings = Settings(*choices, history_rows, bool(given.verbose), given.options)
    arguments.check(given.args)
    _check_size(layout, rows=0)
    with full_precision():
        traced, parameters = trace.trace(f, g, given.h, layout, given.args)
    _check_size(layout, traced.functions.row_count)
    if given.method == "luo2011" and traced.h.size:
        raise ValueError(
            'method="luo2011" handles inequalities only, but h gives equalities. '
            'Use method="active-set".'
        )
    warm = None if given.warm_start is None else _checked_warm_start(given.warm_start, traced)
    inputs = Inputs(parameters, *as_bounds(given.bounds), snapshot(given.tol), max_iter, warm)
    return Program(traced, settings), inputs


def _check_tol(tol: Any) -> None:
    if tol is None:
        return
    if (
        not is_array_like(tol)
        or np.ndim(tol)
        or not (isinstance(tol, jax.core.Tracer) or 0 < tol < 1)
    ):
        raise ValueError(
            f"tol={tol!r} is not a relative tolerance. Give a number between 0 and 1, or None."
        )


def _checked_max_iter(max_iter: Any, history: bool) -> Any:
    if isinstance(max_iter, jax.core.Tracer):
        if history:
            raise TypeError(
                "max_iter is traced, but history=True needs it to size its arrays. "
                "Pass a Python integer."
            )
        return max_iter
    count = (
        max_iter.item()
        if is_array_like(max_iter) and getattr(max_iter, "ndim", None) == 0
        else max_iter
    )
    if not isinstance(count, numbers.Real) or not 0 <= float(count) < np.inf or count % 1:
        raise ValueError(
            f"max_iter={max_iter!r} is not a count. Give a whole number of at least 0."
        )
    return min(int(float(count)), MAX_ITERATIONS)


def _check_size(x: Layout, rows: int) -> None:
    entries = x.size * (x.size + rows)
    if entries > MAX_DENSE_ENTRIES:
        gigabytes = DENSE_COPIES * entries * x.dtype.itemsize / 1e9
        raise ValueError(
            f"{x.size:,} variables{f' and {rows:,} rows' if rows else ''} would need about "
            f"{gigabytes:,.0f} GB of memory, "
            f"because the solver's algebra is dense. "
            f"The limit is n·(n + rows) <= {MAX_DENSE_ENTRIES:,}. "
            "Reduce the problem, or use a sparse solver such as Ipopt."
        )


def _checked_warm_start(earlier: Any, traced: Traced) -> tuple[Any, Any]:
    if not isinstance(earlier, Solution):
        raise TypeError(
            f"warm_start is a {type(earlier).__name__}, not a Solution. "
            f"Pass what an earlier solve returned."
        )
    found = [
        Layout.of(tree).shapes for tree in (earlier.x, earlier.multipliers.g, earlier.multipliers.h)
    ]
    expected = [layout.shapes for layout in (traced.x, traced.g, traced.h)]
    if found != expected:
        raise ValueError(
            f"warm_start has x, g and h of shapes {found}, but this problem has {expected}. "
            "Use a solution of the same problem; for a batch of them, map over it with vmap."
        )
    return jax.tree.map(snapshot, (earlier.multipliers, earlier._hessian_basis))
