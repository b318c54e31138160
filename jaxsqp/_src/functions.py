"""The user's functions on a flat vector, with their derivatives by autodiff."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxsqp._src.jaxprs import equations

Parameters = Sequence[Any]

# Up to this many variables a forward sweep is a few vector instructions per operation.
NARROW = 16


class Functions:
    """f and the stacked rows (g, h), as programs of `(*parameters, x)`.

    The parameters are everything the functions take or close over. Instances hash by identity,
    so one stands for one traced problem in a compilation cache.
    """

    def __init__(self, closed: ClosedJaxpr, inequalities: int, eps: float) -> None:
        program = self._program = closed.jaxpr
        self._constant_count = len(closed.consts)
        self.n = program.invars[-1].aval.size  # type: ignore[attr-defined]
        self.row_count = program.outvars[1].aval.size  # type: ignore[attr-defined]
        self.inequalities = inequalities
        self.eps = eps  # of the coarsest float type among x and the outputs
        used = {equation.primitive.name for equation in equations(program)}
        self.has_forward_mode = "custom_vjp_call" not in used
        self.has_reverse_mode = "while" not in used or not self.has_forward_mode
        # Jitted so that each is traced once, however many call sites it has.
        self.values = jax.jit(self._values)
        self.derivatives = jax.jit(self._derivatives)
        self.weighted_gradient = jax.jit(self._differentiate(self._weighted_sum, outputs=1))
        self.weighted_hessian = jax.jit(self._differentiate(self.weighted_gradient, outputs=self.n))

    def _values(self, x: Array, parameters: Parameters) -> tuple[Array, Array]:
        constants, arguments = parameters[: self._constant_count], parameters[self._constant_count :]
        fun, rows = jax.core.eval_jaxpr(self._program, constants, *arguments, x)
        return fun, rows

    def _weighted_sum(self, x: Array, parameters: Parameters, f_weight: Array, weights: Array) -> Array:
        fun, rows = self.values(x, parameters)
        return f_weight * fun + jnp.sum(weights * rows)

    def _derivatives(self, x: Array, parameters: Parameters) -> tuple[Array, Array]:
        gradient = self._differentiate(lambda x: self.values(x, parameters)[0], outputs=1)
        jacobian = self._differentiate(lambda x: self.values(x, parameters)[1], self.row_count)
        return gradient(x), jacobian(x)

    def _differentiate(self, function: Callable[..., Array], outputs: int) -> Callable[..., Array]:
        """The Jacobian in the first argument, by the cheaper of the modes that exist."""
        prefers_forward = self.n <= max(outputs, NARROW)
        forward = self.has_forward_mode and (prefers_forward or not self.has_reverse_mode)
        return jax.jacfwd(function) if forward else jax.jacrev(function)
