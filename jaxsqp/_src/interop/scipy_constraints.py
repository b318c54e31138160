"""SciPy's ways of writing constraints and bounds, as g, h and (lower, upper)."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.interop import host

DICT_KEYS = frozenset({"type", "fun", "args"})

# lower <= function(x, *args) <= upper. A plain tuple, so that equal problems share a compilation.
Range = tuple[Callable[..., Any], tuple[Any, ...], np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Constraints:
    g: Callable[..., list[Array]]
    h: Callable[..., list[Array]]
    ignored: list[str]


def _linear(x: Array, matrix: np.ndarray) -> Array:
    return jnp.asarray(matrix) @ x


def _sparse_linear(x: Array, entries: Any, rows: Any, columns: Any, blank: np.ndarray) -> Array:
    return jnp.asarray(blank).at[rows].add(entries * x[columns])


def _evaluate(ranges: tuple[Range, ...], equalities: bool, x: Array, *_: Any) -> list[Array]:
    """The equalities or the inequalities. As in SciPy, `minimize`'s own args do not reach them."""
    found = []
    for function, args, lower, upper in ranges:
        values = jnp.ravel(jnp.asarray(function(x, *args)))
        if {lower.size, upper.size} - {1, values.size}:
            raise ValueError(
                f"A constraint has {values.size} values, "
                f"but {lower.size} lower and {upper.size} upper limits. "
                "Give scalars, or one limit per value."
            )
        lower, upper = (np.broadcast_to(limit, values.shape) for limit in (lower, upper))
        fixed = lower == upper
        sides = (
            [(1, fixed, lower)]
            if equalities
            else [(-1, ~fixed & (lower != -np.inf), lower), (1, ~fixed & (upper != np.inf), upper)]
        )
        for sign, used, limit in sides:
            if used.any():
                chosen = values if used.all() else values[np.flatnonzero(used)]
                found.append(sign * (chosen - jnp.asarray(limit[used], x.dtype)))
    return found


def _from_dict(constraint: dict[str, Any]) -> tuple[Range, list[str]]:
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            f"The constraint {constraint!r} is incomplete. "
            f"Give it a 'fun' and a 'type' of 'eq' or 'ineq'."
        )
    upper = np.array(0.0 if kind == "eq" else np.inf)  # SciPy's inequalities are fun(x) >= 0
    unused = [
        key for key, value in constraint.items() if key not in DICT_KEYS and value is not None
    ]
    return (constraint["fun"], tuple(constraint.get("args", ())), np.array(0.0), upper), unused


def _from_object(constraint: Any) -> tuple[Range, list[str]]:
    from scipy.optimize import LinearConstraint, NonlinearConstraint
    from scipy.sparse import issparse

    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"{constraint!r} is not a constraint. Use a dict, "
            f"a LinearConstraint or a NonlinearConstraint."
        )
    limits = np.ravel(np.asarray(constraint.lb, float)), np.ravel(np.asarray(constraint.ub, float))
    # Trial points may violate a constraint, which is what SciPy's keep_feasible forbids.
    unused = ["keep_feasible"] if np.any(constraint.keep_feasible) else []
    if isinstance(constraint, LinearConstraint):
        if not issparse(constraint.A):
            return (_linear, (np.asarray(constraint.A, float),), *limits), unused
        matrix = constraint.A.tocoo()
        stored = matrix.data.astype(float), matrix.row, matrix.col, np.zeros(matrix.shape[0])
        return (_sparse_linear, stored, *limits), unused
    unused += [name for name in ("jac", "hess") if callable(getattr(constraint, name))]
    unused += [
        name
        for name in ("finite_diff_rel_step", "finite_diff_jac_sparsity")
        if getattr(constraint, name) is not None
    ]
    return (constraint.fun, (), *limits), unused


def _on_host(index: int, constraint: Any, own: Range, session: host.Session) -> Range | None:
    """The constraint as a function that the host computes, if JAX cannot."""
    function, args, *limits = own
    if function in (_linear, _sparse_linear):
        return None
    if session.may_trace(lambda x: jnp.asarray(function(x, *args), float)):
        return None
    # As in SciPy, a dict's args also go to its jac.
    jac = (
        constraint.get("jac") if isinstance(constraint, dict) else getattr(constraint, "jac", None)
    )
    given = (lambda x: jac(x, *args)) if callable(jac) else None
    wrapped = session.add(f"constraint {index}", lambda x: function(x, *args), given)
    return wrapped.traceable, (), limits[0], limits[1]


def _has_equalities(own: Range) -> bool:
    lower, upper = own[2:]
    return (lower.size == upper.size or 1 in (lower.size, upper.size)) and bool(
        np.any(lower == upper)
    )


def translate(constraints: Any, session: host.Session) -> Constraints:
    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    ranges, ignored = tuple[Range, ...](), []
    for index, given in enumerate(constraints):
        own, unused = _from_dict(given) if isinstance(given, dict) else _from_object(given)
        if (width := getattr(given, "A", session.start).shape[-1]) != session.start.size:
            raise ValueError(
                f"A LinearConstraint has {width} columns for {session.start.size} variables."
            )
        hosted = _on_host(index, given, own, session)
        ranges += (hosted or own,)
        ignored += [
            f"{name} of constraint {index}" for name in unused if not hosted or name != "jac"
        ]
    # SLSQP splits a constraint that has both kinds, and puts its inequalities after all others.
    mixed_last = tuple(sorted(ranges, key=_has_equalities))
    return Constraints(
        functools.partial(_evaluate, mixed_last, False),
        functools.partial(_evaluate, ranges, True),
        ignored,
    )


def translate_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    from scipy.optimize import Bounds

    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)))
    pairs = list(bounds)
    if not pairs:
        return None
    if len(pairs) not in (1, n) or not all(
        hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs
    ):
        raise ValueError(
            f"bounds must be a Bounds object, or a (low, high) pair for each of the {n} variables."
        )
    lower = np.hstack([-np.inf if low is None else low for low, _ in pairs])
    upper = np.hstack([np.inf if high is None else high for _, high in pairs])
    lower, upper = (np.broadcast_to(side.astype(float), n) for side in (lower, upper))
    return lower, upper
