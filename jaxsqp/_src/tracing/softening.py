"""Soft inequalities, as a problem that any method can solve.

    min f(x) + w·max(g(x), 0)    is    min f(x) + w·t    with    g(x) − t <= 0  and  t >= 0

The slacks t follow x among the variables, and the weights w are the last parameter. Each slack is
in one constraint and linear in f, so a sparse problem stays sparse.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.model import parts
from jaxsqp._src.model.parts import Part
from jaxsqp._src.tracing.cache import Cache
from jaxsqp._src.tracing.layout import Layout, PyTree, is_array_like, is_number_list
from jaxsqp._src.tracing.trace import Traced, program_of


@dataclasses.dataclass(frozen=True, eq=False)
class Softened:
    hard: Traced  # the problem as the user wrote it
    with_slacks: Traced
    spans: tuple[tuple[int, int], ...]  # the entries of g that have a slack

    def soft_part(self, of_g: Array) -> Array:
        return _gathered(self.spans, of_g)

    def by_constraint(self, of_slacks: Array, otherwise: Array) -> Array:
        """With these in place of the soft constraints' entries."""
        return _scattered(self.spans, of_slacks, otherwise)


_softened = Cache[Softened]()


def _gathered(spans: tuple[tuple[int, int], ...], vector: Array) -> Array:
    return jnp.concatenate([vector[first:end] for first, end in spans])


def _scattered(spans: tuple[tuple[int, int], ...], values: Array, vector: Array) -> Array:
    pieces, used, position = [], 0, 0
    for first, end in spans:
        pieces += [vector[position:first], values[used : used + end - first]]
        used, position = used + end - first, end
    return jnp.concatenate([*pieces, vector[position:]])


def _checked_weight(path: Any, weight: Any, shape: tuple[int, ...]) -> Any:
    name = f"g{jax.tree_util.keystr(path)}"
    if not (is_array_like(weight) or is_number_list(weight)):
        raise TypeError(f"The penalty of {name} is {weight!r}. Use numbers, with inf for hard.")
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(weight))
    numpy: Any = jnp if is_traced else np
    weight = numpy.asarray(weight)
    if weight.dtype.kind in "bc" or not (is_traced or np.all(weight >= 0)):
        raise ValueError(
            f"The penalty of {name} is {weight}, which is no cost of a violation. Give numbers of "
            "at least 0, with inf for a constraint that is to stay hard."
        )
    try:
        return numpy.broadcast_to(weight, shape).ravel()
    except (ValueError, TypeError):
        raise ValueError(
            f"The penalty of {name} has shape {weight.shape}, which does not broadcast to that "
            f"constraint's {shape}. Give a scalar, or a weight for each entry."
        ) from None


def _weights_by_leaf(penalty: PyTree, g: Layout) -> list[Any]:
    if not g.size:
        raise ValueError("penalty is given, but there is no g to soften. Leave it out.")
    numbered = jax.tree.unflatten(g.structure, range(len(g.shapes)))
    structure: Any
    # A list of numbers is one array, unless g returns a list there.
    for is_leaf in (lambda node: node is None), (lambda node: node is None or is_number_list(node)):
        given, structure = jax.tree.flatten(penalty, is_leaf)
        try:
            subtrees = structure.flatten_up_to(numbered)
            break
        except ValueError:
            continue
    else:
        raise ValueError(
            f"penalty has the structure {jax.tree.structure(penalty)}, which is no prefix of that "
            f"of g's result, {g.structure}. Give a scalar, or a weight for each part of g."
        )
    weights = [w for w, own in zip(given, subtrees, strict=True) for _ in jax.tree.leaves(own)]
    paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
    return list(map(_checked_weight, paths, weights, g.shapes))


def _with_slacks(
    hard: Traced, spans: tuple[tuple[int, int], ...], parameters: list[Any], is_traced: bool
) -> Traced:
    functions, n = hard.functions, hard.x.size
    given = (*functions.parts, *filter(None, [functions.residuals]))

    def joint(parameters: list[Any], variables: Array) -> list[Array]:
        *own, weights = parameters
        x, slacks = variables[:n], variables[n:]
        groups = parts.by_program(given)
        values = {k: v for group in groups for k, v in group.values(x, own).items()}
        soft, is_free = _gathered(spans, values["g"]), weights == 0
        # Nothing would hold a slack that costs nothing, so its constraint drops out.
        values["g"] = _scattered(spans, jnp.where(is_free, -1, soft - slacks), values["g"])
        costs = jnp.where(jnp.isinf(weights), 0, weights) * slacks
        if is_traced:  # this is 0, but it has the derivative in a weight that is 0
            costs += jnp.where(is_free, weights, 0) * jnp.maximum(soft, 0)
        values["f"] += jnp.sum(costs)
        return [values[part.name] for part in given]

    variables = Layout.of(jax.ShapeDtypeStruct((n + parameters[-1].size,), hard.x.dtype))
    program = program_of(joint, variables, parameters)
    own = tuple(Part(part.name, program, position) for position, part in enumerate(given))
    count = len(functions.parts)
    functions = dataclasses.replace(
        functions, parts=own[:count], n=variables.size, residuals=next(iter(own[count:]), None)
    )
    return dataclasses.replace(hard, functions=functions, x=variables)


def softened(
    hard: Traced, parameters: list[Any], penalty: PyTree
) -> tuple[Softened | None, list[Any]]:
    """The problem with slacks, and its parameters. A part of g known to be hard has none."""
    weights = _weights_by_leaf(penalty, hard.g)
    ends = np.cumsum([math.prod(shape) for shape in hard.g.shapes]).tolist()
    chosen = {
        (end - own.size, end): own
        for end, own in zip(ends, weights, strict=True)
        if own.size and not (isinstance(own, np.ndarray) and np.all(np.isinf(own)))
    }
    if not chosen:
        return None, parameters
    is_traced = not all(isinstance(own, np.ndarray) for own in chosen.values())
    numpy: Any = jnp if is_traced else np
    parameters = [*parameters, numpy.concatenate([w.astype(hard.x.dtype) for w in chosen.values()])]
    spans = tuple(chosen)

    def made() -> Softened:
        return Softened(hard, _with_slacks(hard, spans, parameters, is_traced), spans)

    key = (hard, spans, is_traced) if hard.reusable else None
    return _softened.found_or_made(key, made), parameters
