"""The contract that every method implements. Nothing outside a method knows more of it."""

from collections.abc import Callable

from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.logbook import History
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.options import Settings


@record
class WarmStart:
    """What an earlier solve passes on. A basis of zeros means that there is nothing."""

    multipliers: Array
    basis: Array


@record
class Report:
    """A point as it is shown to the user."""

    x: Array
    fun: Array
    violations: Array  # by row
    optimality: Array
    multipliers: Array
    active: Array  # the rows that the derivative holds at zero
    shortfall: Array  # 0 if feasible to tolerance, else the violation


@record
class Outcome:
    report: Report
    status: Array
    iterations: Array
    size: Array  # of each variable, as measured
    basis: Array  # the Hessian model for a warm start; zeros if there is none
    history: History | None


# Solves one problem from a start. Batching and differentiating it are the caller's affair.
Solver = Callable[[Settings, Problem, Limits, Array, WarmStart | None], Outcome]
