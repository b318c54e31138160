"""Calling one of the user's functions, with its usual mistakes explained."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxsqp._src.tracing.layout import Layout, PyTree, is_array_like

UserFunction = Callable[..., Any]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def check_callable(name: str, function: object) -> None:
    if not callable(function) and (function is not None or name not in ("g", "h")):
        raise TypeError(
            f"{name} is a {type(function).__name__}, not a function. Call solve(f, g, x0), "
            "with g=None if there are no inequalities, or one g that returns all of them."
        )


def of_pair(name: str, function: UserFunction, position: int) -> UserFunction:
    """One of the two results of a function with `has_aux=True`."""

    def one(*args: Any) -> Any:
        pair = function(*args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(
                f"has_aux=True, but {name} returned {type(pair).__name__}, not a pair. "
                "Return (value, aux)."
            )
        return pair[position]

    return one


def _culprit(error: Exception) -> str:
    """What the traced value came from. JAX's message names the arguments that it depends on."""
    named = re.search(r"depends on the values? of the arguments? (.*)", str(error))
    if named and re.search(r"\bx\b", named[1]):
        return "x"
    if named:
        return "a JAX array in args"
    made_here = re.search(r"became a tracer due to", str(error))
    return "a JAX array that it makes or closes over" if made_here else "x or a JAX array in args"


def call(name: str, function: UserFunction, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    try:
        result = function(x, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a value that depends on {_culprit(error)} to NumPy or SciPy, which "
            "JAX cannot differentiate or compile. Use jax.numpy (jnp) and jax.scipy instead, or "
            "keep NumPy and call scipy.optimize.minimize(..., method=jaxsqp.scipy_method)."
        ) from error
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"{name} needs the value of {_culprit(error)} in Python, as `if`, `while`, max(), "
            "float(), a boolean mask and the math module do, but it is traced. Use jnp.where or "
            "lax.cond to branch and jax.numpy to compute, or give data as NumPy or Python values. "
            "scipy.optimize.minimize(..., method=jaxsqp.scipy_method) takes plain Python too."
        ) from error
    if name == "aux":
        if odd := [leaf for leaf in jax.tree.leaves(result) if not is_array_like(leaf)]:
            raise TypeError(f"aux contains {odd[0]!r}. Return arrays, numbers or pytrees of them.")
        return result
    if result is None or not all(map(is_array_like, jax.tree.leaves(result))):
        raise TypeError(
            f"{name} returned {type(result).__name__}, not numbers. Return a scalar or arrays."
        )
    layout = Layout.of(result)
    if any(jnp.issubdtype(dtype, jnp.bool_) for dtype in layout.dtypes):
        raise TypeError(
            f"{name} returned booleans, which have no gradient. Write a <= b as a - b, "
            "and a == b as a - b."
        )
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes):
        raise TypeError(
            f"{name} returned complex numbers, which have no order. Return real ones, "
            "with jnp.real or jnp.abs."
        )
    if name == "f" and (len(layout.shapes) != 1 or layout.size != 1):
        raise ValueError(
            f"f must return a scalar, but returned shape {jax.tree.map(jnp.shape, result)}. "
            "Reduce it to one number, with jnp.sum for example, or pass has_aux=True."
        )
    if name == "residuals" and not layout.size:
        raise ValueError(
            "residuals returned no numbers, so there is nothing to fit. Check the data."
        )
    return result


def check_collectives(name: str, program: ClosedJaxpr) -> None:
    """The elements of a batch take different steps, so there is no moment for them to meet."""
    on_mesh = jax.sharding.get_abstract_mesh().manual_axes
    for effect in program.effects:
        axis = getattr(effect, "name", None)
        if type(effect).__name__ == "NamedAxisEffect" and axis not in on_mesh:
            raise ValueError(
                f"{name} uses the axis {axis!r} of an enclosing vmap, through a collective such as "
                "psum or through axis_index, but each element of a batch is solved on its own. "
                "Compute that before the solve and pass it in, or if it depends on x, solve one "
                "problem in all the elements' variables."
            )
