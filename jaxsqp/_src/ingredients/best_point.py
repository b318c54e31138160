"""Which iterate to return."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import choose
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.recovery import Tactic
from jaxsqp._src.ingredients.state import Report, State
from jaxsqp._src.ingredients.termination import Assessment
from jaxsqp._src.problem import Problem
from jaxsqp._src.status import Status


def describe(state: State, local: LocalModel, found: Assessment) -> Report:
    violation = jnp.max(local.violations)
    current = Report(
        x=state.point.x,
        fun=state.point.fun,
        violations=local.violations,
        optimality=found.optimality,
        multipliers=found.multipliers,
        active=state.working,
        shortfall=jnp.where(local.infeasibility <= 1, 0, violation),
    )
    # Passes that put a verdict to the test have false multipliers: the earlier report stands.
    testing = state.releasing | ((state.progress.escape > 0) & ~state.restoration.active)
    return choose(testing, state.best, current)


def keep_better(
    problem: Problem, state: State, current: Report, tactic: Tactic, members: Array
) -> State:
    """Less violation wins, and then lower f. On a feasible descent path the latest point does."""
    best = state.best
    ties = current.shortfall == best.shortfall
    better = (current.shortfall < best.shortfall) | (ties & (current.fun <= best.fun))
    descending = state.feasible & (current.shortfall == 0) & (not problem.is_h.any())
    conclusive = (state.status == int(Status.CONVERGED)) | (state.status == int(Status.UNBOUNDED))
    stationary = tactic.escapes & ~state.restoration.active
    stationary |= tactic.releases & (state.release.verdict == int(Status.CONVERGED))
    current = replace(current, active=jnp.where(state.releasing, best.active, members))
    return replace(state, best=choose(better | descending | conclusive | stationary, current, best))
