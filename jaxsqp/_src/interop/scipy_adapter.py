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
from jaxsqp._src.interop import differences, host, scipy_constraints
from jaxsqp._src.options import DEFAULT_MAX_ITER, Hessian, Options
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing import arguments
from jaxsqp._src.tracing.layout import Layout, as_variables
from jaxsqp._src.tracing.trace import Form

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The status that SciPy's own methods report when a callback raises StopIteration.
STOPPED_BY_CALLBACK = 99
# SLSQP's words, which scripts look for.
SCIPY_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully",
    Status.MAX_ITER: "Iteration limit reached",
    Status.INFEASIBLE: "Inequality constraints incompatible",
}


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


def _objective(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], session: host.Session
) -> tuple[Callable[..., Any], host.HostFunction | None, bool]:
    """f for `solve`, what computes it on the host if JAX cannot, and whether a jac goes unused."""
    is_pair = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")  # for jac=True
    plain = functools.partial(_value_only, getattr(fun, "fun")) if is_pair else fun  # noqa: B009
    # NumPy data may need to be traced as well, if the function indexes it with a traced value.
    readings = args, jax.tree.map(lambda a: jnp.asarray(a) if arguments.is_array(a) else a, args)
    if any(host.is_traceable(lambda x, own=own: plain(x, *own), session.start) for own in readings):  # type: ignore[misc]
        return plain, None, callable(jac) and not is_pair
    given = (lambda x: jac(x, *args)) if callable(jac) else None
    on_host = session.add("fun", lambda x: fun(x, *args), given)
    if on_host.size != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return on_host.traceable, on_host, False


def _warn(ignored: list[str], session: host.Session) -> None:
    from scipy.optimize import OptimizeWarning

    notes = [f"does not use: {'; '.join(ignored)}."] * bool(ignored)
    if names := [function.name for function in session.functions]:
        notes.append(
            f"cannot trace {', '.join(names)}, so it calls that on the host. Written with "
            "jax.numpy, it would be faster and its derivatives exact."
        )
    for note in notes:
        warnings.warn(f"jaxsqp.scipy_method {note}", OptimizeWarning, stacklevel=4)


def _result(solution: Solution, stopped_at: int | None) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    shown: Any = solution
    if stopped_at is not None:
        shown = jax.tree.map(lambda rows: rows[stopped_at], solution.history)
    status, message = int(solution.status), solution.message
    if status in SCIPY_MESSAGES:
        message = f"{SCIPY_MESSAGES[Status(status)]}. {message}"
    # SciPy's have the equalities first, and subtract the constraints from f.
    multipliers = [np.zeros(0), *(-a for a in solution.multipliers.h), *solution.multipliers.g]
    return OptimizeResult(
        x=np.array(shown.x, float),
        fun=float(shown.fun),
        success=bool(solution.success) and stopped_at is None,
        status=status if stopped_at is None else STOPPED_BY_CALLBACK,
        message=message if stopped_at is None else "`callback` raised `StopIteration`.",
        nit=int(solution.iterations if stopped_at is None else stopped_at),
        maxcv=float(shown.violation),
        optimality=float(shown.optimality),
        multipliers=np.concatenate(multipliers),
    )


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
    hessian: Hessian = "auto",
    **unknown: Any,
) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(fun, x0, method=jaxsqp.scipy_method, ...)`.

    It works in float64, whatever JAX's setting. Functions that JAX cannot trace are called on the
    host. The options are `maxiter`, `disp` and `hessian`. Anything that cannot be honoured is named
    in an `OptimizeWarning`.
    """
    start = np.array(x0, float)
    limits = scipy_constraints.translate_bounds(bounds, start.size)
    if limits and np.any(limits[0] > limits[1]):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    session = host.Session(start, *(limits or np.outer([-np.inf, np.inf], np.ones(start.size))))
    with jax.enable_x64(True):
        fun, on_host, ignores_jac = _objective(fun, jac, args, session)
        rows = scipy_constraints.translate(constraints, session)
        unused = {"jac": ignores_jac or None, "hess": hess, "hessp": hessp}
        ignored = [f"{name} (autodiff is used)" for name, given in unused.items() if given]
        ignored += [*rows.ignored, *(f"the unknown option {name!r}" for name in unknown)]
        if session.functions:
            ignored += ['hessian="exact" (which needs JAX)'] * (hessian == "exact")
            hessian = "bfgs"
        _warn(ignored, session)

        keywords: dict[str, Any] = {
            "h": rows.h,
            "bounds": limits,
            "hessian": hessian,
            "tol": tol,
            "verbose": disp,
        }
        keywords |= {"max_iter": DEFAULT_MAX_ITER if maxiter is None else maxiter}
        # Between calls to the host, kernels would only add to the time to compile.
        keywords |= {"options": Options(single_kernel=not session.functions)}
        given = Keywords.with_defaults(keywords | {"args": () if on_host else args})
        differenced = any(function.jac is None for function in session.functions)
        variables, form = as_variables(start), Form(error=differences.ERROR * differenced)
        program, inputs = prepare(fun, rows.g, Layout.of(variables), given, form)
        settings = dataclasses.replace(program.settings, on_host=bool(session.functions))
        program = Program(program.traced, settings)
        with session.running():
            run = (
                compiled(program) if callback is None else functools.partial(_with_history, program)
            )
            solution = jax.device_get(run(inputs, variables))
    result = _result(solution, None if callback is None else _replay(callback, solution))
    if on_host:
        result.update(
            jac=on_host.jacobian(result.x)[0], nfev=on_host.calls, njev=on_host.derivatives
        )
        return result
    with jax.enable_x64(True):
        result.jac = np.array(
            program.traced.functions.unchecked.gradient(result.x, inputs.parameters)
        )
    return result
