"""The result of a solve."""

from typing import Any

from jax import Array

from jaxsqp._src import messages
from jaxsqp._src.control import record, serialisable, static
from jaxsqp._src.logbook import History


@serialisable
@record
class Multipliers:
    """The multipliers of L = f + λ·g + ν·h + upper·(x − upper bound) + lower·(lower bound − x).

    `g` and `h` have the structure that those functions return, or are None without them.
    `lower` and `upper` have the structure of x.
    """

    g: Any
    h: Any
    lower: Any
    upper: Any


@serialisable
@record
class Solution:
    """A frozen pytree. Under `vmap`, every field gains the batch axis.

    Attributes:
        x: the solution, or else the best point found, with x0's structure.
        fun: f at x.
        success: whether `status` is `Status.CONVERGED`.
        status: an integer that compares with `Status`.
        iterations: the number of steps taken.
        violation: the largest of g, |h| and 0 at x.
        optimality: the relative KKT error at x, from 0 to about 1.
        multipliers: see `Multipliers`.
        history: every iterate with `history=True`, otherwise None.
        aux: with `has_aux=True`, the second result of f at x; otherwise None.
        method: the name of the method that ran.
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    iterations: Array
    violation: Array
    optimality: Array
    multipliers: Multipliers
    history: History | None
    _worst_row: Array
    _hessian_basis: Array
    # Pickles from before these fields existed fall back on the defaults.
    aux: Any = None
    method: str = static(default="active-set")

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a summary. Not available inside a trace."""
        return messages.message(self)

    def __str__(self) -> str:
        return messages.summary(self)
