"""The size of the terms that a program adds up, which sets how much of its result is rounding.

Values and slopes alone cannot tell an identity such as sin² + cos² − 1 from a real row in tiny
units. Its terms can. An operation without a rule here counts as one term, which errs low, and so
never passes a real row off as rounding.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import Scope, apply, around, bodies, scan_arity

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
    return jnp.abs(value) if _is_real(value) else value


def _of_results(equation: JaxprEqn, inputs: list[Any], terms: list[Any]) -> list[Any] | None:
    name = equation.primitive.name
    if name in _LINEAR:
        return apply(equation, terms)
    if name in ("neg", "abs"):
        return terms
    if name == "sub":
        return [terms[0] + terms[1]]
    if name == "div":
        return [terms[0] / jnp.abs(inputs[1])]
    if name in ("mul", "dot_general") and all(map(_is_real, inputs)):
        left, right = [terms[0], jnp.abs(inputs[1])], [jnp.abs(inputs[0]), terms[1]]
        return [jnp.maximum(apply(equation, left)[0], apply(equation, right)[0])]
    return None


def _of_control_flow(equation: JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Of a scan's results, only those it collects have terms: those of its carry would compound."""
    carried = scan_arity(equation)[1] if equation.primitive.name == "scan" else 0

    def both(body: ClosedJaxpr, *args: Any) -> list[Any]:
        values, terms = with_terms(body, args)
        return [*values, *terms[carried:]]

    results = around(equation, [functools.partial(both, b) for b in bodies(equation)], inputs)
    count = len(equation.outvars)
    return results[:count], [*map(_alone, results[:carried]), *results[count:]]


def with_terms(
    closed: ClosedJaxpr, args: Sequence[Any], terms: Sequence[Any] | None = None
) -> tuple[list[Any], list[Any]]:
    """A program's results, and for each the sum of the magnitudes that went into it."""
    scope = Scope.entering(closed, args)
    known = dict(zip(map(id, closed.jaxpr.invars), terms or (), strict=False))

    def terms_of(atoms: Sequence[Any]) -> list[Any]:
        pairs = zip(atoms, scope.read(atoms), strict=True)
        return [known[id(atom)] if id(atom) in known else _alone(value) for atom, value in pairs]

    for equation in closed.jaxpr.eqns:
        name, params, inputs = equation.primitive.name, equation.params, scope.read(equation.invars)
        found = None
        if name == "jit" and not equation.effects:
            values, found = with_terms(params["jaxpr"], inputs, terms_of(equation.invars))
        elif name in ("cond", "scan") and bodies(equation):
            values, found = _of_control_flow(equation, inputs)
        else:
            values = apply(equation, inputs)
            if values and all(map(_is_real, values)):
                found = _of_results(equation, inputs, terms_of(equation.invars))
        scope.write(equation.outvars, values)
        known.update(zip(map(id, equation.outvars), found or (), strict=False))
    return scope.read(closed.jaxpr.outvars), terms_of(closed.jaxpr.outvars)
