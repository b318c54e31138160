"""The KKT matrix, sparse or dense.

K = [H  Aᵀ]    with C diagonal and not negative.
    [A  −C]
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.sparse.matrix import Matrix, Symmetric


@record
class Kkt:
    """It stores S·K·S for S = diag(scale). An unknown whose scale is 0 drops out."""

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

    @property
    def n(self) -> int:
        return self.hessian.diagonal.size

    def shifted(self, primal: Array | float, dual: Array | float) -> "Kkt":
        """With these added to the diagonals of H and C, in scaled unknowns."""
        hessian = replace(self.hessian, diagonal=self.hessian.diagonal + primal)
        return replace(self, hessian=hessian, dual_diagonal=self.dual_diagonal + dual)

    def __abs__(self) -> "Kkt":
        return Kkt(self.scale, abs(self.hessian), abs(self.jacobian), -self.dual_diagonal)

    def times(self, vector: Array) -> Array:
        """In scaled unknowns."""
        primal, dual = jnp.split(vector, [self.n])
        upper = self.hessian.times(primal) + self.jacobian.combine(dual)
        return jnp.concatenate([upper, self.jacobian.times(primal) - self.dual_diagonal * dual])
