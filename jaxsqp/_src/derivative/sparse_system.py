"""The KKT matrix at a solution of a sparse problem, in the pattern that its solve used.

A variable on an active bound, and an inactive row, become lines of the identity. The factors are
those of a regularised matrix, and refinement leads from them to the true one's solution. If there
is none, the result is NaN.
"""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, max_abs
from jaxsqp._src.control import has_float64, loop, record
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.sparse_kkt import FLOOR_GROWTH, LEAST_FLOOR, MOST_FLOOR, Kkt, power_of_eps
from jaxsqp._src.model.structure import agrees
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

T = TypeVar("T")

# Refinement stops at a residual of eps to the first power, and has failed above the second.
REFINED, USABLE = 13 / 16, 9 / 16
# The solves that it may take, and those that it gets when the floor is being chosen.
MOST_SOLVES, TRIAL_SOLVES = 50, 4


@record
class SparseSystem:
    active: Array
    hessian: Symmetric
    jacobian: Matrix
    held: Kkt
    factors: Array
    sound: Array


def _wide(tree: T, like: Array) -> T:
    dtype = np.float64 if has_float64() else like.dtype
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == like.dtype else a, tree)


def _sides(problem: Problem, by_row: Array) -> tuple[Array, Array, Array]:
    count, n = problem.functions.row_count, problem.functions.n
    lower, upper = jnp.pad(by_row, (0, count + 2 * n - by_row.size))[count:].reshape(2, n)
    return by_row[:count], lower, upper


def factorise(
    problem: Problem, x: Array, multipliers: Array, active: Array, size: Array
) -> SparseSystem:
    structure = problem.structure
    assert structure is not None
    rows, at_lower, at_upper = _sides(problem, active)
    weights, free = multipliers[: rows.size], ~(at_lower | at_upper)
    point, of_jacobian = problem.sparse_point(x)
    hessian, of_hessian = problem.sparse_hessian(x, jnp.ones((), x.dtype), weights)
    # Inactive rows stay out of the check too: an identity has only rounding for its entries.
    jacobian, of_jacobian = point.jacobian.only_rows(rows), jnp.where(rows, of_jacobian, 0)
    slope = jnp.maximum(max_abs(point.gradient), max_abs(jacobian.entries))
    sound = agrees(jacobian, of_jacobian, x, 0 * slope, problem.eps)
    sound &= agrees(hessian, of_hessian, x, slope, problem.eps)
    # Infinite curvature, as of x**1.5 at 0, is harmless in a variable that a bound holds.
    diagonal = jnp.where(free | jnp.isfinite(hessian.diagonal), hessian.diagonal, 0)
    hessian = replace(hessian, diagonal=diagonal)

    forces = jnp.abs(point.gradient) + abs(jacobian).combine(jnp.abs(weights))
    stiffest = max_abs(jnp.where(free, (forces + jnp.abs(diagonal) * size) * size, 0))
    root, slopes = (
        jnp.where(stiffest > 0, stiffest, 1) ** 0.5,
        jacobian.largest_in_rows(size * free),
    )
    of_x, of_rows = size / root, root / jnp.where(slopes > 0, slopes, 1)
    held = Kkt.scaled(hessian, jacobian, 0 * weights, of_x * free, of_rows * rows)
    held = held.shifted((~free).astype(x.dtype), (~rows).astype(x.dtype))

    with jax.enable_x64(jax.enable_x64.value or has_float64()):
        held = _wide(held, x)
        held = replace(held, scale=jnp.where(held.scale > 0, held.scale, 1))
        probe = held.times(irregular_vector(held.scale)) / held.scale
        goal, most_floor = power_of_eps(REFINED, probe), power_of_eps(MOST_FLOOR, probe)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            floor = carry[1] * FLOOR_GROWTH
            is_equality = jnp.arange(rows.size) >= problem.functions.inequalities
            factors = held.regularised(structure, floor, is_equality).factorise(structure.plan)[0]
            error = held.solve(structure.plan, factors, probe, goal, TRIAL_SOLVES)[1]
            return factors, floor, error <= power_of_eps(USABLE, probe)

        first = power_of_eps(LEAST_FLOOR, probe) / FLOOR_GROWTH
        blank = structure.plan.blank(probe), first, jnp.bool_(False)
        factors = loop(lambda c: ~c[2] & (c[1] < most_floor), attempt, blank)[0]
    return SparseSystem(active, hessian, jacobian, held, factors, sound)


def solve(problem: Problem, system: SparseSystem, right: Array) -> Array:
    """(dx, dλ) with H·dx + N·dλ = force and Nᵀdx = offset, each pair stacked. It is symmetric."""
    assert problem.structure is not None
    force, offset = jnp.split(right, [problem.functions.n])
    rows, at_lower, at_upper = _sides(problem, system.active)
    of_rows, of_lower, of_upper = _sides(problem, offset)
    known = jnp.where(at_lower, -of_lower, jnp.where(at_upper, of_upper, 0))
    upper = jnp.where(at_lower | at_upper, 0, force - system.hessian.times(known))
    reduced = jnp.append(upper, jnp.where(rows, of_rows - system.jacobian.times(known), 0))
    with jax.enable_x64(jax.enable_x64.value or has_float64()):
        reduced, plan = _wide(reduced, right), problem.structure.plan
        goal = power_of_eps(REFINED, reduced)
        solution, error, _ = system.held.solve(plan, system.factors, reduced, goal, MOST_SOLVES)
        usable = system.sound & (
            error <= max(problem.eps, float(jnp.finfo(error.dtype).eps)) ** USABLE
        )
        solution = jnp.where(usable, solution, jnp.nan).astype(right.dtype)
    step, duals = jnp.split(solution, [force.size])
    step = step + known
    left = force - system.hessian.times(step) - system.jacobian.combine(duals)
    of_bounds = jnp.where(at_lower, -left, 0), jnp.where(at_upper & ~at_lower, left, 0)
    return jnp.concatenate([step, duals, *of_bounds])[: right.size]
