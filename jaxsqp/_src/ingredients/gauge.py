"""Measuring the problem's own scales."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.control import run_if
from jaxsqp._src.ingredients.state import Gauge, State
from jaxsqp._src.linalg import diagonal_matrix, irregular_vector, max_abs, ratio
from jaxsqp._src.problem import Point, Problem, far

# The response of ∇L is measured over a relative distance of at least eps to this power. Over a
# shorter one, a kink or a singularity would pass for enormous curvature and excuse any gradient.
SPAN_EXPONENT = 1 / 4
# An entry of x0 within this many ulps of zero, relative to the largest, says nothing of its size.
ZERO_ULPS = 1e3
# Where the start shows no curvature, the first step is at most this many times the size of x.
FIRST_STEP = 10.0
# x has travelled very far when it has grown this much. f has then levelled off if doubling x
# changes it by less than this share of its scale, and of 1.
FAR_OUT = 1e4
LEVEL = 1e-7
# Growth of x by this factor is divergence: the start is lost in its rounding, and in float32 its
# square is still finite.
DIVERGENCE = 1e15


def offset_within_bounds(problem: Problem, x: Array, offset: Array) -> Array:
    """x + offset, with entries reversed where that leaves more room inside the bounds."""
    forward, backward = problem.clip(x + offset), problem.clip(x - offset)
    return jnp.where(2 * jnp.abs(forward - x) >= jnp.abs(backward - x), forward, backward)


def unmeasured(problem: Problem, point: Point) -> Gauge:
    magnitude, zero = jnp.abs(point.x), jnp.zeros_like(point.fun)
    is_zero = magnitude <= ZERO_ULPS * problem.eps * jnp.minimum(jnp.max(magnitude), 1)
    return Gauge(
        typical=jnp.where(is_zero, 1, jnp.minimum(magnitude, 1)),
        response=jnp.zeros_like(magnitude),
        peak=zero,
        x_scale=jnp.maximum(jnp.max(magnitude), 1),
        row_scale=point.extent(),
        row_terms=point.abs_times(magnitude) + jnp.abs(point.rows),
        due=jnp.bool_(True),
    )


def has_run_away(state: State) -> Array:
    """Whether x has diverged, or f has fallen so far that arithmetic on it is about to overflow."""
    point = state.point
    return (max_abs(point.x) > DIVERGENCE * state.gauge.x_scale) | (point.fun < -far(point.fun))


def far_out(state: State) -> Array:
    """Which variables have travelled very far."""
    return jnp.abs(state.point.x) > FAR_OUT * state.gauge.x_scale


def negligible_change(state: State) -> Array:
    """Once x has travelled very far, a change of f that is nothing on any scale; until then, 0.

    It lets a solve end where f only levels off, as 1/x does, with no minimum to converge to.
    """
    return jnp.where(jnp.any(far_out(state)), LEVEL * jnp.minimum(state.gauge.peak, 1), 0)


def _diagonal_basis(diagonal: Array, slope: Array, size: Array) -> Array:
    """J for a diagonal Hessian model, on the scale of f and of each variable."""
    floor = slope / FIRST_STEP + jnp.finfo(size.dtype).eps ** 0.5 * max_abs(diagonal * size**2)
    floor = jnp.where(floor > 0, floor, 1) / jnp.maximum(size, 1) ** 2
    return diagonal_matrix(lax.rsqrt(jnp.maximum(diagonal, floor)))


def probe(problem: Problem, state: State) -> State:
    """Measure the response with one gradient near x. If there is no Hessian model yet, make one."""
    point, gauge = state.point, state.gauge
    size = state.size
    span = problem.eps**SPAN_EXPONENT
    nearby = offset_within_bounds(problem, point.x, span * size * irregular_vector(size))
    weights = jnp.where(problem.is_bound | state.restoration.active, 0, state.multipliers)
    there = run_if(
        jnp.any(nearby != point.x),
        lambda _: problem.weighted_gradient(nearby, jnp.ones_like(point.fun), weights),
        point.gradient,
    )
    change = jnp.abs(there - point.gradient - point.combine(weights))
    distance = jnp.abs(nearby - point.x)
    change = jnp.where(jnp.isfinite(change) & (distance > 0), change, 0)

    slope = max_abs(point.gradient * size)
    first = (state.iterations == 0) & (state.progress.retries == 0)
    peak = jnp.where(first, jnp.maximum(slope, max_abs(change * size) / span), gauge.peak)
    basis = state.curvature.basis
    basis = jnp.where(
        jnp.any(basis != 0), basis, _diagonal_basis(ratio(change, distance), slope, size)
    )
    return replace(
        state,
        gauge=replace(gauge, response=change / span, peak=peak, due=jnp.bool_(False)),
        curvature=replace(state.curvature, basis=basis),
    )


def after_step(problem: Problem, state: State, point: Point, change: Array) -> Gauge:
    """Take in a step to `point`, over which ∇L changed by `change`."""
    gauge, size = state.gauge, state.size
    span, length = problem.eps**SPAN_EXPONENT, max_abs((point.x - state.point.x) / size)
    still_valid = jnp.where(length < span, gauge.response, 0)
    peak = jnp.maximum(gauge.peak, max_abs(point.gradient * size))
    return replace(
        gauge,
        response=jnp.maximum(jnp.abs(change) / jnp.maximum(length, span), still_valid),
        peak=peak,
    )
