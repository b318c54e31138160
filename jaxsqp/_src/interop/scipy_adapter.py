"""`solve` as a custom method of `scipy.optimize.minimize`.

SciPy hands a custom method the bounds and constraints exactly as the user wrote them, with `tol`
among the options. For `jac=True` it wraps `fun` in a cache that cannot be traced.
"""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.interface.api import Keywords, prepare
from jaxsqp._src.interface.program import Inputs, Program, compiled
from jaxsqp._src.interop import scipy_constraints
from jaxsqp._src.options import DEFAULT_MAX_ITER, Hessian
from jaxsqp._src.solution import Solution
from jaxsqp._src.tracing.layout import Layout, as_variables

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The status that SciPy's own methods report when a callback raises StopIteration.
STOPPED_BY_CALLBACK = 99


def _value_only(function: Callable[..., Any], x: Array, *args: Any) -> Any:
    return function(x, *args)[0]


def _with_history(program: Program, inputs: Inputs, start: Array) -> Solution:
    """Solve with a history as long as the steps taken need, whatever the limit on them."""

    def run(rows: int, verbose: bool) -> Solution:
        settings = dataclasses.replace(program.settings, history_rows=rows, verbose=verbose)
        return compiled(Program(program.traced, settings))(inputs, start)

    rows = DEFAULT_MAX_ITER + 1
    solution = run(rows, program.settings.verbose)
    while solution.iterations >= rows:  # the same steps again, with room for them
        rows = 2 ** int(solution.iterations).bit_length()
        solution = run(rows, False)
    return solution


def _replay(callback: Callable[..., Any], solution: Solution) -> int | None:
    """Show the callback each iterate. Return the iteration at which it asked to stop, if any."""
    from scipy.optimize import OptimizeResult

    assert solution.history is not None
    points, values = np.array(solution.history.x, float), np.array(solution.history.fun, float)
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    for k in range(1, int(solution.iterations) + 1):
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=points[k], fun=values[k], nit=k))
            else:
                callback(points[k])
        except StopIteration:
            return k
    return None


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    hessian: Hessian = "bfgs",
    **unknown: Any,
) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(fun, x0, method=jaxsqp.scipy_method, ...)`.

    `fun` and the constraints must be traceable by JAX. The options are `maxiter`, `disp` and
    `hessian`. Anything that cannot be honoured is named in an `OptimizeWarning`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if jac is not None and getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        fun, jac = functools.partial(_value_only, fun.fun), None  # SciPy's cache for jac=True
    start = as_variables(np.asarray(x0, float))
    rows = scipy_constraints.translate(constraints)
    derivatives = {"jac": jac, "hess": hess, "hessp": hessp}
    ignored = [
        f"{name} (autodiff is used)" for name, given in derivatives.items() if given is not None
    ]
    ignored += [*rows.ignored, *(f"the unknown option {name!r}" for name in unknown)]
    if ignored:
        warnings.warn(
            f"jaxsqp.scipy_method does not use: {'; '.join(ignored)}.",
            OptimizeWarning,
            stacklevel=3,
        )

    limits = scipy_constraints.translate_bounds(bounds, start.size)
    keywords = {"h": rows.h, "bounds": limits, "args": args, "hessian": hessian, "tol": tol}
    keywords |= {"max_iter": DEFAULT_MAX_ITER if maxiter is None else maxiter, "verbose": disp}
    program, inputs = prepare(fun, rows.g, Layout.of(start), Keywords.with_defaults(keywords))
    if callback is None:
        solution = compiled(program)(inputs, start)
    else:
        solution = _with_history(program, inputs, start)
    result = OptimizeResult(
        x=np.array(solution.x, float),
        fun=float(solution.fun),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.iterations),
        maxcv=float(solution.violation),
        optimality=float(solution.optimality),
    )
    stop = None if callback is None else _replay(callback, solution)
    if stop is not None:
        then = jax.tree.map(lambda rows: np.array(rows[stop], float), solution.history)
        result.update(
            x=then.x,
            fun=float(then.fun),
            maxcv=float(then.violation),
            optimality=float(then.optimality),
        )
        result.update(
            nit=stop,
            success=False,
            status=STOPPED_BY_CALLBACK,
            message="The callback raised StopIteration.",
        )
    x = jnp.asarray(result.x, start.dtype)
    result.jac = np.array(
        program.traced.functions.unchecked.derivatives(x, inputs.parameters)[0], float
    )
    return result
