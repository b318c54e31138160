"""Arrays that are known while tracing. Each is computed only if a pattern depends on it."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxsqp._src.compiler import effort
from jaxsqp._src.compiler.jaxprs import apply
from jaxsqp._src.sparse.patterns.movement import MOVEMENTS, moved

# Arrays on the way to one that is asked for are kept only up to this many entries.
KEPT_ENTRIES = 2**12
# How far compiled code may round a computed number differently, in ulps.
ROUNDING_ULPS = 8
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


@dataclasses.dataclass(eq=False)
class Constant:
    compute: Callable[..., Any]  # from the arrays of the inputs
    inputs: Sequence["Constant"] = ()
    sources: frozenset[int] = frozenset()  # the parameters that it comes from
    rearranged: bool = True  # its entries are theirs, so its zeros are too
    _kept: Any = None

    def derived(self, compute: Callable[[Any], Any], rearranged: bool = True) -> "Constant":
        return Constant(compute, (self,), self.sources, self.rearranged and rearranged)

    def _in_order(self) -> list["Constant"]:
        """What is still to be computed for it. The chain can be longer than Python's stack."""
        order, seen, pending = [], set(), [(self, False)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                order.append(node)
            elif node._kept is None and node not in seen:
                seen.add(node)
                pending += [(node, True), *((own, False) for own in node.inputs)]
        return order

    @property
    def array(self) -> Any:
        order, found = self._in_order(), dict[Constant, Any]()
        uses = collections.Counter(own for node in order for own in node.inputs)
        for node in order:
            found[node] = node.compute(*(found.get(own, own._kept) for own in node.inputs))
            if node is self or sum(map(np.size, jax.tree.leaves(found[node]))) <= KEPT_ENTRIES:
                node._kept = found[node]
            for own in node.inputs:
                uses[own] -= 1
                if not uses[own]:
                    found.pop(own, None)
        return self._kept


class Rounding:
    """Where real numbers decide an index or a mask, compiled code may decide otherwise than one
    operation at a time does. So a search whose decisions are that close is made again each way."""

    def __init__(self) -> None:
        self.bias = 0
        self.is_close = False

    def decided(self, equation: JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        first = arrays[0]
        size = np.abs(np.where(np.isfinite(first), first, 0))
        # A comparison is often with an exact zero, which must stay one.
        size = size if equation.primitive.name in _COMPARISONS else size.max(initial=0)
        error = (ROUNDING_ULPS * jnp.finfo(first.dtype).eps * size).astype(first.dtype)
        found = {
            bias: _applied(equation, [np.asarray(first + bias * error, first.dtype), *arrays[1:]])
            for bias in (-1, 0, 1)
        }
        self.is_close |= any(not np.array_equal(found[0][0], found[b][0]) for b in (-1, 1))
        return found[self.bias]


def _decides(equation: JaxprEqn) -> bool:
    name, atoms = equation.primitive.name, [*equation.invars[:1], *equation.outvars]
    is_real = [jnp.issubdtype(getattr(a.aval, "dtype", bool), jnp.floating) for a in atoms]
    if name == "convert_element_type":
        return is_real == [True, False] and getattr(atoms[1].aval, "dtype", None) != np.bool_
    return name in ("floor", "ceil", "round", *_COMPARISONS) and is_real[0]


def _applied(equation: JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    if equation.primitive.name in MOVEMENTS:
        return moved(equation, arrays)
    if equation.primitive.name == "pvary":
        return list(arrays)
    with jax.core.eval_context():
        return list(map(np.asarray, apply(equation, arrays)))


def _each(whole: Constant, count: int) -> list[Constant]:
    return [whole.derived(lambda results, k=k: results[k]) for k in range(count)]  # type: ignore[misc]


def _sources(constants: Sequence[Constant]) -> frozenset[int]:
    return frozenset[int]().union(*(constant.sources for constant in constants))


def results_of(
    equation: JaxprEqn, inputs: Sequence[Constant], rounding: Rounding
) -> list[Constant]:
    is_exact = all(constant.rearranged for constant in inputs)

    def compute(*given: Any) -> list[np.ndarray]:
        pairs = zip(given, equation.invars, strict=True)
        arrays = [np.asarray(a, getattr(atom.aval, "dtype", None)) for a, atom in pairs]
        if not is_exact and _decides(equation):
            return rounding.decided(equation, arrays)
        return _applied(equation, arrays)

    rearranged = is_exact and equation.primitive.name in MOVEMENTS
    return _each(Constant(compute, inputs, _sources(inputs), rearranged), len(equation.outvars))


def some_results_of(
    equation: JaxprEqn, inputs: dict[int, Constant], wanted: Sequence[int]
) -> list[Constant]:
    """Results of a loop that depend on these inputs alone, such as its counter at each pass."""

    def function(*given: Any) -> list[Any]:
        known, atoms = dict(zip(inputs, given, strict=True)), list[Any](equation.invars)
        blank = (jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in atoms)
        results = apply(equation, [known.get(i, zeros) for i, zeros in enumerate(blank)])
        return [results[k] for k in wanted]  # so the compiler drops all that reads the zeros

    def compute(*given: Any) -> list[np.ndarray]:
        types = (getattr(equation.invars[i].aval, "dtype", None) for i in inputs)
        with jax.core.eval_context():
            run = jax.jit(function, compiler_options=effort.least() or None)
            return list(map(np.asarray, run(*map(np.asarray, given, types))))

    constants = list(inputs.values())
    return _each(Constant(compute, constants, _sources(constants), False), len(wanted))
