"""`solve` as a custom method of `scipy.optimize.minimize`.

SciPy hands a custom method the bounds and constraints exactly as the user wrote them, with `tol`
among the options. For `jac=True` it wraps `fun` in a cache that cannot be traced.
"""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.interface.api import Keywords, prepare
from jaxsqp._src.interface.execution import execute
from jaxsqp._src.interface.watcher import Watcher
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
# Traced and plain values agree if they differ by less than this share. Rounding in float32 steps
# is within it, and a wrong branch or index almost never is.
AGREEMENT = 1e-5
# SLSQP's words, which scripts look for.
SCIPY_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully",
    Status.MAX_ITER: "Iteration limit reached",
    Status.INFEASIBLE: "Inequality constraints incompatible",
}


@dataclasses.dataclass(frozen=True)
class _Script:
    """What `minimize` was given."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    constraints: Any
    callback: Callable[..., Any] | None
    start: np.ndarray
    options: dict[str, Any]  # as keywords of `solve`
    ignored: list[str]


class _Misread(Exception):
    """A traced function does not mean what it does in NumPy."""


def _value_only(function: Callable[..., Any], x: Array, *args: Any) -> Any:
    return function(x, *args)[0]


class _Callback:
    """A SciPy callback, as one of `solve`'s. It does not see the start."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self.stopped_at: Solution | None = None
        try:
            parameters = set(inspect.signature(callback).parameters)
        except ValueError:  # some built-ins have no signature
            parameters = set()
        self._wants_result = parameters == {"intermediate_result"}

    def __call__(self, iterate: Solution) -> bool:
        from scipy.optimize import OptimizeResult

        x, nit = np.array(iterate.x, float), int(iterate.iterations)
        try:
            if nit and self._wants_result:
                self._callback(
                    intermediate_result=OptimizeResult(x=x, fun=float(iterate.fun), nit=nit)
                )
            elif nit:
                self._callback(x)
        except StopIteration:
            self.stopped_at = iterate
        return self.stopped_at is not None


def _objective(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], session: host.Session
) -> tuple[Callable[..., Any], host.HostFunction | None, bool]:
    """f for `solve`, what computes it on the host if JAX cannot, and whether a jac goes unused."""
    is_pair = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")  # for jac=True
    plain = functools.partial(_value_only, getattr(fun, "fun")) if is_pair else fun  # noqa: B009
    # NumPy data may need to be traced as well, if the function indexes it with a traced value.
    readings = args, jax.tree.map(lambda a: jnp.asarray(a) if arguments.is_array(a) else a, args)
    if any(session.may_trace(lambda x, own=own: plain(x, *own)) for own in readings):  # type: ignore[misc]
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
        warnings.warn(f"jaxsqp.scipy_method {note}", OptimizeWarning, stacklevel=5)


def _result(solution: Solution, stopped_at: Solution | None) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    shown = stopped_at or solution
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
        nit=int(shown.iterations),
        maxcv=float(shown.violation),
        optimality=float(shown.optimality),
        multipliers=np.concatenate(multipliers),
    )


def _check(script: _Script, objective: Any, general: Any, traced: Any, x: Any) -> None:
    """Raise `_Misread` unless the traced functions give at x what plain calls of them give.

    Tracing can change a function's meaning without an error: one that catches exceptions swallows
    the tracer's, and an index past the end is clamped.
    """
    fun, constraints = map(np.asarray, traced)
    parts = [(objective, script.args), (general.g, ()), (general.h, ())]
    found = np.append(fun, constraints)
    try:
        with np.errstate(all="ignore"):
            plain = [function(x.copy(), *args) for function, args in parts]
    except (AttributeError, TypeError):  # it is written for JAX's arrays alone
        return
    except Exception:
        raise _Misread from None
    expected = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(plain)]).astype(float)
    size = np.max(np.abs(expected), where=np.isfinite(expected), initial=1)
    if not np.allclose(found, expected, AGREEMENT, AGREEMENT**2 * size, equal_nan=True):
        raise _Misread


def _minimise(script: _Script, traces: bool) -> "OptimizeResult":
    start, keywords = script.start, dict(script.options)
    lower, upper = keywords["bounds"] or np.outer([-np.inf, np.inf], np.ones(start.size))
    session = host.Session(start, lower, upper, traces)
    fun, on_host, ignores_jac = _objective(script.fun, script.jac, script.args, session)
    general = scipy_constraints.translate(script.constraints, session)
    ignored = ["jac (autodiff is used)"] * ignores_jac + script.ignored + general.ignored
    if session.functions:
        ignored += ['hessian="exact" (which needs JAX)'] * (keywords["hessian"] == "exact")
        # Between calls to the host, kernels would only add to the time to compile.
        keywords["options"] = Options(single_kernel=False)
        keywords["hessian"] = "auto" if keywords["hessian"] == "exact" else keywords["hessian"]
    given = Keywords.with_defaults(
        keywords | {"h": general.h, "args": () if on_host else script.args}
    )
    differenced = any(function.jac is None for function in session.functions)
    variables = as_variables(start)
    form = Form(error=differences.ERROR * differenced, on_host=bool(session.functions))
    program, inputs = prepare(fun, general.g, Layout.of(variables), given, form)
    functions = program.traced.functions.unchecked
    live = None if script.callback is None else _Callback(script.callback)

    def check(x: np.ndarray) -> None:
        if session.has_traced:
            traced = session.serve(lambda: functions.values(x, inputs.parameters))
            _check(script, fun, general, traced, x)

    watcher = Watcher(live, verbose=keywords["verbose"], serve=session.serve)
    with session.running(), watcher:
        check(session.start)
        _warn(ignored, session)
        solution = jax.device_get(execute(program, inputs, variables, watcher))
        check(np.array(solution.x))
    result = _result(solution, live.stopped_at if live else None)
    if on_host:
        result.update(
            jac=on_host.jacobian(result.x)[0], nfev=on_host.calls, njev=on_host.derivatives
        )
    else:
        result.jac = np.array(functions.gradient(result.x, inputs.parameters))
    return result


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
    options = {"hessian": hessian, "tol": tol, "verbose": disp, "bounds": limits}
    options["max_iter"] = DEFAULT_MAX_ITER if maxiter is None else maxiter
    ignored = [f"{k} (autodiff is used)" for k, v in {"hess": hess, "hessp": hessp}.items() if v]
    ignored += [f"the unknown option {name!r}" for name in unknown]
    if isinstance(constraints, Iterator):  # they may be read twice
        constraints = list(constraints)
    script = _Script(fun, jac, args, constraints, callback, start, options, ignored)
    with jax.enable_x64(True):
        try:
            return _minimise(script, traces=True)
        except _Misread:
            return _minimise(script, traces=False)
