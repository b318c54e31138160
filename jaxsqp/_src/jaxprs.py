"""Looking inside traced programs."""

from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a program, those of nested calls and loops included."""
    pending, seen = [jaxpr], set()
    while pending:
        current = pending.pop()
        if id(current) not in seen:
            seen.add(id(current))
            for equation in current.eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))
