"""Feasibility restoration: the same SQP iteration on a least-squares measure of violation.

Bounds stay constraints throughout, and so does g once it has held.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate.state import Restoration, State
from jaxsqp._src.control import repeat
from jaxsqp._src.model.problem import Point, Problem

# Restoration hands back once it has cut the weighted violation tenfold...
OBJECTIVE_CUT = 1e-2
# ...and beaten the least violation so far, so that the two phases cannot cycle.
VIOLATION_CUT = 0.5
# Gauss–Newton is best while the violation is heading for zero. A step that gains less than this
# share suggests a positive minimum, which only a second-order model converges to quickly. That
# model stays until a step gains the second share, since alternating between the two can crawl.
SLOW_GAIN, FAST_GAIN = 1e-3, 0.2
# Once the scaled violation is at a minimum, iterations to spend on that in the user's units. Rows
# whose units are far apart make it too ill-conditioned to finish.
PLAIN_ITERATIONS = 50
NO_DEADLINE = 2**31 - 1
# Newton steps on the step length. Each drops at least one row, and usually most of them.
LENGTH_ITERATIONS = 8


def residuals(problem: Problem, rows: Array, margin: Array) -> Array:
    """Signed violations. The margin makes inequalities end inside, not converge from outside."""
    return jnp.where(problem.is_h, rows, jnp.maximum(rows + margin, 0))


def objective(weights: Array, residuals: Array) -> Array:
    return jnp.sum((weights * residuals) ** 2) / 2


def inactive(point: Point) -> Restoration:
    no, zero = jnp.bool_(False), jnp.zeros_like(point.fun)
    return Restoration(no, jnp.zeros_like(point.rows), no, zero, zero, zero, jnp.int32(NO_DEADLINE))


def begin(problem: Problem, point: Point, reach: Array, least_violation: Array) -> Restoration:
    """Weigh each row by its own scale, so that the path does not depend on its units."""
    extent = point.extent(reach)
    weights = jnp.where(extent > 0, 1 / extent, 1)
    violations = problem.violations(point.rows)
    record = jnp.where(least_violation > 0, least_violation, jnp.max(violations))
    goal = OBJECTIVE_CUT * objective(weights, violations)
    return replace(
        inactive(point),
        active=jnp.bool_(True),
        weights=weights,
        goal=goal,
        violation_goal=VIOLATION_CUT * record,
    )


def in_plain_units(state: State, violations: Array, at_minimum: Array) -> Restoration:
    """Weigh all rows alike.

    Tried before giving up: it may leave a local minimum of the scaled measure, and otherwise
    ends at a point that is least-violating in the user's own terms.
    """
    return replace(
        state.restoration,
        second_order=jnp.bool_(True),
        plain_weight=1 / jnp.max(violations),
        goal=VIOLATION_CUT * objective(state.restoration.weights, violations),
        deadline=jnp.where(at_minimum, state.iterations + PLAIN_ITERATIONS, NO_DEADLINE),
    )


def first_length(weights: Array, rows: Array, rates: Array, slope: Array) -> Array:
    """The best step length once the rows that the step would newly violate are counted.

    The model ignores rows that hold. This length just violates the first of them, so that the next
    model counts it; backtracking would stop short of it again and again.
    """

    def newton(_: Array, length: Array) -> Array:
        excess = weights * jnp.maximum(rows + length * rates, 0)
        pull = jnp.where(excess > 0, weights * rates, 0)
        return length - (slope * (1 - length) + pull @ excess) / (pull @ pull - slope)

    length = repeat(LENGTH_ITERATIONS, newton, jnp.ones_like(slope))
    return jnp.where((slope < 0) & (length > 0), jnp.minimum(length, 1), 1)


def is_overdue(state: State, gives_up: Array) -> Array:
    """Whether the minimum of the scaled violation must stand as the verdict."""
    deadline = state.restoration.deadline
    late = (state.iterations >= deadline) | (gives_up & (deadline != NO_DEADLINE))
    return state.restoration.active & late


def reached_goal(restoration: Restoration, violations: Array) -> Array:
    cut = objective(restoration.weights, violations) <= restoration.goal
    return cut & (jnp.max(violations) <= restoration.violation_goal)
