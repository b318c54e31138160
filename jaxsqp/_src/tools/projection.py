"""The nearest feasible point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsqp._src.interface.api import Keywords, prepare
from jaxsqp._src.interface.execution import execute
from jaxsqp._src.interface.program import Inputs, Program
from jaxsqp._src.tracing import arguments
from jaxsqp._src.tracing.layout import Layout, PyTree, as_variables
from jaxsqp._src.tracing.mistakes import UserFunction


def _half_squared_distance(x: PyTree, y: PyTree, *_: Any) -> Array:
    squares = [
        jnp.sum((a - b) ** 2) for a, b in zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    ]
    return functools.reduce(jnp.add, squares) / 2


def _without_target(function: UserFunction, x: PyTree, _: PyTree, *args: Any) -> Any:
    return function(x, *args)


def prepare_projection(
    y: PyTree,
    g: UserFunction | None,
    h: UserFunction | None,
    bounds: Any,
    args: tuple[Any, ...],
    smoothing: ArrayLike | None = None,
) -> tuple[Program, Inputs]:
    """Minimise the distance to y. It travels in `args`, so that a new y needs no new trace."""
    arguments.check(args)
    g, h = (functools.partial(_without_target, c) if callable(c) else c for c in (g, h))
    given = {"h": h, "bounds": bounds, "args": (y, *args), "smoothing": smoothing}
    keywords = Keywords.with_defaults(given)
    return prepare(_half_squared_distance, g, Layout.of(y), keywords)


def project(
    y: PyTree,
    g: UserFunction | None,
    h: UserFunction | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[Any, ...] = (),
    *,
    smoothing: ArrayLike | None = None,
) -> PyTree:
    """The point nearest to y with g <= 0, h = 0 and within the bounds.

    It is differentiable in y, `args`, `bounds` and whatever g and h close over. On a set that is
    not convex it is a locally nearest point. If none is found, it is NaN. `smoothing` is `solve`'s,
    for f = ½‖x − y‖².

    Examples:
        >>> import jaxsqp
        >>> print(jaxsqp.project([3.0, 4.0], lambda x: x @ x - 1).round(3))
        [0.6 0.8]
    """
    y = as_variables(y, "y")
    program, inputs = prepare_projection(y, g, h, bounds, args, smoothing)
    solution = execute(program, inputs, y)
    return jax.tree.map(
        lambda leaf: leaf * jnp.where(solution.success, jnp.ones((), leaf.dtype), jnp.nan),
        solution.x,
    )
