"""The merit function: the objective plus each constraint's violation at its own penalty weight."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import MARGIN_ULPS, UNRESOLVABLE
from jaxsqp._src.sqp.direction import Direction

# A weight strictly above the multiplier makes any reduction of violation count as descent.
PENALTY_FACTOR = 1.5
# The share of an excess weight that survives an iteration. Powell's 1/2 lets one wild multiplier
# hold the iterates to the constraints for dozens of iterations.
PENALTY_MEMORY = 0.1


@record
class Merit:
    penalty: Array  # on each general constraint
    value: Array  # at the current point
    slope: Array  # predicted change over the full step
    allowance: Array  # changes below this are rounding
    gain_is_rounding: Array  # the predicted gain cannot be told from that
    rates: Array  # of the constraints along the step
    stride: Array  # the step, over the size of x


def build(
    problem: Problem, state: State, local: Local, found: Direction, hidden: Array | float = 0
) -> Merit:
    """The objective carries the rounding of `hidden` terms, beside that of the ones that show."""
    point, count, rates = local.point, problem.general, local.point.times(found.step)
    strength, violations = jnp.abs(found.multipliers[:count]), local.violations[:count]
    # Powell's weights: they follow the multipliers up at once, and down gradually.
    needed = PENALTY_FACTOR * strength
    penalty = needed + PENALTY_MEMORY * jnp.maximum(state.own.penalty - needed, 0)
    # Constraints that are kept feasible need none, unless they hold only to tolerance.
    kept = problem.is_g & state.feasible & ~found.tight & (point.constraints <= 0)
    penalty = jnp.where(kept[:count] | state.restoring, 0, penalty)

    predicted = problem.violations(point.constraints + rates)[:count]
    slope = point.gradient @ found.step + penalty @ (predicted - violations)
    terms = jnp.abs(local.objective) + jnp.abs(point.gradient) @ jnp.abs(point.x) + hidden
    of_constraints = (2 * strength + penalty) @ local.margin[:count]
    # Nearly dependent constraints have huge multipliers, which must excuse neither a rise of f nor
    # a gain that is left untaken.
    most = problem.eps**0.5 * (terms + jnp.abs(point.gradient) @ local.size)
    if not problem.equalities:
        of_constraints = jnp.where(
            state.feasible, jnp.minimum(of_constraints, most), of_constraints
        )
    allowance = MARGIN_ULPS * problem.eps * terms + of_constraints
    return Merit(
        penalty=penalty,
        value=local.objective + penalty @ violations,
        slope=slope,
        allowance=allowance,
        gain_is_rounding=-slope <= jnp.minimum(UNRESOLVABLE * allowance, 10 * most),
        rates=rates,
        stride=jnp.max(jnp.abs(found.step / local.size)),
    )
