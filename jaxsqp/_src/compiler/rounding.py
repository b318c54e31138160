"""The size of the terms that a program adds up, which sets how much of its result is rounding.

Values and gradients alone cannot tell an identity such as sin² + cos² − 1 from a real constraint in
tiny units. Its terms can. An operation without a rule here counts as one term, which errs low, and
so never passes a real constraint off as rounding. The terms have no derivative.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import apply, around, bodies, scan_arity, walk
from jaxsqp._src.compiler.kernel import is_small

# A value, and its terms unless it is only one.
Pair = tuple[Any, Any]

# These only move or add up entries, so applying them to terms gives terms.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather
    pad reduce_sum reshape rev scatter-add select_n slice split squeeze stack transpose unstack
    """.split()
)


def _is_real(value: Any) -> bool:
    aval = jax.typeof(value)
    return isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.floating)


def _alone(value: Any) -> Any:
    """The terms of a value that is not known to be a sum. An index stands for itself."""
    return lax.abs(lax.stop_gradient(value)) if _is_real(value) else value


def _has_rule(equation: JaxprEqn, inputs: list[Any]) -> bool:
    name = equation.primitive.name
    if name == "dot_general":  # whose terms, for a large matrix, cost more than all the rest
        name = "mul" if is_small(equation) or max(map(jnp.ndim, inputs)) == 1 else name
    is_arithmetic = name in ("neg", "abs", "sub", "div", "mul") and all(map(_is_real, inputs))
    return is_arithmetic or name in _LINEAR


def _of_results(equation: JaxprEqn, inputs: list[Any], terms: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _LINEAR:
        return apply(equation, terms)
    if name in ("neg", "abs"):
        return terms
    if name == "sub":
        return [terms[0] + terms[1]]
    if name == "div":
        return [terms[0] / _alone(inputs[1])]
    left, right = [terms[0], _alone(inputs[1])], [_alone(inputs[0]), terms[1]]
    return [jnp.maximum(apply(equation, left)[0], apply(equation, right)[0])]


def _of_control_flow(equation: JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Of a scan's results, only those it collects have terms: those of its carry would compound."""
    carried = scan_arity(equation)[1] if equation.primitive.name == "scan" else 0

    def both(body: ClosedJaxpr, *args: Any) -> list[Any]:
        values, terms = with_terms(body, args)
        return [*values, *terms[carried:]]

    results = around(equation, [functools.partial(both, b) for b in bodies(equation)], inputs)
    count = len(equation.outvars)
    return results[:count], [*map(_alone, results[:carried]), *results[count:]]


def _terms(pairs: Sequence[Pair]) -> list[Any]:
    return [_alone(value) if terms is None else terms for value, terms in pairs]


def _rule(equation: JaxprEqn, pairs: list[Pair]) -> list[Pair]:
    name, inputs = equation.primitive.name, [value for value, _ in pairs]
    if name == "jit" and not equation.effects:
        return walk(equation.params["jaxpr"], pairs, _rule, lift=_unknown)
    if name in ("cond", "scan") and bodies(equation):
        return list(zip(*_of_control_flow(equation, inputs), strict=True))
    values = apply(equation, inputs)
    if _has_rule(equation, inputs) and all(map(_is_real, values)):
        return list(zip(values, _of_results(equation, inputs, _terms(pairs)), strict=True))
    return list(map(_unknown, values))


def _unknown(value: Any) -> Pair:
    return value, None


def with_terms(
    closed: ClosedJaxpr, args: Sequence[Any], results: Sequence[Any] | None = None
) -> tuple[list[Any], list[Any]]:
    """A program's results, or these, and for each the sum of the magnitudes that went into it."""
    pairs = walk(closed, list(map(_unknown, args)), _rule, results, _unknown)
    return [value for value, _ in pairs], _terms(pairs)
