"""The result of a solve."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsqp._src import messages
from jaxsqp._src.control import record, serialisable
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
        multipliers: see `Multipliers`. If the status is `INFEASIBLE`, those that are not zero
            mark the constraints and bounds that conflict.
        history: every iterate with `history=True`, otherwise None.
        aux: with `has_aux=True`, the second result of f at x; otherwise None.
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
    aux: Any = None
    _follows_paper: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """The first pickles have neither of the last two fields."""
        unrecorded = np.zeros(np.shape(fields["success"]), bool)
        vars(self).update({"aux": None, "_follows_paper": unrecorded} | fields)

    @property
    def method(self) -> str:
        """Which method ran. The arrays tell it, so that all solutions have one structure."""
        if not self._hessian_basis.shape[-1]:
            return "limited-memory" if self._hessian_basis.shape[-2] else "interior"
        if isinstance(self._follows_paper, jax.core.Tracer):
            raise TypeError(
                "Solution.method needs values, but this solution is being traced. "
                "Return the solution from the jit or vmap and read it there."
            )
        return "luo2011" if np.any(self._follows_paper) else "active-set"

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a summary. Not available inside a trace."""
        return messages.message(self)

    def __str__(self) -> str:
        return messages.summary(self)


@serialisable
@record
class Fit(Solution):
    """What `least_squares(..., covariance=True)` returns: a `Solution` with two more fields.

    Both are NaN if the solve failed, and infinite for a parameter that the data do not determine.

    Attributes:
        covariance: the matrix, over the leaves of x flattened in order.
        standard_errors: the roots of its diagonal, with x's structure.
    """

    covariance: Any = None
    standard_errors: Any = None
