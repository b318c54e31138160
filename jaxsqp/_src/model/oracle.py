"""The one place where the user's functions are evaluated, for a solve and for its derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import indices, take, vecmat
from jaxsqp._src.compiler import arithmetic
from jaxsqp._src.control import cast, computed_once, device_varying, record, static
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.parts import Parameters
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.sparse.matrix import Full, Matrix


def _once(result: Array) -> Array:
    return computed_once(result) if jnp.issubdtype(result.dtype, jnp.floating) else result


@record
class Oracle:
    """Its results have the dtype of x, which may be wider than that of the functions."""

    functions: Functions = static()
    user_x64: bool = static()  # JAX's setting, under which custom rules must be traced
    parameters: Parameters
    problem: Problem
    is_solving: bool = static(default=False)  # so that nothing will differentiate its results

    def _call(self, function: Callable[..., Any], x: Array, *rest: Array) -> Any:
        narrow, *others = device_varying(cast((x, *rest), self.problem.dtype))
        if self.is_solving and self.functions.needs_rewriting:
            function = functools.partial(arithmetic.as_written, function)
        with jax.enable_x64(self.user_x64):
            results = function(narrow, self.parameters, *others)
        return cast(jax.tree.map(_once, results) if self.functions.is_small else results, x.dtype)

    def _as_seen(self, x: Array) -> Array:
        return x.astype(self.problem.dtype).astype(x.dtype)

    def values(self, x: Array) -> Values:
        residuals = None
        if self.problem.residual_count:
            residuals, general = self._call(self.functions.fit_values, x)
            fun = residuals @ residuals / 2
        else:
            fun, general = self._call(self.functions.values, x)
        return Values(fun, self.problem.with_bounds(self._as_seen(x), general), residuals)

    def _without_pinned(self, derivative: Any) -> Any:
        """A variable with equal bounds never moves, so its derivatives need not exist."""
        if not self.problem.bounded:
            return derivative
        pinned = self.problem.lower == self.problem.upper
        if isinstance(derivative, Full):
            return derivative.with_entries(self._without_pinned(derivative.entries))
        if isinstance(derivative, Matrix):
            unused = take(pinned, derivative.pattern.columns) & ~jnp.isfinite(derivative.entries)
            return derivative.with_entries(jnp.where(unused, 0, derivative.entries))
        pinned = jnp.broadcast_to(pinned, derivative.shape)
        return jnp.where(pinned & ~jnp.isfinite(derivative), 0, derivative)

    def linearise(self, x: Array) -> Point:
        problem, functions, x = self.problem, self.functions, self._as_seen(x)
        extra: dict[str, Array] = {}
        if problem.structure is not None:
            expand = problem.structure.linearise
            (fun, gradient), (general, terms, jacobian), extra["checksum"] = self._call(
                lambda *args: expand(functions, *args), x
            )
        elif problem.residual_count:
            (residuals, _, rows), (general, terms, jacobian) = self._call(
                functions.fit_derivatives, x
            )
            rows = self._without_pinned(rows)
            fun, gradient = residuals @ residuals / 2, vecmat(residuals, rows)
            extra = {"residuals": residuals, "residual_jacobian": rows}
        else:
            (fun, _, gradient), (general, terms, jacobian) = self._call(functions.derivatives, x)
            fun, gradient = fun[0], gradient[0]
        gradient, jacobian = map(self._without_pinned, (gradient, jacobian))
        return Point(x, fun, problem.with_bounds(x, general), gradient, jacobian, terms, **extra)

    def nearby_gradients(
        self, x: Array, f_weight: Array, weights: Array, ends: Array, first: Array
    ) -> Array:
        """Those of f_weight · f + weights · (g, h) at a block of n + 1 points, from the first on
        if there are enough. Point j is x with entry j at its end, and so the last is x itself."""
        count, general = self.functions.gradients_at_once, weights[: self.problem.general]
        block = jnp.minimum(first, x.size + 1 - count) + indices(count)
        points = jnp.where(indices(x.size)[:, None] == block[None], ends[:, None], x[:, None])
        return self._call(self.functions.weighted_gradients, points, f_weight, general)

    def hessian_product(self, x: Array, weights: Array, direction: Array) -> Array:
        """The Hessian of f + weights · (g, h), times a direction."""
        general, one = weights[: self.problem.general], jnp.ones_like(x[0])
        return self._call(self.functions.hessian_product, x, one, general, direction)

    def lagrangian_hessian(self, x: Array, f_weight: Array, weights: Array) -> Any:
        """A sparse one comes with the product that its entries must reproduce."""
        structure, general = self.problem.structure, weights[: self.problem.general]
        if structure is None:
            return self._call(self.functions.weighted_hessian, x, f_weight, general)
        return self._call(lambda *a: structure.hessian(self.functions, *a), x, f_weight, general)
