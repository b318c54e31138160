"""Rewriting small matrix products and scatters, which a single kernel cannot contain, as loops.

Autodiff produces both from ordinary code: the first from `Q @ x`, the second from `x[indices]`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxsqp._src import kernel
from jaxsqp._src.control import repeat
from jaxsqp._src.jaxprs import equations
from jaxsqp._src.linalg import pick, put

T = TypeVar("T")

_COMBINERS: dict[str, Callable[[Array, Array], Array]] = {"scatter": lambda _, new: new, "scatter-add": jnp.add}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def _product(left: Array, right: Array, dimension_numbers: Any, dtype: Any) -> Array:
    """`dot_general` as a sum of outer products."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers

    def arrange(array: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (summed, batch, free)]
        return array.transpose(*summed, *batch, *free).reshape(sizes).astype(dtype), [array.shape[axis] for axis in free]

    batch_shape = [left.shape[axis] for axis in left_batch]
    (left, left_shape), (right, right_shape) = arrange(left, left_summed, left_batch), arrange(right, right_summed, right_batch)
    total = jnp.zeros((*left.shape[1:], right.shape[2]), dtype)
    if len(left):
        total = repeat(len(left), lambda k, total: total + pick(left, k)[:, :, None] * pick(right, k)[:, None, :], total)
    return total.reshape(batch_shape + left_shape + right_shape)


def _scatter(equation: JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    """A scatter, one entry at a time."""
    if not (operand.size and updates.size):
        return operand
    blank = jnp.zeros(operand.shape, jnp.float32)
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    # The transpose of a scatter is a gather. Applied to numbered cells, it says where each update
    # goes, with 0 for those that fall outside.
    gather = jax.linear_transpose(lambda u: lax.scatter_add(blank, indices, u, numbers, mode=mode), updates.astype(jnp.float32))
    cells = jnp.arange(1, operand.size + 1, dtype=jnp.float32).reshape(operand.shape)
    targets, values = gather(cells)[0].ravel().astype(jnp.int32), updates.ravel()

    def apply(k: Array, flat: Array) -> Array:
        target = pick(targets, k)
        return put(flat, target, _COMBINERS[equation.primitive.name](pick(flat, target), pick(values, k)))

    return repeat(values.size, apply, jnp.pad(operand.ravel(), (1, 0)))[1:].reshape(operand.shape)


def _needs_rewriting(equation: JaxprEqn) -> bool:
    return kernel.is_small(equation) and (equation.primitive.name in _COMBINERS or kernel.is_matrix_product(equation))


def _rewritten(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
    return lambda *args: _evaluate(closed.jaxpr, closed.consts, args)


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    if _needs_rewriting(equation):
        operands = map(jnp.asarray, inputs)
        if name in _COMBINERS:
            return [_scatter(equation, *operands)]
        return [_product(next(operands), next(operands), params["dimension_numbers"], equation.outvars[0].aval.dtype)]  # type: ignore[attr-defined]
    if any(_needs_rewriting(inner) for nested in jaxprs_in_params(params) for inner in equations(nested)):
        if name in _CALLS:
            return _rewritten(params[_CALLS[name]])(*inputs)
        if name == "cond":
            return lax.switch(inputs[0], [_rewritten(branch) for branch in params["branches"]], *inputs[1:])
        if name == "scan":
            body = params["jaxpr"]
            types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in body.in_avals]
            params = {**params, "jaxpr": jax.make_jaxpr(_rewritten(body))(*types)}
    results = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))
    return results if equation.primitive.multiple_results else [results]


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Any]) -> list[Array]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *args), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def inlinable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, computing the same values by operations that fit in a kernel where it can."""

    def call(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), _rewritten(closed)(*jax.tree.leaves(args)))

    return call
