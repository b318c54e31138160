"""Powell's damped BFGS update, on a factor J with JᵀJ = H⁻¹."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import matvec, max_abs, outer, vecmat

# Powell's rule: an update keeps at least this share of the old curvature along the step.
POWELL_SHARE = 0.2


def is_swamped(basis: Array, coordinates: Array, change: Array) -> Array:
    """Whether the step met over 1/eps times the modelled curvature. The update would then leave
    nothing of J but rounding."""
    return jnp.finfo(change.dtype).eps * max_abs(matvec(basis, change)) > max_abs(coordinates)


def update(basis: Array, coordinates: Array, change: Array) -> Array:
    """J after the step s = Jᵀ·coordinates, over which ∇L changed by `change`.

    In J's coordinates H is the identity, and the update of the factor has rank one. So the
    model stays positive definite whatever the rounding, and is never factorised.
    """
    secant = matvec(basis, change)
    modelled, measured = coordinates @ coordinates, coordinates @ secant
    least = POWELL_SHARE * modelled
    trust = jnp.where(measured < least, (modelled - least) / (modelled - measured), 1)
    secant = trust * secant + (1 - trust) * coordinates
    measured = jnp.maximum(measured, least)
    column = coordinates / (jnp.sqrt(modelled) * jnp.sqrt(measured)) - secant / measured
    return basis + outer(
        jnp.where(jnp.isfinite(jnp.sum(column)), column, 0), vecmat(coordinates, basis)
    )
