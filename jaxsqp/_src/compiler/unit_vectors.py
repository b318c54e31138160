"""Sparing dense derivatives their products with the identity.

They push every unit vector through the program, so `A @ x` becomes `A @ I`, which takes n³
operations to copy A. Here the few entries that can be other than zero are followed through
scalings, slices and sums. A product with one of them in each row then only picks and scales rows.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxsqp._src.compiler import kernel
from jaxsqp._src.compiler.jaxprs import apply, is_window, replayed, shape_of, walk

T = TypeVar("T")

# The flat positions at which an array can be other than zero, or None if they are not known.
Support = np.ndarray | None

# These leave each zero of their first operand in place, if they keep its size and order.
_KEEP_ZEROS = frozenset(
    "broadcast_in_dim convert_element_type copy div neg pvary reshape squeeze".split()
)


def _moved(equation: JaxprEqn, support: np.ndarray) -> list[Support]:
    """Through an operation on one array."""
    name, params, shape = equation.primitive.name, equation.params, shape_of(equation.invars[0])
    shapes, at = list(map(shape_of, equation.outvars)), np.stack(np.unravel_index(support, shape))

    def in_window(starts: Any, own: tuple[int, ...]) -> Support:
        shifted = at.T - starts
        inside = np.all((shifted >= 0) & (shifted < own), axis=1)
        return np.ravel_multi_index(tuple(shifted[inside].T), own) if inside.any() else support[:0]

    if name in _KEEP_ZEROS and np.prod(shape) == np.prod(shapes[0]):
        order = params.get("dimensions") or params.get("broadcast_dimensions") or ()
        return [support if list(order) == sorted(order) else None]
    if name == "transpose":
        return [np.ravel_multi_index(tuple(at[list(params["permutation"])]), shapes[0])]
    if is_window(equation):
        return [in_window(np.array(params["start_indices"]), shapes[0])]
    if name == "split":
        along = np.arange(len(shape)) == params["axis"]
        starts = itertools.accumulate(params["sizes"], initial=0)
        return [in_window(start * along, own) for start, own in zip(starts, shapes, strict=False)]
    return [None] * len(shapes)


def _supports(equation: JaxprEqn, given: list[Support]) -> list[Support]:
    name, shape = equation.primitive.name, shape_of(equation.outvars[0])
    pairs = zip(given, equation.invars, strict=True)
    whole = [own for own, atom in pairs if own is not None and shape_of(atom) == shape]
    is_by_scalar = name == "dot_general" and () in map(shape_of, equation.invars)
    if (name == "mul" or is_by_scalar) and whole:
        return [whole[0]]
    if name in ("add", "add_any", "sub") and len(whole) == 2:
        return [np.union1d(*whole)]
    return [None] * len(equation.outvars) if given[0] is None else _moved(equation, given[0])


def _picked_rows(sparse: Array, support: np.ndarray, axis: int, rows: Array) -> Array | None:
    """The product that sums over this axis and the first of `rows`, if no sum has two terms."""
    at = list(np.unravel_index(support, sparse.shape))
    picks, chosen = at.pop(axis), np.zeros(np.delete(sparse.shape, axis), np.int32)
    chosen[tuple(at)] = picks
    if not np.array_equal(chosen[tuple(at)], picks):
        return None
    factors = jnp.take_along_axis(sparse, np.expand_dims(chosen, axis), axis)
    return factors.reshape(chosen.shape + (1,) * (rows.ndim - 1)) * rows[chosen]


def _product(equation: JaxprEqn, inputs: Sequence[Array], given: list[Support]) -> Array | None:
    summed, (batch, _) = equation.params["dimension_numbers"]
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    is_plain = len({atom.aval.dtype for atom in atoms}) == 1 and len(summed[0]) == 1 and not batch
    if not is_plain or any(array.ndim < 2 or array.size == 0 for array in inputs):
        return None
    side = int(given[0] is None)
    sparse, support = inputs[side], given[side]
    assert support is not None
    rows = jnp.moveaxis(inputs[1 - side], summed[1 - side][0], 0)
    result, free = _picked_rows(sparse, support, summed[side][0], rows), sparse.ndim - 1
    if result is None or side == 0:
        return result
    return jnp.moveaxis(result, range(free), range(-free, 0))


def through(function: Callable[[Array], T], identity: Array) -> T:
    """`function(identity)`."""
    if identity.size < kernel.ARRAY_LIMIT:
        return function(identity)
    # Holding a value keeps its id taken.
    known = {id(identity): (identity, np.arange(0, identity.size, len(identity) + 1))}

    def rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        given = [known[id(value)][1] if id(value) in known else None for value in inputs]
        if all(support is None for support in given) or equation.effects:
            return apply(equation, inputs)
        if name == "jit":
            return walk(equation.params["jaxpr"], inputs, rule)
        if name == "dot_general" and (product := _product(equation, inputs, given)) is not None:
            return [product]
        results = apply(equation, inputs)
        for result, support in zip(results, _supports(equation, given), strict=True):
            if support is not None and result.size:
                known[id(result)] = result, support
        return results

    return replayed(function, lambda closed: lambda *args: walk(closed, args, rule), identity)
