"""Which iterate to return."""

from dataclasses import replace

import jax.numpy as jnp

from jaxsqp._src.active_set.convergence import Assessment
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.safeguards import Safeguard
from jaxsqp._src.active_set.search.sqp_step import SqpStep
from jaxsqp._src.control import choose
from jaxsqp._src.model.method import Report
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.status import Status


def describe(state: State, sqp: SqpStep, found: Assessment) -> Report:
    local = sqp.local
    violation = jnp.max(local.violations)
    current = Report(
        x=state.point.x,
        fun=state.point.fun,
        violations=local.violations,
        optimality=found.optimality,
        multipliers=found.multipliers,
        active=sqp.direction.members,
        shortfall=jnp.where(local.infeasibility <= 1, 0, violation),
    )
    # Passes that put a verdict to the test have false multipliers: the earlier report stands.
    testing = state.releasing | ((state.progress.escape > 0) & ~state.restoration.active)
    return choose(testing, state.best, current)


def keep_better(problem: Problem, state: State, current: Report, safeguard: Safeguard) -> State:
    """Less violation wins, and then lower f. On a feasible descent path the latest point does."""
    best = state.best
    ties = current.shortfall == best.shortfall
    better = (current.shortfall < best.shortfall) | (ties & (current.fun <= best.fun))
    descending = state.feasible & (current.shortfall == 0) & (not problem.is_h.any())
    conclusive = (state.status == int(Status.CONVERGED)) | (state.status == int(Status.UNBOUNDED))
    stationary = safeguard.escapes & ~state.restoration.active
    stationary |= safeguard.releases & (state.release.verdict == int(Status.CONVERGED))
    return replace(state, best=choose(better | descending | conclusive | stationary, current, best))
