"""Sparse LDLᵀ of a KKT matrix. Each constraint shares a 2×2 pivot with a variable if it can."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import indices, power_of_eps, take
from jaxsqp._src.control import record
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.ldl.factors import Plan

# An equality whose partner is missing or has dropped out is a pivot on its own, and needs a C of
# at least eps to this power.
UNPAIRED_EXPONENT = 9 / 16


@record
class Tiles:
    plan: Plan
    pivots: Array  # for each constraint, the entry of A that it is eliminated by, or −1

    @property
    def entries(self) -> int:
        return self.plan.entries

    @property
    def work(self) -> float:
        return self.plan.work

    def least_dual(self, matrix: Kkt, inequalities: int) -> Array:
        partners = take(jnp.pad(matrix.jacobian.entries, (1, 0)), self.pivots + 1)
        is_alone = (indices(partners.size) >= inequalities) & (partners == 0)
        return jnp.where(is_alone, power_of_eps(UNPAIRED_EXPONENT, partners), 0)

    def blank(self, matrix: Kkt) -> Array:
        return self.plan.blank(matrix.scale)

    def factorise(self, matrix: Kkt) -> tuple[Array, Array]:
        diagonal = jnp.concatenate([matrix.hessian.diagonal, -matrix.dual_diagonal])
        others = jnp.concatenate([matrix.hessian.lower.entries, matrix.jacobian.entries])
        factors, negatives = self.plan.factorise(diagonal, others, matrix.n)
        return factors, negatives - matrix.dual_diagonal.size

    def solve(self, factors: Array, right: Array) -> Array:
        return self.plan.solve(factors, right)
