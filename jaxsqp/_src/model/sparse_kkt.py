"""The KKT matrix of a sparse problem: factorising it, and solving with it accurately.

    [H  Aᵀ]
    [A  −C]

C is diagonal. The order of elimination is fixed, so a pivot can be tiny. Static regularisation of
both diagonals bounds the harm, and refinement mends the rest. When it cannot, the regularisation
rises.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, take
from jaxsqp._src.control import loop, record
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.sparse.ldl.factors import Plan
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

# Fine meshes need static regularisation as small as eps to this power.
LEAST_STATIC = 7 / 8
# Networks can need as much as eps to this power.
MOST_STATIC = 3 / 8
# It grows by this factor after a factorisation that failed.
STATIC_GROWTH = 100.0
# An equality whose partner is missing or has dropped out is a pivot on its own, and needs this.
UNPAIRED_STATIC = 9 / 16
# A solution counts as large only up to this many times the right side, or any would excuse itself.
CREDIBLE_GROWTH = 1e6


def power_of_eps(exponent: float, like: Array) -> Array:
    return jnp.full((), float(jnp.finfo(like.dtype).eps) ** exponent, like.dtype)


@record
class _Refinement:
    solution: Array
    residual: Array
    error: Array
    improved: Array
    count: Array


@record
class Kkt:
    """The matrix in scaled unknowns. Right sides and solutions are in the problem's own."""

    scale: Array
    hessian: Symmetric
    jacobian: Matrix
    dual_diagonal: Array  # C

    @classmethod
    def scaled(
        cls,
        hessian: Symmetric,
        jacobian: Matrix,
        dual_diagonal: Array,
        of_x: Array,
        of_constraints: Array,
    ) -> "Kkt":
        hessian = Symmetric(hessian.diagonal * of_x**2, hessian.lower.scaled(of_x, of_x))
        scale = jnp.concatenate([of_x, of_constraints])
        return cls(
            scale, hessian, jacobian.scaled(of_constraints, of_x), dual_diagonal * of_constraints**2
        )

    def shifted(self, primal: Array, dual: Array) -> "Kkt":
        hessian = replace(self.hessian, diagonal=self.hessian.diagonal + primal)
        return replace(self, hessian=hessian, dual_diagonal=self.dual_diagonal + dual)

    def regularised(self, structure: Structure, static: Array, is_equality: Array) -> "Kkt":
        partners = take(jnp.pad(self.jacobian.entries, (1, 0)), structure.pivots + 1)
        alone = jnp.maximum(static, power_of_eps(UNPAIRED_STATIC, static))
        return self.shifted(static, jnp.where(is_equality & (partners == 0), alone, static))

    def factorise(self, plan: Plan) -> tuple[Array, Array]:
        """The factors, and how many more negative eigenvalues there are than constraints."""
        diagonal = jnp.concatenate([self.hessian.diagonal, -self.dual_diagonal])
        others = jnp.concatenate([self.hessian.lower.entries, self.jacobian.entries])
        factors, negatives = plan.factorise(diagonal, others, self.hessian.diagonal.size)
        return factors, negatives - self.dual_diagonal.size

    def times(self, vector: Array) -> Array:
        """In scaled unknowns."""
        primal, dual = jnp.split(vector, [self.hessian.diagonal.size])
        upper = self.hessian.times(primal) + self.jacobian.combine(dual)
        return jnp.concatenate([upper, self.jacobian.times(primal) - self.dual_diagonal * dual])

    def solve(
        self, plan: Plan, factors: Array, right: Array, goal: Array, most: int | Array
    ) -> tuple[Array, Array, Array]:
        """The solution, its relative residual, and how many of at most `most` solves it took.

        The factors may be those of a nearby matrix.
        """
        right = right * self.scale
        size = max_abs(right)

        def refine(last: _Refinement) -> _Refinement:
            solution = last.solution + plan.solve(factors, last.residual)
            residual = right - self.times(solution)
            terms = size + jnp.minimum(max_abs(solution), CREDIBLE_GROWTH * size)
            error = jnp.where(size == 0, 0, max_abs(residual) / terms)
            return _Refinement(solution, residual, error, error < last.error, last.count + 1)

        unknown = jnp.full_like(size, jnp.inf)
        first = _Refinement(jnp.zeros_like(right), right, unknown, jnp.bool_(True), jnp.int32(0))
        end = loop(lambda r: (r.error > goal) & r.improved & (r.count < most), refine, first)
        return end.solution * self.scale, end.error, end.count
