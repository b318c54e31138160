"""The Hessian model: BFGS from the last few steps, in the compact form of Byrd, Nocedal and
Schnabel (Mathematical Programming 63, 1994).

    B = θI − PᵀK⁻¹P,    K = [SSᵀ/θ  L/θ]
                            [Lᵀ/θ    −D]

P has the steps S and then the changes Y of ∇L for its rows. L is the part of SYᵀ in which the step
is the later, and D its diagonal. Everything is in scaled variables.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.bfgs import POWELL_SHARE
from jaxsqp._src.algebra.dense import all_finite, indices, linear_solve, put
from jaxsqp._src.control import record

# The pairs that are kept. More save few iterations, and every one is read five times in each.
MEMORY = 10
# A pair is damped only if it shows less than this share of the model's curvature. Powell's rule
# would damp far more of them, and then the model could not learn that it is much too stiff.
LEAST_CURVATURE = 1e-6
# The model errs on the stiff side by this factor, since too long a step costs an evaluation.
CAUTION = 1.3


@record
class Pairs:
    vectors: Array  # P, as a ring. Each step has length 1
    products: Array  # PPᵀ
    count: Array  # of the pairs so far. Any in the ring beyond that are left over, and ignored
    theta: Array

    @classmethod
    def none(cls, x: Array) -> "Pairs":
        products = jnp.zeros((2 * MEMORY,) * 2, x.dtype)
        return cls(jnp.zeros((2 * MEMORY, x.size), x.dtype), products, jnp.int32(0), x[0] * 0 + 1)

    @property
    def used(self) -> Array:
        """By row of P."""
        return jnp.tile(indices(MEMORY) < self.count, 2)

    def middle(self) -> Array:
        """K, with the identity for the unused rows."""
        age, known = (self.count - 1 - indices(MEMORY)) % MEMORY, self.products
        later = jnp.where(age[:, None] < age[None, :], known[:MEMORY, MEMORY:], 0) / self.theta
        diagonal = jnp.diag(jnp.diagonal(known[:MEMORY, MEMORY:]))
        middle = jnp.block([[known[:MEMORY, :MEMORY] / self.theta, later], [later.T, -diagonal]])
        return restricted(middle, self.used)

    def along(self, vector: Array) -> Array:
        """P · vector."""
        return jnp.where(self.used, self.vectors @ vector, 0)

    def curvature(self, vector: Array, along: Array) -> Array:
        """vectorᵀ · B · vector."""
        return self.theta * (vector @ vector) - along @ solved(self.middle(), along)

    def updated(self, step: Array, change: Array) -> "Pairs":
        length = jnp.sqrt(step @ step)
        step, change = step / length, change / length
        columns = jnp.where(self.used[:, None], self.vectors @ jnp.stack([step, change], axis=1), 0)
        along, across = columns.T
        modelled, measured = self.curvature(step, along), step @ change
        modelled = jnp.where(modelled > 0, modelled, self.theta)
        share = (POWELL_SHARE * modelled - measured) / (modelled - measured)
        # The first θ is only a guess, so no curvature is too little beside it.
        is_flat = measured <= jnp.where(self.count > 0, LEAST_CURVATURE * modelled, 0)
        change, across = (
            jnp.where(is_flat, own + share * (modelled * of_step - own), own)
            for own, of_step in ((change, step), (across, along))
        )
        squares, measured = change @ change, step @ change
        # A pair that has overflowed is dropped, and the others with it.
        sound = all_finite(squares / measured, along) & (measured > 0)
        step, change = (jnp.where(sound, own, 0) for own in (step, change))
        slot = self.count % MEMORY
        vectors = put(put(self.vectors, slot, step), MEMORY + slot, change)
        products = self.products
        for row, column, own in (
            (slot, along, (1, measured)),
            (MEMORY + slot, across, (measured, squares)),
        ):
            column = jnp.where(indices(2 * MEMORY) == slot, own[0], column)
            column = jnp.where(indices(2 * MEMORY) == MEMORY + slot, own[1], column)
            products = put(put(products, row, column), row, column, axis=1)
        # θ follows how far the model misjudged the curvature, between the two scales of Barzilai
        # and Borwein. The usual one, the larger, is far too stiff for designs.
        followed = jnp.where(self.count > 0, CAUTION * self.theta * measured / modelled, jnp.inf)
        theta = jnp.where(sound, jnp.clip(followed, measured, squares / measured), self.theta)
        return Pairs(vectors, products, jnp.where(sound, self.count + 1, 0), theta)

    def forgotten(self, wanted: Array) -> "Pairs":
        return replace(self, count=jnp.where(wanted, 0, self.count))


def restricted(matrix: Array, kept: Array) -> Array:
    """With the identity in the other rows and columns."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, jnp.eye(kept.size, dtype=matrix.dtype))


def solved(matrix: Array, right: Array) -> Array:
    """Of a small symmetric system, whose rows may be of very different sizes."""
    scale = jnp.max(jnp.abs(matrix), axis=1) ** -0.5
    return scale * linear_solve(scale[:, None] * matrix * scale[None, :], scale * right)
