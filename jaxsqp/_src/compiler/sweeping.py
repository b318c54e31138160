"""Mapping a function over its argument, with what does not depend on that computed once."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import Scope, apply, needed


class _Pending:
    """A value that depends on the argument."""


_Step = tuple[JaxprEqn, list[Any], list[_Pending]]


def _fixed_part(closed: ClosedJaxpr, args: Sequence[Any], steps: list[_Step]) -> list[Any]:
    """Run what can be run now, and add the rest to `steps`."""
    scope = Scope.entering(closed, args)
    for equation in needed(closed.jaxpr):
        inputs = scope.read(equation.invars)
        if not (equation.effects or any(isinstance(value, _Pending) for value in inputs)):
            results = apply(equation, inputs)
        elif equation.primitive.name == "jit":
            results = _fixed_part(equation.params["jaxpr"], inputs, steps)
        else:
            results = [_Pending() for _ in equation.outvars]
            steps.append((equation, inputs, results))
        scope.write(equation.outvars, results)
    return scope.read(closed.jaxpr.outvars)


def swept(function: Callable[[Array], Array], items: Array) -> Array:
    """`lax.map(function, items)`."""
    steps, item = list[_Step](), _Pending()
    result = _fixed_part(jax.make_jaxpr(function)(items[0]), [item], steps)

    def one(value: Array) -> Array:
        known = {item: value}

        def read(values: Sequence[Any]) -> Iterator[Any]:
            return (known[v] if isinstance(v, _Pending) else v for v in values)

        for equation, inputs, results in steps:
            known.update(zip(results, apply(equation, list(read(inputs))), strict=True))
        return next(read(result))

    return lax.map(one, items)
