"""Which iterate to return."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.state import Report, State
from jaxsqp._src.ingredients.termination import Assessment
from jaxsqp._src.linalg import largest
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import Status


def describe(state: State, local: LocalModel, assessment: Assessment) -> Report:
    violation, worst_row = largest(local.violations)
    shortfall = jnp.where(local.infeasibility <= 1, 0, violation)
    point = state.point
    return Report(point.x, point.fun, violation, assessment.optimality, assessment.multipliers, worst_row, shortfall)


def supersedes(problem: Problem, state: State, current: Report, status: Array) -> Array:
    """Less violation wins, and then lower f. On a feasible descent path the latest point does."""
    best = state.best
    better = (current.shortfall < best.shortfall) | ((current.shortfall == best.shortfall) & (current.fun <= best.fun))
    descending = state.feasible & (not problem.is_h.any())
    return better | descending | (status == int(Status.CONVERGED)) | (status == int(Status.UNBOUNDED))
