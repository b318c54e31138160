"""Making parameters of the data in a program, so that new data needs no new compilation."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxsqp._src.compiler.jaxprs import Scope, apply, around, bodies, shape_of
from jaxsqp._src.compiler.signature import Place
from jaxsqp._src.releases import jaxpr_of


def _is_number(aval: Any, value: Any) -> bool:
    return (
        not aval.shape
        and isinstance(aval.dtype, np.dtype)
        and not isinstance(value, jax.Array | jax.Ref)
    )


def packed(
    data: dict[Place, tuple[Any, Any]],
) -> tuple[list[Any], dict[Place, tuple[int, int | None]]]:
    """The parameters, and for each place its parameter and entry.

    Numbers share a vector for each dtype, since every argument adds to the time of a call. NumPy
    arrays are copied, since JAX may read them after the caller has changed them.
    """
    arrays: list[Any] = []
    index: dict[Place, tuple[int, int | None]] = {}
    numbers = collections.defaultdict(list)
    for place, (aval, value) in data.items():
        if _is_number(aval, value):
            numbers[aval.dtype].append(place)
        else:
            index[place] = len(arrays), None
            value = value[...] if isinstance(value, jax.Ref) else value
            arrays.append(value if isinstance(value, jax.Array) else np.array(value, aval.dtype))
    for dtype, places in numbers.items():
        index |= {place: (len(arrays), entry) for entry, place in enumerate(places)}
        arrays.append(np.array([data[place][1] for place in places], dtype))
    return arrays, index


def with_parameters(
    closed: ClosedJaxpr,
    place: Place,
    index: dict[Place, tuple[int, int | None]],
    parameters: Sequence[Any],
) -> Callable[..., list[Any]]:
    """The program as a function that takes its data from `parameters`."""

    def value(original: Any, *steps: Any) -> Any:
        if (*place, *steps) not in index:
            return original
        which, entry = index[*place, *steps]
        if entry is None:  # a reference is read at the call, and each evaluation gets a copy
            is_reference = isinstance(original, jax.Ref)
            return jax.new_ref(parameters[which]) if is_reference else parameters[which]
        return lax.index_in_dim(parameters[which], entry, keepdims=False)

    def replay(*args: Any) -> list[Any]:
        program = jaxpr_of(closed)
        constants = [value(constant, "constant", i) for i, constant in enumerate(closed.consts)]
        scope = Scope((*program.constvars, *program.invars), (*constants, *args))

        def read(atoms: Sequence[Any], step: Any) -> list[Any]:
            return [
                _like(atom, value(atom.val, step, i)) if isinstance(atom, Literal) else known
                for i, (atom, known) in enumerate(zip(atoms, scope.read(atoms), strict=True))
            ]

        for step, equation in enumerate(program.eqns):
            inputs = read(equation.invars, step)
            if (*place, step, "start", 0) in index:
                shape = shape_of(equation.outvars[0])
                starts = [value(None, step, "start", axis) for axis in range(len(shape))]
                results = [
                    lax.dynamic_slice(inputs[0], starts, shape, allow_negative_indices=False)
                ]
            elif (*place, step) in enclosing:
                nested = [
                    with_parameters(body, (*place, step, "body", i), index, parameters)
                    for i, body in enumerate(bodies(equation))
                ]
                results = around(equation, nested, inputs)
            else:
                results = apply(equation, inputs)
            scope.write(equation.outvars, results)
        return read(program.outvars, "result")

    depth = len(place) + 1
    enclosing = {inner[:depth] for inner in index if inner[depth : depth + 1] == ("body",)}
    return replay


def _like(literal: Any, value: Any) -> Any:
    """A Python number's weak type is kept, for the custom rules that do arithmetic on it."""
    weak = literal.aval.weak_type and value is not literal.val
    return lax.full_like(literal.val, value) if weak else value
