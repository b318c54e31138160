"""One operation, applied to every lane at once.

The lanes lie along the last axis, so that neighbouring lanes are neighbours in memory. The rules
here keep them there, in forms that XLA fuses. Any other operation is left to `jax.vmap`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import ELEMENTWISE, apply, shape_of, walk
from jaxsqp._src.control import on_one_device
from jaxsqp._src.releases import jaxpr_of

# Up to this many multiplications in each lane, a product is cheaper as a sum than as a call.
SMALL_PRODUCT = 4096

_FLOATS = (np.float32, np.float64)
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
# On a CPU, XLA gives a reduction that it recognises to a library, which cannot fuse it with its
# input and is up to 30 times slower along a leading axis. These are the same, through negation.
_FUSIBLE: dict[str, tuple[float, Callable[..., Array], Callable[..., Array]]] = {
    "reduce_sum": (0, lambda a, b: a - (-b), lax.reduce_sum),
    "reduce_max": (-np.inf, lambda a, b: -lax.min(-a, -b), lax.reduce_max),
    "reduce_min": (np.inf, lambda a, b: -lax.max(-a, -b), lax.reduce_min),
}


def is_wide(value: Any, atom: Any) -> bool:
    """Whether this value of a variable has a lane axis."""
    return np.ndim(value) > len(shape_of(atom))


def spread(value: Any, shape: Sequence[int], wide: bool, lanes: int) -> Array:
    """A value of this shape, or one that broadcasts to it, with a full lane axis."""
    if np.shape(value) == (*shape, lanes):
        return value
    own_axes = tuple(range(np.ndim(value) - wide))
    return lax.broadcast_in_dim(value, (*shape, lanes), own_axes + (len(shape),) * wide)


def _with_lanes(equation: JaxprEqn, lanes: int) -> dict[str, Any] | None:
    """New parameters under which the operation passes a last axis through, if there are such."""
    name, params, rank = equation.primitive.name, equation.params, len(shape_of(equation.invars[0]))
    if name in ("squeeze", "concatenate", "split", "rev", "stack", "unstack", *_REDUCTIONS):
        return {}
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(params["shape"]))
        return {"shape": (*params["shape"], lanes), "broadcast_dimensions": axes}
    if name == "reshape" and params["dimensions"] is None:
        return {"new_sizes": (*params["new_sizes"], lanes)}
    if name == "transpose":
        return {"permutation": (*params["permutation"], rank)}
    if name == "slice":
        return {
            "start_indices": (*params["start_indices"], 0),
            "limit_indices": (*params["limit_indices"], lanes),
            "strides": params["strides"] and (*params["strides"], 1),
        }
    return None


def _indexed(equation: JaxprEqn, lanes: int) -> JaxprEqn:
    """A gather or scatter whose indices the lanes share, with the lanes in each of its windows."""
    params, numbers = equation.params, equation.params["dimension_numbers"]
    if equation.primitive.name == "gather":
        axes = (*numbers.offset_dims, len(shape_of(equation.outvars[0])))
        params = params | {"slice_sizes": (*params["slice_sizes"], lanes)}
        numbers = numbers._replace(offset_dims=axes)
    else:
        axes = (*numbers.update_window_dims, len(shape_of(equation.invars[2])))
        numbers = numbers._replace(update_window_dims=axes)
    return equation.replace(params=params | {"dimension_numbers": numbers})


def _reduced(name: str, operand: Array, axes: Sequence[int]) -> Array:
    start, combine, usual = _FUSIBLE[name]
    if not on_one_device():  # XLA can divide only a reduction that it recognises
        return usual(operand, tuple(axes))
    return lax.reduce(operand, np.array(start, operand.dtype), combine, axes)


def _summed_product(equation: JaxprEqn, left: Array, right: Array) -> Array | None:
    ((left_summed, right_summed), (batch, _)), result = (
        equation.params["dimension_numbers"],
        equation.outvars[0].aval,
    )
    dtypes = {left.dtype, right.dtype, getattr(result, "dtype", None)}
    if batch or len(left_summed) != 1 or len(dtypes) > 1 or left.dtype not in _FLOATS:
        return None
    left, right = jnp.moveaxis(left, left_summed[0], 0), jnp.moveaxis(right, right_summed[0], 0)
    shape = (*left.shape[:-1], *right.shape[1:])
    is_matrix_product = min(left.ndim, right.ndim) > 2
    if not len(left) or (is_matrix_product and math.prod(shape[:-1]) > SMALL_PRODUCT):
        return None
    last = len(shape) - 1
    terms = lax.broadcast_in_dim(left, shape, (*range(left.ndim - 1), last)) * lax.broadcast_in_dim(
        right, shape, (0, *range(left.ndim - 1, last + 1))
    )
    return _reduced("reduce_sum", terms, (0,))


def _selected_update(operand: Array, update: Array, starts: Sequence[Array]) -> Array | None:
    """`dynamic_update_slice` of one entry, row or column as a select, where a scatter would do."""
    chosen = None
    for axis, start in enumerate(starts):
        length = operand.shape[axis]
        if update.shape[axis] not in (1, length):
            return None
        if update.shape[axis] < length:
            # The start's own dtype may be too narrow for the axis, or too wide for the positions.
            last = np.array(min(length - 1, np.iinfo(start.dtype).max), start.dtype)
            start = jnp.clip(start, np.zeros_like(last), last).astype(np.int32)
            position = lax.broadcasted_iota(np.int32, operand.shape, axis)
            here = position == jnp.broadcast_to(start, operand.shape)
            chosen = here if chosen is None else chosen & here
    filled = jnp.broadcast_to(update, operand.shape)
    return filled if chosen is None else lax.select(chosen, filled, operand)


def _by_rule(equation: JaxprEqn, inputs: list[Any], wide: list[bool], lanes: int) -> Any:
    name, params = equation.primitive.name, equation.params

    def full(position: int) -> Array:
        shape = shape_of(equation.invars[position])
        return spread(inputs[position], shape, wide[position], lanes)

    if any(params.get(key) is not None for key in ("sharding", "out_sharding")):
        return None
    if name in ELEMENTWISE:
        shape, pairs = shape_of(equation.outvars[0]), zip(inputs, wide, strict=True)
        return apply(equation, [spread(value, shape, has, lanes) for value, has in pairs])
    if name in _FUSIBLE and inputs[0].dtype in _FLOATS:
        return _reduced(name, inputs[0], params["axes"])
    if (changes := _with_lanes(equation, lanes)) is not None:
        return apply(equation.replace(params=params | changes), [*map(full, range(len(inputs)))])
    if name in ("gather", "scatter", "scatter-add") and not wide[1]:
        updates = map(full, range(2, len(inputs)))
        return apply(_indexed(equation, lanes), [full(0), inputs[1], *updates])
    # A large matrix that the lanes share is better used in one matrix product.
    shared = max((np.size(v) for v, has in zip(inputs, wide, strict=True) if not has), default=0)
    is_plain = name == "dot_general" and isinstance(params["precision"], tuple | None)
    if is_plain and shared <= SMALL_PRODUCT:
        return _summed_product(equation, full(0), full(1))
    if name == "dynamic_update_slice" and any(wide[2:]):
        return _selected_update(full(0), full(1), [*map(jnp.asarray, inputs[2:])])
    if name == "dynamic_update_slice" and inputs[2:]:
        return apply(equation, [full(0), full(1), *inputs[2:], jnp.zeros_like(inputs[-1])])
    return None


def widened(equation: JaxprEqn, inputs: list[Any], lanes: int) -> list[Any]:
    """An equation's results, which have lanes if any of its inputs has."""
    wide = list(map(is_wide, inputs, equation.invars))
    if not any(wide):
        return apply(equation, inputs)
    found = _by_rule(equation, inputs, wide, lanes)
    if found is None:
        axes = [-1 if has else None for has in wide]
        return jax.vmap(lambda *own: apply(equation, own), axes, -1)(*inputs)
    return list(found) if isinstance(found, list | tuple) else [found]


def _replayed(closed: ClosedJaxpr, args: Sequence[Any], lanes: int) -> list[Any]:
    def rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit":
            return _replayed(equation.params["jaxpr"], inputs, lanes)
        return widened(equation, inputs, lanes)

    return walk(closed, args, rule)


def side_by_side(function: Callable[[Array], Array], items: Array) -> Array:
    """`jax.vmap(function)` over a vector. Slices and stacks then cost their index arithmetic once
    for all the items, not once for each."""
    closed = jax.make_jaxpr(function)(items[0])
    try:
        (result,), (atom,) = _replayed(closed, [items], items.size), jaxpr_of(closed).outvars
    except NotImplementedError:  # as for a callback that says nothing of batches
        return lax.map(function, items)
    return jnp.moveaxis(spread(result, shape_of(atom), is_wide(result, atom), items.size), -1, 0)
