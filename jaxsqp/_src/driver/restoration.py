"""Feasibility restoration: the method's own iteration, on the sum of the squared violations."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.driver.state import Local, Restoration, State
from jaxsqp._src.driver.transitions import Event
from jaxsqp._src.model.problem import Problem

# Restoration hands back once it has cut the weighted violation tenfold.
OBJECTIVE_CUT = 1e-2
# Gauss–Newton is best while the violation is heading for zero. A step that gains less than this
# share suggests a positive minimum, which only a second-order model converges to quickly.
SLOW_GAIN = 0.05
# A constraint has a part in a conflict if it pulls with this share of the strongest pull.
CONFLICT_SHARE = 1e-3
# Linear constraints count this many times as much as curved ones, and so are met first. They often
# keep x where the others make sense, and a step that meets them cannot be misled.
LINEAR_PRIORITY = 10.0
# A weight is stale once its constraint's slope and value have both shrunk by this factor. That row
# then counts for 1e-4 of the others in the sum of squares.
STALE = 100.0
# A point refutes a conflict if it has this share of its violation, which no tolerance explains.
REFUTING_SHARE = 0.5


def inactive(constraints: Array) -> Restoration:
    no, zeros = jnp.bool_(False), jnp.zeros_like(constraints)
    return Restoration(zeros, no, zeros[0], zeros[0])


def residuals(problem: Problem, constraints: Array, margin: Array | float) -> Array:
    """Signed violations. The margin makes inequalities end inside, not converge from outside."""
    return jnp.where(problem.is_h, constraints, jnp.maximum(constraints + margin, 0))


def objective(state: State, residuals: Array) -> Array:
    return jnp.sum((state.restoration.weights * residuals) ** 2) / 2


def objective_at(
    problem: Problem, state: State, local: Local, fun: Array, constraints: Array
) -> Array:
    """The current objective, at a point with these values."""
    squares = objective(state, residuals(problem, constraints, local.margin))
    return jnp.where(state.restoring, squares, fun)


def lagrangian(problem: Problem, state: State) -> tuple[Array, Array]:
    """The weights of f and of the constraints in the current Lagrangian."""
    pull = state.restoration.weights**2 * residuals(problem, state.point.constraints, 0)
    weights = state.multipliers + jnp.where(state.restoring, pull, 0)
    return (~state.restoring).astype(weights.dtype), weights


def begin(problem: Problem, state: State, local: Local) -> Restoration:
    """Each constraint counts in its own scale, so that the path does not depend on its units. To
    check that there is no way to feasibility, they count in the user's."""
    extent, violation = local.point.extent(local.reach), jnp.max(local.violations)
    plain = state.check.pending == int(Event.CONFLICT)
    bend = problem.padded(state.scales.bend)
    priority = jnp.where((bend == 0) & jnp.any(bend > 0), LINEAR_PRIORITY, jnp.ones_like(bend))
    weights = jnp.where(plain, 1 / violation, jnp.where(extent > 0, priority / extent, 1))
    weights = jnp.where(problem.is_bound | (local.noise > 0), 0, weights)
    # It must also halve the least violation so far, so that the two phases cannot cycle.
    least = jnp.where(state.best.shortfall > 0, state.best.shortfall, violation)
    goal = OBJECTIVE_CUT * jnp.sum((weights * local.violations) ** 2) / 2
    return Restoration(weights, jnp.bool_(False), goal, least / 2)


def has_stale_weights(state: State, local: Local) -> Array:
    """A constraint that was steep when restoration began, as a quotient is beside its pole, has a
    tiny weight. Away from the pole, nothing would then reduce its violation."""
    extent, weights = local.point.extent(local.reach), state.restoration.weights
    is_faint = (weights > 0) & (extent > 0) & (STALE * weights * (extent + local.violations) < 1)
    is_measured = state.check.pending != int(Event.CONFLICT)
    return is_measured & jnp.any(is_faint & (local.violations > state.restoration.violation_goal))


def is_stationary(
    problem: Problem, local: Local, gain: Array, is_rounding: Array
) -> tuple[Array, Array]:
    """To tolerance and at the noise floor, if a model from its derivatives predicts this gain."""
    tol = problem.limits.tol
    return gain <= tol * local.objective, (gain <= jnp.sqrt(tol) * local.objective) | is_rounding


def is_refuted(state: State, local: Local) -> Array:
    """Whether the incumbent shows that this minimum of the violation v is only local. With
    y = weights²·v(x), convex constraints would have y·v(z) >= y·v(x) at every point z."""
    pull = state.restoration.weights**2 * local.violations
    return pull @ state.best.violations < REFUTING_SHARE * (pull @ local.violations)


def certificate(problem: Problem, state: State, local: Local, multipliers: Array) -> Array:
    """Where the violation is least, the weights under which the gradients of the constraints that
    conflict add up to zero. The others have none."""
    pull = state.restoration.weights**2 * residuals(problem, local.point.constraints, 0)
    weights = jnp.where(jnp.abs(multipliers) > jnp.abs(pull), multipliers, pull)
    parts = jnp.abs(weights) * (local.scale + local.violations)
    return jnp.where(parts > CONFLICT_SHARE * jnp.max(parts), weights, 0)


def reached_goal(state: State, local: Local) -> Array:
    phase = state.restoration
    has_cut = (local.objective <= phase.goal) & (jnp.max(local.violations) <= phase.violation_goal)
    return has_cut | ~(local.infeasibility > 1)


def after_search(state: State, before: Array, after: Array) -> Restoration:
    """Given the objective on either side of it."""
    return replace(state.restoration, second_order=after > (1 - SLOW_GAIN) * before)
