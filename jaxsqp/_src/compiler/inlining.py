"""Rewriting small matrix products and scatters, which a single kernel cannot contain, as loops.

Autodiff produces both from ordinary code: the first from `Q @ x`, the second from `x[indices]`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.algebra.dense import pick, put, row_by_row
from jaxsqp._src.compiler import kernel
from jaxsqp._src.compiler.jaxprs import apply, apply_through, equations, replayed, walk
from jaxsqp._src.control import device_varying, repeat, vary_with

T = TypeVar("T")

# The dtypes in which a loop rounds as the operation would. Narrower ones accumulate in float32.
_DTYPES = (np.float32, np.float64)
_SCATTERED_DTYPES = (*_DTYPES, np.int32, np.int64, np.uint32, np.uint64)
_SCATTERS = ("scatter", "scatter-add")


def _product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """`dot_general` as a stack of matrix products, one row at a time."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval

    def stacked(array: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, summed, free)]
        return array.transpose(*batch, *summed, *free).reshape(sizes).astype(result.dtype)

    left, right = stacked(left, left_summed, left_batch), stacked(right, right_summed, right_batch)
    return row_by_row(left.mT, right).reshape(result.shape)


def _scatter(equation: JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    """A scatter, one entry at a time."""
    if not (operand.size and updates.size):
        return operand
    blank = device_varying(jnp.zeros(operand.shape, jnp.float32))
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    # The transpose of a scatter is a gather. Applied to numbered cells, it says where each update
    # goes, with 0 for those that fall outside.
    gather = jax.linear_transpose(
        lambda u: lax.scatter_add(blank, indices, u, numbers, mode=mode),
        updates.astype(jnp.float32),
    )
    cells = jnp.arange(1, operand.size + 1, dtype=jnp.float32).reshape(operand.shape)
    targets, values = gather(cells + blank)[0].ravel().astype(jnp.int32), updates.ravel()

    def apply(k: Array, flat: Array) -> Array:
        target = pick(targets, k)
        new = pick(values, k)
        adds = equation.primitive.name == "scatter-add"
        return put(flat, target, pick(flat, target) + new if adds else new)

    return repeat(values.size, apply, jnp.pad(operand.ravel(), (1, 0)))[1:].reshape(operand.shape)


def _is_plain_scatter(equation: JaxprEqn) -> bool:
    """Whether this sets or adds entries. `.at[].apply` is a scatter with a function of its own."""
    name = equation.primitive.name
    return name == "scatter-add" or (name == "scatter" and equation.params["update_jaxpr"] is None)


def _is_plain_product(equation: JaxprEqn) -> bool:
    """Whether this is a product of matrices that asks for no algorithm of its own."""
    precision = equation.params.get("precision")
    return kernel.is_matrix_product(equation) and isinstance(precision, tuple | None)


def _needs_rewriting(equation: JaxprEqn) -> bool:
    if not (_is_plain_scatter(equation) or _is_plain_product(equation)):
        return False
    atoms: list[Any] = [equation.invars[0], equation.invars[-1], *equation.outvars]
    dtypes = {atom.aval.dtype for atom in atoms}
    tested = _SCATTERED_DTYPES if equation.primitive.name in _SCATTERS else _DTYPES
    if len(dtypes) > 1 or dtypes.pop() not in tested:
        return False
    # Under `shard_map`, the result of a loop varies between devices, so the original must too.
    of_loops = jax.typeof(device_varying(0.0))
    return kernel.is_small(equation) and vary_with([equation.outvars[0].aval], [of_loops])


def _rule(equation: JaxprEqn, inputs: list[Any]) -> list[Array]:
    if _needs_rewriting(equation):
        rewrite: Any = _scatter if equation.primitive.name in _SCATTERS else _product
        return [rewrite(equation, *map(jnp.asarray, inputs))]
    if any(map(_needs_rewriting, equations([equation]))):
        return apply_through(equation, inputs, _rewritten)
    return apply(equation, inputs)


def _rewritten(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
    return lambda *args: walk(closed, args, _rule)


def inlinable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, computing the same values by operations that fit in a kernel where it can."""
    return lambda *args: replayed(function, _rewritten, *args)
