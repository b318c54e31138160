"""The contract that every method implements. Nothing outside a method knows more of it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.logbook import History
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Limits
from jaxsqp._src.options import Settings
from jaxsqp._src.status import RUNNING, Status


@record
class WarmStart:
    """What an earlier solve passes on. Its basis may be empty, and zeros mean nothing."""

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
    basis: Array  # the Hessian model for a warm start; zeros or empty if there is none
    history: History | None


# Solves one problem from a start. Batching and differentiating it are the caller's affair.
Solver = Callable[[Settings, Problem, Limits, Array, WarmStart | None], Outcome]


def unstarted(
    problem: Problem, x: Array, fun: Array, rows: Array, finite: Array
) -> tuple[Report, Array]:
    """The report of a start that has not been judged, and the status to begin with."""
    valid, violations = problem.valid_bounds, problem.violations(rows)
    zero, zeros = jnp.zeros_like(fun), jnp.zeros_like(rows)
    if problem.bounded:  # so that the message names the first bound at fault
        at_fault = jnp.pad(~valid, (problem.functions.row_count, x.size))
        violations = jnp.where(jnp.all(valid), violations, jnp.where(at_fault, jnp.inf, zero))
    status = jnp.where(finite, jnp.int32(RUNNING), int(Status.NON_FINITE))
    report = Report(x, fun, violations, zero + jnp.nan, zeros, zeros != 0, zero + jnp.inf)
    return report, jnp.where(jnp.all(valid), status, int(Status.INVALID_BOUNDS))
