"""Making XLA compute a program's arithmetic as it is written, in the two places where it would not.

It counts a sine as cheap, and copies it into every fused operation that reads it. On a CPU each
copy is a call to a library, and a controller's derivatives can have forty copies of each. It does
not copy a quotient, so sin(x) becomes sin(x) / (1 + 0·x), which it cannot simplify.

It turns (a / b) / c into a / (b·c). In float32 that product underflows if b and c are both below
1e-19, as in the derivatives of log(x / unit). A barrier between the two divisions keeps them apart.

The result has the same values, but no custom derivative rules. So this comes after autodiff.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp._src.compiler.jaxprs import apply, apply_through, equations, replayed, walk

T = TypeVar("T")

# A program without these needs no rewriting, and nor do its derivatives.
REWRITTEN = frozenset({"sin", "cos", "div"})


def _is_rewritten(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in REWRITTEN or not (name == "div" or jax.default_backend() == "cpu"):
        return False
    result: Any = equation.outvars[0].aval
    return bool(jnp.issubdtype(result.dtype, jnp.floating))


class _Replay:
    def __init__(self) -> None:
        self._quotients: dict[int, Array] = {}  # holding a value keeps its id taken

    def __call__(self, closed: ClosedJaxpr) -> Callable[..., list[Array]]:
        return lambda *args: walk(closed, args, self._rule)

    def _rule(self, equation: JaxprEqn, inputs: list[Any]) -> list[Array]:
        if not _is_rewritten(equation):
            is_inside = any(map(_is_rewritten, equations([equation])))
            return apply_through(equation, inputs, self) if is_inside else apply(equation, inputs)
        if equation.primitive.name == "div":
            apart = (lax.optimization_barrier(a) if id(a) in self._quotients else a for a in inputs)
            (quotient,) = apply(equation, list(apart))
        else:
            one = lax.add(
                lax.full_like(inputs[0], 1), lax.mul(lax.full_like(inputs[0], 0), *inputs)
            )
            quotient = lax.div(apply(equation, inputs)[0], one)
        self._quotients[id(quotient)] = quotient
        return [quotient]


def as_written(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, rewritten."""
    return replayed(function, _Replay(), *args)
