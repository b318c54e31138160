"""The problem as the method sees it: in its own precision, and with its bounds by side."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.control import device_varying
from jaxsqp._src.model.problem import Problem, far
from jaxsqp._src.model.structure import Structure


def cast(tree: Any, dtype: Any) -> Any:
    def convert(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


@dataclasses.dataclass(frozen=True)
class View:
    problem: Problem
    dtype: np.dtype  # of the method's arithmetic, which may be wider than the functions'
    user_x64: bool  # JAX's setting, under which the functions' custom rules must be traced

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """One of the problem's functions, in the precision of its variables."""
        args = device_varying(cast(args, self.problem.lower.dtype))
        with jax.enable_x64(self.user_x64):
            results = function(*args)
        return cast(results, self.dtype)

    @property
    def structure(self) -> Structure:
        assert self.problem.structure is not None
        return self.problem.structure

    @property
    def inequalities(self) -> int:
        return self.problem.functions.inequalities

    @property
    def count(self) -> int:
        """Of the rows of g and h."""
        return self.problem.functions.row_count

    @property
    def is_g(self) -> Array:
        return jnp.arange(self.count) < self.inequalities

    @property
    def far(self) -> float:
        return far(self.problem.lower)

    @functools.cached_property
    def bounds(self) -> Array:
        return jnp.stack([self.problem.lower, self.problem.upper]).astype(self.dtype)

    @functools.cached_property
    def free(self) -> Array:
        return self.problem.lower != self.problem.upper

    @functools.cached_property
    def signs(self) -> np.ndarray:
        """How each side's gap changes with x."""
        return np.array([[1], [-1]], self.dtype)[: 2 * self.problem.bounded]

    @functools.cached_property
    def binding(self) -> Array:
        """The bounds that have a barrier."""
        return (jnp.abs(self.bounds[: len(self.signs)]) < self.far) & self.free

    def prepared(self) -> "View":
        """With everything cached, which must not first happen inside a loop."""
        jax.tree.leaves((self.bounds, self.free, self.binding))
        return self

    def gaps(self, x: Array) -> Array:
        return jnp.where(self.binding, self.signs * (x - self.bounds[: len(self.signs)]), 1)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, *self.bounds) if self.problem.bounded else x

    def on_x(self, by_side: Array) -> Array:
        """The force on x of these forces on the gaps."""
        return by_side[0] - by_side[1] if self.problem.bounded else jnp.zeros_like(self.bounds[0])

    def padded(self, of_g: Array) -> Array:
        return jnp.pad(of_g, (0, self.count - self.inequalities))

    def softened(self, rows: Array) -> Array:
        """g and h. An inequality at −inf is any other constant that holds."""
        rows = rows[: self.count]
        return jnp.where(self.is_g & (rows <= -self.far / 2), -1, rows)
