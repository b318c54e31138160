"""Dense second derivatives. Where the functions may have none, they are differences of ∇L."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.algebra.convexification import FLAT_STEP
from jaxsqp._src.algebra.dense import irregular_vector, matmul, max_abs, outer
from jaxsqp._src.control import run_if
from jaxsqp._src.driver.scaling import offset_within_bounds
from jaxsqp._src.driver.state import NEWTON, Local, State
from jaxsqp._src.model.problem import Problem

# A function may be singular on a bound, so a difference spans at most this share of the way there,
# though no less than this share of an ulp of the variable's size.
ROOM_SHARE = 1e-2


def ends(problem: Problem, state: State) -> Array:
    """Where each variable moves to for its own column."""
    x, size = state.point.x, state.size
    span = problem.eps**0.5 * size
    if problem.bounded:
        room = jnp.minimum(x - problem.lower, problem.upper - x)
        least = problem.eps * (ROOM_SHARE * size + jnp.abs(x))
        span = jnp.where(room > 0, jnp.clip(ROOM_SHARE * room, least, span), span)
    return offset_within_bounds(problem, x, span)


def with_gradients(state: State, gradients: Array) -> State:
    """Take in a block of them. `State.hessian` has a row for each of `ends`, and the last for x."""
    count = state.count + len(gradients)
    return replace(
        state,
        hessian=lax.dynamic_update_slice_in_dim(state.hessian, gradients, state.count, 0),
        count=count,
        phase=jnp.where(count >= len(state.hessian), NEWTON, state.phase),
    )


def _symmetric(problem: Problem, state: State, exact: bool) -> Array:
    """What the last CURVATURE phase found, symmetric and finite."""
    hessian = state.hessian
    if not exact:
        hessian = (hessian[:-1] - hessian[-1]) / (ends(problem, state) - state.point.x)[:, None]
    hessian = (hessian + hessian.T) / 2
    return jnp.where(jnp.isfinite(hessian), hessian, 0)


def guessed_diagonal(state: State, local: Local) -> Array:
    """A Hessian from the probe alone, on the scale of f and of each variable."""
    response = state.scales.response / jnp.abs(irregular_vector(local.size))
    noise = jnp.finfo(local.size.dtype).eps ** 0.5 * response
    floor = max_abs((jnp.abs(local.point.gradient) / FLAT_STEP + noise) * local.size)
    return jnp.maximum(response / local.size, jnp.where(floor > 0, floor, 1) / local.reach**2)


def rebuilds(state: State) -> Array:
    """Whether a dense method is to take its model from `dense_model`, and not from updates."""
    return (state.phase == NEWTON) | state.restoring


def _stiffness(problem: Problem, state: State, local: Local, hessian: Array) -> Array:
    """A diagonal of the Hessian's size, which makes the pivoting independent of the units of x.

    Where H_jj is small, the largest change of f stands in. That would freeze a variable whose own
    slope matters but is dwarfed, so such a one gets no more than its slope over √eps.
    """
    size, root = local.size, jnp.finfo(hessian.dtype).eps ** 0.5
    changes = jnp.abs(local.point.gradient) * size
    floor = jnp.max(changes) + root * max_abs(hessian * outer(size, size))
    matters = changes > problem.limits.tol * jnp.minimum(state.scales.peak, 1)
    floor = jnp.where(matters & ~state.restoring, jnp.minimum(floor, changes / root), floor)
    return jnp.abs(jnp.diagonal(hessian)) + jnp.where(floor > 0, floor, 1) / local.reach**2


def dense_model(problem: Problem, state: State, local: Local, exact: bool) -> tuple[Array, Array]:
    """The current Lagrangian's Hessian, as far as it is known, and a diagonal of its size."""

    def with_gauss_newton(hessian: Array) -> Array:
        violated = (local.point.constraints + local.margin > 0) & ~state.feasible
        counted = jnp.where(problem.is_h | violated, state.restoration.weights, 0)
        scaled = counted[: problem.general, None] * local.point.jacobian
        return hessian + matmul(scaled.T, scaled)

    hessian = jnp.where(state.phase == NEWTON, _symmetric(problem, state, exact), 0)
    if problem.general:
        hessian = run_if(state.restoring, with_gauss_newton, hessian)
    return hessian, _stiffness(problem, state, local, hessian)
