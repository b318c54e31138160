"""The KKT matrix at a solution of a sparse problem, in the pattern that its solve used.

A variable on an active bound, and an inactive constraint, become rows of the identity. The
factors are those of a regularised matrix, and refinement leads from them to the true one's
solution. If there is none, the result is NaN.
"""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, max_abs
from jaxsqp._src.control import has_float64, loop, record
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.sparse_kkt import LEAST_STATIC, MOST_STATIC, STATIC_GROWTH, Kkt, power_of_eps
from jaxsqp._src.model.structure import agrees
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

T = TypeVar("T")

# Refinement stops at a residual of eps to this power.
REFINED = 13 / 16
# It has failed above eps to this power.
USABLE = 9 / 16
# The solves that it may take.
MOST_SOLVES = 50
# Those that it gets while the regularisation is being chosen.
TRIAL_SOLVES = 4


@record
class SparseSystem:
    active: Array
    hessian: Symmetric
    jacobian: Matrix
    held: Kkt
    factors: Array
    sound: Array

    def times(self, change: Array) -> Array:
        """The KKT matrix times (dx, dλ), where only the active constraints count."""
        n = self.jacobian.shape[1]
        step, duals = change[:n], jnp.where(self.active, change[n:], 0)
        point = Point(step, step[0], duals, step, self.jacobian)
        dual = jnp.where(self.active, point.times(step), 0)
        return jnp.concatenate([self.hessian.times(step) + point.combine(duals), dual])


def _wide(tree: T, like: Array) -> T:
    dtype = np.float64 if has_float64() else like.dtype
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == like.dtype else a, tree)


def _sides(problem: Problem, by_constraint: Array) -> tuple[Array, Array, Array]:
    count, n = problem.general, problem.n
    lower, upper = jnp.pad(by_constraint, (0, count + 2 * n - by_constraint.size))[count:].reshape(
        2, n
    )
    return by_constraint[:count], lower, upper


def factorise(
    oracle: Oracle, x: Array, multipliers: Array, active: Array, size: Array
) -> SparseSystem:
    problem, structure = oracle.problem, oracle.problem.structure
    assert structure is not None
    general, at_lower, at_upper = _sides(problem, active)
    weights, free = multipliers[: general.size], ~(at_lower | at_upper)
    point = oracle.linearise(x)
    hessian, of_hessian = oracle.lagrangian_hessian(x, jnp.ones((), x.dtype), weights)
    # Inactive constraints stay out of the check too: an identity has only rounding for its entries.
    jacobian, of_jacobian = point.jacobian.only_rows(general), jnp.where(general, point.checksum, 0)
    largest = jnp.maximum(max_abs(point.gradient), max_abs(jacobian.entries))
    sound = agrees(jacobian, of_jacobian, x, 0 * largest, problem.eps)
    sound &= agrees(hessian, of_hessian, x, largest, problem.eps)
    # Infinite curvature, as of x**1.5 at 0, is harmless in a variable that a bound holds.
    diagonal = jnp.where(free | jnp.isfinite(hessian.diagonal), hessian.diagonal, 0)
    hessian = replace(hessian, diagonal=diagonal)

    terms = jnp.abs(point.gradient) + abs(jacobian).combine(jnp.abs(weights))
    stiffest = max_abs(jnp.where(free, (terms + jnp.abs(diagonal) * size) * size, 0))
    root = jnp.where(stiffest > 0, stiffest, 1) ** 0.5
    rates = jacobian.largest_in_rows(size * free)
    of_x, of_general = size / root, root / jnp.where(rates > 0, rates, 1)
    held = Kkt.scaled(hessian, jacobian, 0 * weights, of_x * free, of_general * general)
    held = held.shifted((~free).astype(x.dtype), (~general).astype(x.dtype))

    with jax.enable_x64(jax.enable_x64.value or has_float64()):
        held = _wide(held, x)
        held = replace(held, scale=jnp.where(held.scale > 0, held.scale, 1))
        probe = held.times(irregular_vector(held.scale)) / held.scale
        goal, most_static = power_of_eps(REFINED, probe), power_of_eps(MOST_STATIC, probe)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            static = carry[1] * STATIC_GROWTH
            is_equality = jnp.arange(general.size) >= problem.inequalities
            factors = held.regularised(structure, static, is_equality).factorise(structure.plan)[0]
            error = held.solve(structure.plan, factors, probe, goal, TRIAL_SOLVES)[1]
            return factors, static, error <= power_of_eps(USABLE, probe)

        first = power_of_eps(LEAST_STATIC, probe) / STATIC_GROWTH
        blank = structure.plan.blank(probe), first, jnp.bool_(False)
        factors = loop(lambda c: ~c[2] & (c[1] < most_static), attempt, blank)[0]
    return SparseSystem(active, hessian, jacobian, held, factors, sound)


def solve(oracle: Oracle, system: SparseSystem, right: Array) -> Array:
    """(dx, dλ) with H·dx + N·dλ = primal and Nᵀdx = dual, each pair stacked. It is symmetric."""
    problem = oracle.problem
    assert problem.structure is not None
    primal, dual = jnp.split(right, [problem.n])
    general, at_lower, at_upper = _sides(problem, system.active)
    of_general, of_lower, of_upper = _sides(problem, dual)
    known = jnp.where(at_lower, -of_lower, jnp.where(at_upper, of_upper, 0))
    upper = jnp.where(at_lower | at_upper, 0, primal - system.hessian.times(known))
    reduced = jnp.append(upper, jnp.where(general, of_general - system.jacobian.times(known), 0))
    with jax.enable_x64(jax.enable_x64.value or has_float64()):
        reduced, plan = _wide(reduced, right), problem.structure.plan
        goal = power_of_eps(REFINED, reduced)
        solution, error, _ = system.held.solve(plan, system.factors, reduced, goal, MOST_SOLVES)
        usable = system.sound & (
            error <= max(problem.eps, float(jnp.finfo(error.dtype).eps)) ** USABLE
        )
        solution = jnp.where(usable, solution, jnp.nan).astype(right.dtype)
    step, duals = jnp.split(solution, [primal.size])
    step = step + known
    left = primal - system.hessian.times(step) - system.jacobian.combine(duals)
    of_bounds = jnp.where(at_lower, -left, 0), jnp.where(at_upper & ~at_lower, left, 0)
    return jnp.concatenate([step, duals, *of_bounds])[: right.size]
