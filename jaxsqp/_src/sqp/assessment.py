"""The stopping test, put to an SQP step."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import computed_once, run_if
from jaxsqp._src.driver import restoration
from jaxsqp._src.driver.contract import Assessment
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import Errors
from jaxsqp._src.sqp.direction import Direction, lacks_qualification
from jaxsqp._src.sqp.merit import Merit


def assess(
    problem: Problem,
    state: State,
    local: Local,
    direction: Direction,
    merit: Merit,
    multipliers: Array,
    errors: Errors,
) -> Assessment:
    """With these multipliers and their errors, by a model that is taken on trust."""
    limits, no = problem.limits, jnp.bool_(False)
    # An inequality that has an interior must hold exactly.
    keeps_g = state.feasible | jnp.all(~problem.is_g | direction.tight | (local.violations == 0))
    solved = stopping.passes(errors, limits.tol) & keeps_g
    nearly = stopping.passes_at_noise_floor(errors, limits, merit.gain_is_rounding)
    exhausted, nearly_exhausted = restoration.is_stationary(
        problem, local, jnp.abs(merit.slope), merit.gain_is_rounding
    )
    consistent = direction.consistent
    # Only a point that passes can be doubted.
    found = problem, state, local, direction
    is_degenerate = run_if(solved | nearly, lambda _: lacks_qualification(*found), no)
    return Assessment(
        multipliers=multipliers,
        active=direction.members,
        optimality=jnp.where(consistent, errors.relative, 1),
        keeps_g=state.feasible,
        stationary=computed_once(consistent & jnp.where(state.restoring, exhausted, solved)),
        unconfirmed=no,
        at_noise_floor=consistent & jnp.where(state.restoring, nearly_exhausted, nearly),
        doubted=jnp.any(errors.unopposed) | is_degenerate,
        unopposed=errors.unopposed,
        repeats=no,
        needs_restoration=~consistent & ~state.restoring & (local.infeasibility > 1),
    )
