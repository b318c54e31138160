"""`solve`: its arguments and their checks."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsqp._src import logbook
from jaxsqp._src.algebra.dense import full_precision, solver_settings
from jaxsqp._src.interface import choice, sharding, warm_start
from jaxsqp._src.interface.execution import execute
from jaxsqp._src.interface.loss import Loss, robust
from jaxsqp._src.interface.program import Inputs, Program
from jaxsqp._src.interface.watcher import Watcher
from jaxsqp._src.options import (
    DEFAULT_MAX_ITER,
    Covariance,
    FailedDerivative,
    Hessian,
    Method,
    Options,
    Settings,
)
from jaxsqp._src.solution import Multipliers, Solution
from jaxsqp._src.tracing import arguments, softening, trace
from jaxsqp._src.tracing.layout import (
    Layout,
    PyTree,
    as_bounds,
    as_variables,
    is_array_like,
    snapshot,
)
from jaxsqp._src.tracing.mistakes import UserFunction
from jaxsqp._src.tracing.trace import Form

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
    warm_start: Solution | Multipliers | None
    failed_derivative: FailedDerivative
    history: bool
    verbose: bool
    has_aux: bool
    options: Options
    smoothing: Any
    real_time: bool
    penalty: PyTree

    @classmethod
    def among(cls, values: dict[str, Any]) -> "Keywords":
        return cls(*(values[name] for name in cls._fields))

    @classmethod
    def with_defaults(cls, given: dict[str, Any]) -> "Keywords":
        for name in given.keys() - cls._fields:
            if name in ("callback", "time_limit"):
                raise TypeError(
                    f"{name} is for a single solve, and many run at once here. Use max_iter to "
                    "limit each, and history=True to see their iterates."
                )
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
    method: Method = "auto",
    hessian: Hessian = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = DEFAULT_MAX_ITER,
    warm_start: Solution | Multipliers | None = None,
    failed_derivative: FailedDerivative = "nan",
    history: bool = False,
    verbose: bool = False,
    *,
    has_aux: bool = False,
    options: Options = DEFAULT_OPTIONS,
    callback: Callable[[Solution], Any] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    smoothing: ArrayLike | None = None,
    real_time: bool = False,
    penalty: PyTree = None,
) -> Solution:
    """Minimise f(x) subject to g(x) <= 0, h(x) = 0 and lower <= x <= upper.

    Works under `jit`, `vmap`, `scan` and `grad`. Once any iterate has had g <= 0, so does the
    point that is returned, however the solve ends. The exceptions are `real_time`, constraints that
    `penalty` makes soft, and those that leave no interior, which hold to tolerance.

    Args:
        f: the objective, `f(x, *args)`, returning a scalar.
        g: the inequalities, returning a scalar, array, list or pytree; or None.
        x0: the start: an array, a pytree of arrays, a number or a list of numbers.
        h: the equalities, in the same form as g.
        bounds: `(lower, upper)`, each None, a scalar or shaped like x0.
        args: further arguments of f, g and h. Closures work too.
        method: "active-set", which is dense; "interior", Newton's method for sparse problems
            and dense ones of middle size; "limited-memory", for many variables and few constraints;
            "auto", which takes the cheapest of those; or "luo2011", the paper's method.
        hessian: "bfgs"; "exact", by autodiff; "lbfgs", which is the limited-memory method; or
            "auto", which is the method's usual one.
        tol: the relative KKT tolerance; by default 1e-8 in float64 and 1e-5 in float32.
        max_iter: the most steps to take.
        warm_start: an earlier solution, whose multipliers, working set and Hessian estimate
            are reused; or `Multipliers` alone, of which zeros mean a cold start. Pass its `x` as
            x0 to start from its point as well.
        failed_derivative: the derivative of a solve that did not converge: "nan" or "zero".
        history: whether to keep every iterate in `Solution.history`.
        verbose: whether to print a line per iteration.
        has_aux: whether f returns a pair, whose second part is kept as `Solution.aux`.
        options: rarely needed settings.
        callback: is shown each iterate as a `Solution`, and returns True to stop the solve.
        time_limit: the most seconds to spend, not counting compilation.
        progress: whether to show a progress bar, which needs tqdm.
        smoothing: mu, in the units of f. The solution stays exact, but its derivative is that of
            the point where each gap × multiplier is mu, which a saturated constraint does not stop.
        real_time: whether to take at most `max_iter` steps with no remedies, and return the last
            iterate whatever its violation, with a derivative. It is for a closed loop.
        penalty: w, which makes g soft: each inequality adds w·max(g, 0) to f. It is a scalar, or a
            pytree prefix of g's result whose leaves broadcast. `inf` keeps a constraint hard.

    `callback`, `time_limit` and `progress` are for calls straight from Python. There Ctrl-C also
    ends the work, and the `KeyboardInterrupt` has the best point as its `solution`.

    Examples:
        >>> import jaxsqp
        >>> sol = jaxsqp.solve(lambda x: x[0] + x[1], lambda x: x @ x - 2, [0.0, 0.0])
        >>> print(sol.success, sol.x.round(3))
        True [-1. -1.]
    """
    keywords = Keywords.among(locals())
    return _solve(f, g, x0, keywords, trace.PLAIN, Watcher(callback, time_limit, progress, verbose))


def _solve(
    f: UserFunction,
    g: UserFunction | None,
    x0: PyTree,
    given: Keywords,
    form: Form,
    watcher: Watcher,
    covariance: Covariance | None = None,
) -> Solution:
    variables = as_variables(x0)
    with watcher:
        prepared = prepare(f, g, Layout.of(variables), given, form, covariance, variables)
        return execute(*prepared, variables, watcher)


_DEFAULTS = {name: p.default for name, p in inspect.signature(solve).parameters.items()}


def least_squares(
    residuals: UserFunction,
    g: UserFunction | None,
    x0: PyTree,
    h: UserFunction | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[Any, ...] = (),
    method: Method = "auto",
    hessian: Hessian = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = DEFAULT_MAX_ITER,
    warm_start: Solution | Multipliers | None = None,
    failed_derivative: FailedDerivative = "nan",
    history: bool = False,
    verbose: bool = False,
    *,
    has_aux: bool = False,
    options: Options = DEFAULT_OPTIONS,
    callback: Callable[[Solution], Any] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    smoothing: ArrayLike | None = None,
    real_time: bool = False,
    penalty: PyTree = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    covariance: bool = False,
    absolute_sigma: bool = False,
) -> Solution:
    """Minimise half the sum of the squares of `residuals(x, *args)`, an array or a pytree.

    The promises are those of `solve`, and so are the arguments that are not listed here.

    Args:
        residuals: the differences between a model and the data.
        loss: "linear", or one that forgives outliers: "soft_l1", "huber", "cauchy", "arctan" or
            a function. They mean what they do in `scipy.optimize.least_squares`.
        f_scale: the size of residual from which such a loss forgives.
        covariance: whether to return a `Fit`, with a covariance and standard errors.
        absolute_sigma: whether the residuals are already in units of their error. If not, the
            covariance is scaled by their variance, as in `scipy.optimize.curve_fit`.

    Examples:
        >>> import jax.numpy as jnp, jaxsqp
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([4.0, 2.0, 1.0])
        >>> fit = jaxsqp.least_squares(lambda p: p[0] * p[1] ** t - y, None, [1.0, 1.0])
        >>> print(fit.x.round(3))
        [4.  0.5]
    """
    keywords, watcher = Keywords.among(locals()), Watcher(callback, time_limit, progress, verbose)
    wanted = Covariance(bool(absolute_sigma), loss != "linear") if covariance else None
    residuals = robust(residuals, loss, f_scale, has_aux)
    return _solve(residuals, g, x0, keywords, Form(fits=True), watcher, wanted)


def prepare(
    f: UserFunction,
    g: UserFunction | None,
    layout: Layout,
    given: Keywords,
    form: Form = trace.PLAIN,
    covariance: Covariance | None = None,
    x0: PyTree = None,
) -> tuple[Program, Inputs]:
    """Check `solve`'s arguments, and sort them into what is compiled in and what is not."""
    _check_tol(given.tol)
    max_iter = _checked_max_iter(given.max_iter, given.history)
    smoothing = _checked_smoothing(given.smoothing)
    choices = given.method, given.hessian, given.failed_derivative
    history_rows = int(max_iter) + 1 if given.history else 0
    logbook.check_size(history_rows, layout.size, layout.dtype.itemsize)
    settings = Settings(
        *choices,
        history_rows,
        bool(given.verbose),
        given.options,
        form.on_host,
        covariance=covariance,
        smooths=smoothing is not None,
        real_time=bool(given.real_time),
    )
    arguments.check(given.args)
    form = dataclasses.replace(form, has_aux=bool(given.has_aux))
    with full_precision():
        traced, parameters = trace.trace(f, g, given.h, layout, given.args, form)
    if jax.device_count() > 1:
        options = sharding.adapted(given.options, (x0, parameters, given.bounds))
        settings = dataclasses.replace(settings, options=options)
    soft = None
    with solver_settings():
        if given.penalty is not None:
            soft, parameters = softening.softened(traced, parameters, given.penalty)
        solved = soft.with_slacks if soft else traced
        settings, structure = choice.resolved(solved, parameters, settings)
    if given.method == "luo2011" and traced.h.size:
        raise ValueError(
            'method="luo2011" handles inequalities only, but h gives equalities. '
            'Use method="active-set".'
        )
    earlier = given.warm_start
    warm = None if earlier is None else warm_start.checked(earlier, traced, solved.x.size)
    limits = snapshot(given.tol), max_iter
    inputs = Inputs(parameters, *as_bounds(given.bounds), *limits, warm, structure, smoothing)
    return Program(solved, settings, soft), inputs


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


def _checked_smoothing(mu: Any) -> Any:
    """None if it is known to change nothing."""
    if mu is None:
        return None
    is_traced = isinstance(mu, jax.core.Tracer)
    is_real = is_array_like(mu) and not np.ndim(mu) and np.result_type(mu).kind not in "bc"
    if not (is_real and (is_traced or 0 <= mu < np.inf)):
        raise ValueError(
            f"smoothing={mu!r} is not a value of gap × multiplier. Give a number of at least 0 in "
            "the units of f, such as a hundredth of a change that matters, or None."
        )
    return snapshot(mu) if is_traced or mu > 0 else None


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
