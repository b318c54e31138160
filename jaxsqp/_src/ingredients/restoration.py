"""Feasibility restoration: the same SQP iteration on a least-squares measure of violation.

Bounds stay constraints throughout, and so does g once it has held.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.ingredients.state import Restoration
from jaxsqp._src.problem import Point, Problem

# Restoration hands back once it has cut the weighted violation tenfold...
OBJECTIVE_CUT = 1e-2
# ...and beaten the least violation so far, so that the two phases cannot cycle.
VIOLATION_CUT = 0.5
# Gauss–Newton is best while the violation is heading for zero. A step that gains less than this
# share suggests a positive minimum, which only a second-order model converges to quickly.
SLOW_GAIN = 1e-3


def residuals(problem: Problem, rows: Array, margin: Array) -> Array:
    """Signed violations. The margin makes inequalities end inside, not converge from outside."""
    return jnp.where(problem.is_h, rows, jnp.maximum(rows + margin, 0))


def objective(weights: Array, residuals: Array) -> Array:
    return jnp.sum((weights * residuals) ** 2) / 2


def inactive(point: Point) -> Restoration:
    no, zero = jnp.bool_(False), jnp.zeros_like(point.fun)
    return Restoration(no, jnp.zeros_like(point.rows), no, no, zero, zero)


def begin(problem: Problem, point: Point, least_violation: Array) -> Restoration:
    """Weigh each row by its own scale, so that the path does not depend on its units."""
    extent = point.extent()
    weights = jnp.where(extent > 0, 1 / extent, 1)
    violations = problem.violations(point.rows)
    record = jnp.where(least_violation > 0, least_violation, jnp.max(violations))
    goal = OBJECTIVE_CUT * objective(weights, violations)
    return Restoration(
        jnp.bool_(True), weights, jnp.bool_(False), jnp.bool_(False), goal, VIOLATION_CUT * record
    )


def in_plain_units(restoration: Restoration, violations: Array) -> Restoration:
    """Weigh all rows alike.

    Tried before giving up: it may leave a local minimum of the scaled measure, and otherwise
    ends at a point that is least-violating in the user's own terms.
    """
    weights = jnp.ones_like(violations) / jnp.max(violations)
    goal = OBJECTIVE_CUT * objective(weights, violations)
    return replace(restoration, weights=weights, plain=jnp.bool_(True), goal=goal)


def reached_goal(restoration: Restoration, violations: Array) -> Array:
    cut = objective(restoration.weights, violations) <= restoration.goal
    return cut & (jnp.max(violations) <= restoration.violation_goal)
