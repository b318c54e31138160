"""Models of the Lagrangian's Hessian: exact, or Powell-damped BFGS."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate.scaling import offset_within_bounds
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.subproblem.convexification import Convexified, convexify
from jaxsqp._src.active_set.subproblem.gauss_newton import Fit
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra.dense import indices, matmul, matvec, outer, put, vecmat
from jaxsqp._src.control import repeat, run_if
from jaxsqp._src.model.problem import Problem

# Powell's rule: an update keeps at least this share of the old curvature along the step.
POWELL_SHARE = 0.2
# A function may be singular on a bound, so a difference spans at most this share of the way there,
# though no less than this many ulps of the variable's size.
ROOM_SHARE, SHORTEST_SPAN = 1e-2, 1e-2


def bfgs_update(basis: Array, coordinates: Array, change: Array) -> Array:
    """Update J for the step s = Jᵀ·coordinates, over which ∇L changed by `change`.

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


def _differenced_hessian(problem: Problem, local: Linearisation, weights: Array) -> Array:
    """Forward differences of the gradient, since the functions may have no second derivative."""
    x = local.point.x
    span = problem.eps**0.5 * local.size
    if problem.bounded:
        room = jnp.minimum(x - problem.lower, problem.upper - x)
        least = problem.eps * (SHORTEST_SPAN * local.size + jnp.abs(x))
        span = jnp.where(room > 0, jnp.clip(ROOM_SHARE * room, least, span), span)
    probes = offset_within_bounds(problem, x, span)

    def sample(k: Array, gradients: Array) -> Array:
        at = jnp.where(indices(x.size) == k, probes, x)
        return put(gradients, k, problem.weighted_gradient(at, local.f_weight, weights))

    gradients = repeat(x.size + 1, sample, jnp.zeros((x.size + 1, x.size), x.dtype))
    slopes = (gradients[:-1] - gradients[-1:]) / (probes - x)[:, None]
    # Each mixed derivative is measured twice. Their mean is to favour the longer, less noisy probe.
    trust = jnp.abs(probes - x) / local.size
    return slopes * 2 * trust[:, None] / (trust[:, None] + trust[None, :])


def current_model(
    problem: Problem, state: State, local: Linearisation, exact: bool, fit: Fit | None
) -> Convexified:
    """The stored model or the fit's, but one from second derivatives if that is stale."""

    def rebuild(_: Convexified) -> Convexified:
        weights = (
            jnp.where(state.restoration.second_order, local.row_weights, 0) + state.multipliers
        )
        if exact:
            hessian = problem.weighted_hessian(local.point.x, local.f_weight, weights)
        else:
            hessian = _differenced_hessian(problem, local, weights)
        hessian = (hessian + hessian.T) / 2
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        hessian = run_if(
            state.restoration.active, lambda h: h + _gauss_newton(problem, local), hessian
        )
        working = local.rows.equality | (state.working & local.hard)
        return convexify(hessian, local, working, state.curvature, state.progress.escape > 0)

    stored = Convexified(
        fit.basis if fit else state.curvature.basis,
        fit.metric if fit else jnp.zeros_like(local.size),
        jnp.ones_like(local.size),
        jnp.bool_(False),
    )
    return run_if(state.curvature.stale, rebuild, stored)


def _gauss_newton(problem: Problem, local: Linearisation) -> Array:
    """The first-derivative part of the restoration objective's Hessian."""
    counted = jnp.where(problem.is_h | (local.row_weights > 0), local.soft_weights, 0)
    scaled = local.point.split(counted)[0][:, None] * local.point.jacobian
    return matmul(scaled.T, scaled)
