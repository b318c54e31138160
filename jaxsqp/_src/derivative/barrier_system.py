"""The linearised KKT equations in the barrier's form, sparse or dense.

    H·dx + Aᵀ·dλ = p        Each constraint's compliance C is its gap over its multiplier. It is 0
    A·dx − C·dλ = b         for an equality, and a constraint that is left out has dλ = 0.

The bounds are eliminated, which adds their stiffness Σ = 1/C to the diagonal of H.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, power_of_eps, ratio
from jaxsqp._src.control import cast, in_float64, record
from jaxsqp._src.kkt import scaling, solver
from jaxsqp._src.kkt.condensed import Dense
from jaxsqp._src.kkt.factorisation import Factorisation
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.kkt.solver import Refined
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

# An active bound has this compliance, as a power of eps in scaled variables. Were it 0, an equality
# that fixes the same variable, such as an initial speed on its limit, could no longer move it.
RIGID_EXPONENT = 3 / 2


def factorisation_of(problem: Problem) -> Factorisation:
    return Dense() if problem.structure is None else problem.structure.factorisation


def _sides(by_constraint: Array, jacobian: Matrix) -> tuple[Array, Array]:
    """The entries for g and h, and a row each for the lower and the upper bounds."""
    count, n = jacobian.shape
    padded = jnp.pad(by_constraint, (0, count + 2 * n - by_constraint.size))
    return padded[:count], padded[count:].reshape(2, n)


@record
class BarrierSystem:
    hessian: Symmetric
    jacobian: Matrix
    included: Array  # by constraint
    compliance: Array
    stiffness: Array  # of each variable's bounds together
    shares: Array  # of that, by side
    matrix: Kkt
    factors: Any = None

    def times(self, change: Array) -> Array:
        """The left sides for (dx, dλ)."""
        parts = cast((self.hessian, self.jacobian, self.compliance), change.dtype)
        hessian, jacobian, compliance = parts
        step, duals = jnp.split(change, [self.matrix.n])
        duals = jnp.where(self.included, duals, 0)
        general, (lower, upper) = _sides(duals, jacobian)
        rates = jnp.concatenate([jacobian.times(step), -step, step])[: duals.size]
        primal = hessian.times(step) + jacobian.combine(general) + upper - lower
        return jnp.append(primal, jnp.where(self.included, rates - compliance * duals, 0))

    def solve(self, reduced: Callable[[Array], Refined], right: Array) -> Refined:
        """(dx, dλ) for the right sides (p, b), given a solver for `matrix`."""
        n, (of_lower, of_upper) = self.matrix.n, self.shares
        general, (lower, upper) = _sides(jnp.where(self.included, right[n:], 0), self.jacobian)
        # The bounds pull dx towards this, with the force Σ·(target − dx). A stiff one's Σ would
        # swamp the right side and the rounding, so there the unknown is dx − target, and the force
        # is what the other terms leave over.
        target, of_x = of_upper * upper - of_lower * lower, self.matrix.scale[:n]
        is_stiff = (2 * self.stiffness * of_x**2 > 1) | (of_x == 0)
        known = jnp.where(is_stiff, target, 0)
        primal = right[:n] - self.hessian.times(known) + self.stiffness * (target - known)
        found = reduced(jnp.append(primal, general - self.jacobian.times(known)))
        step, duals = found.solution[:n] + known, found.solution[n:]
        left_over = right[:n] - self.hessian.times(step) - self.jacobian.combine(duals)
        force = jnp.where(is_stiff, left_over, self.stiffness * (step - target))
        squeeze = self.stiffness * of_lower * of_upper * (lower + upper)
        of_bounds = -of_lower * force - squeeze, of_upper * force - squeeze
        return replace(found, solution=jnp.concatenate([step, duals, *of_bounds])[: right.size])

    def probe(self) -> Array:
        """A right side that has a solution, and in which no unknown is spared."""
        scale, n = self.matrix.scale, self.matrix.n
        right = self.matrix.times(irregular_vector(scale)) / scale
        return jnp.pad(jnp.where(scale > 0, right, 0), (0, n + self.included.size - scale.size))


def assembled(
    problem: Problem,
    hessian: Symmetric,
    jacobian: Matrix,
    included: Array,
    compliance: Array,
    scales: scaling.Scales,
) -> BarrierSystem:
    """Without factors. `scales` are those of the matrix with C = 0 and Σ = 0."""
    rows, sides = _sides(included, jacobian)
    of_general, of_sides = _sides(compliance, jacobian)
    rigid = power_of_eps(RIGID_EXPONENT, compliance) * scales[0] ** 2
    by_side = jnp.where(sides, 1 / jnp.maximum(of_sides, rigid), 0)
    stiffness, free = jnp.sum(by_side, axis=0), problem.lower != problem.upper
    stiffened = replace(hessian, diagonal=hessian.diagonal + stiffness)
    jacobian, of_general = jacobian.only_rows(rows), jnp.where(rows, of_general, 0)
    start = jnp.where(free, scales[0], 0), jnp.where(rows, scales[1], 0)
    matrix = Kkt.scaled(
        stiffened, jacobian, of_general, *scaling.balanced(stiffened, jacobian, of_general, start)
    )
    matrix = matrix.shifted((~free).astype(rigid.dtype), (~rows).astype(rigid.dtype))
    shares = ratio(by_side, stiffness)
    return BarrierSystem(hessian, jacobian, included, compliance, stiffness, shares, matrix)


def solve(oracle: Oracle, system: BarrierSystem, right: Array) -> Array:
    """For a derivative: NaN unless it is accurate in every component. It is symmetric."""
    problem = oracle.problem

    def reduced(right: Array) -> Refined:
        how = factorisation_of(problem)
        return solver.for_derivative(how, system.matrix, system.factors, right, problem.eps)

    with in_float64():
        found = system.solve(reduced, right.astype(system.compliance.dtype))
        return jnp.where(found.is_accurate, found.solution, jnp.nan).astype(right.dtype)
