"""Measuring the problem's own scales."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.ingredients.state import Gauge
from jaxsqp._src.linalg import irregular_vector, max_abs
from jaxsqp._src.problem import Point, Problem

# The response of ∇L is measured over a relative distance of at least eps to this power. Over a
# shorter one, a kink or a singularity would pass for enormous curvature and excuse any gradient.
SPAN_EXPONENT = 1 / 4
# An entry of x0 within this many ulps of zero, relative to the largest, says nothing of its size.
ZERO_ULPS = 1e3
# Growth of x or −f by this factor is divergence: past any useful scale, and in float32 still
# short of overflowing when squared.
DIVERGENCE = {4: 1e15, 8: 1e20}


def offset_within_bounds(problem: Problem, x: Array, offset: Array) -> Array:
    """x + offset, with entries reversed where that leaves more room inside the bounds."""
    forward, backward = problem.clip(x + offset), problem.clip(x - offset)
    return jnp.where(2 * jnp.abs(forward - x) >= jnp.abs(backward - x), forward, backward)


def measure(problem: Problem, point: Point, multipliers: Array) -> tuple[Gauge, Array]:
    """The first gauge, and a rough diagonal of the Hessian, from one more gradient near the start."""
    x = point.x
    is_zero = jnp.abs(x) <= ZERO_ULPS * problem.eps * jnp.minimum(max_abs(x), 1)
    typical = jnp.where(is_zero, 1, jnp.minimum(jnp.abs(x), 1))
    size = jnp.maximum(jnp.abs(x), typical)
    span = problem.eps**SPAN_EXPONENT
    probe = offset_within_bounds(problem, x, span * size * irregular_vector(x))
    weights = jnp.where(problem.is_bound, 0, multipliers)
    change = problem.weighted_gradient(probe, jnp.ones_like(point.fun), weights)
    change = jnp.abs(change - point.gradient - point.combine(weights))
    change = jnp.where(jnp.isfinite(change) & (probe != x), change, 0)
    response = change / span
    peak = max_abs(jnp.maximum(jnp.abs(point.gradient), response) * size)
    extent = jnp.stack([jnp.maximum(max_abs(x), 1), jnp.abs(point.fun) + peak])
    gauge = Gauge(typical, response, peak, DIVERGENCE[x.dtype.itemsize] * extent)
    return gauge, change / jnp.where(probe != x, jnp.abs(probe - x), 1)


def update(problem: Problem, gauge: Gauge, point: Point, size: Array, step: Array, change: Array) -> Gauge:
    """Take in a step to `point`, over which ∇L changed by `change`."""
    span, length = problem.eps**SPAN_EXPONENT, max_abs(step / size)
    still_valid = jnp.where(length < span, gauge.response, 0)
    return replace(
        gauge,
        response=jnp.maximum(jnp.abs(change) / jnp.maximum(length, span), still_valid),
        peak=jnp.maximum(gauge.peak, max_abs(point.gradient * size)),
    )
