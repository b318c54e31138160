"""Measuring the problem's own scales."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, max_abs, ratio, vecmat
from jaxsqp._src.driver.state import PROBE, Scales, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import DIVERGENCE
from jaxsqp._src.sparse.matrix import Symmetric, largest_in_rows

# The response of ∇L is measured over a relative distance of at least eps to this power. Over a
# shorter one, a kink or a singularity would pass for enormous curvature and excuse any gradient.
PROBE_EXPONENT = 1 / 4
# Nor over one longer than this: a step from c = 20 to 10 says nothing of how cosh c curves at 10.
LONGEST_SECANT = 0.1
# An entry of x0 that moves no function by this many ulps says nothing of its variable's size.
ZERO_ULPS = 1e3
# Gradients give only the order of a size, so a variable is taken to be this much larger.
SPAN_SLACK = 10
# A faint gradient makes a variable seem large, though curvature may soon take over. So a reach
# above 1 is inferred only from here on.
DECISIVE_SPAN = 1e3
# A guessed size that is too large by this factor is cut by it.
OVERSIZE = 100
# Enough such cuts for units of 1e-20.
MOST_CUTS = 10
# The test follows x down to this share of its sizes and no further, since a solution may be at 0.
LEAST_SHRINKAGE = 1e-8


def unmeasured(problem: Problem, x0: Array) -> Scales:
    zeros, by_constraint = jnp.zeros_like(x0), jnp.zeros(problem.constraint_count, x0.dtype)
    return Scales(
        start=jnp.abs(x0),
        largest=zeros,
        typical=zeros,
        span=zeros,
        least_reach=zeros,
        steepest=zeros,
        heights=jnp.zeros(1 + problem.general, x0.dtype),
        response=zeros,
        response_of_f=zeros,
        bend=by_constraint[: problem.general],
        peak=zeros[0],
        first_extent=by_constraint,
    )


def offset_within_bounds(problem: Problem, x: Array, offset: Array) -> Array:
    """x + offset, with entries reversed where that leaves more room inside the bounds."""
    if not problem.bounded:
        return x + offset
    forward, backward = problem.clip(x + offset), problem.clip(x - offset)
    return jnp.where(2 * jnp.abs(forward - x) >= jnp.abs(backward - x), forward, backward)


def probe(problem: Problem, state: State) -> Array:
    offset = problem.eps**PROBE_EXPONENT * state.size * irregular_vector(state.size)
    return offset_within_bounds(problem, state.point.x, offset)


def _slopes(problem: Problem, point: Point) -> Array:
    """|∇f|. Where a fit's terms in Rᵀr cancel, what their rounding leaves is no slope, and would
    make its variable seem enormous."""
    slopes = jnp.abs(point.gradient)
    if point.residuals is None:
        return slopes
    terms = vecmat(jnp.abs(point.residuals), jnp.abs(point.residual_jacobian))
    return jnp.where(slopes > stopping.RESIDUAL_ULPS * problem.eps * terms, slopes, 0)


def resized(problem: Problem, known: Scales, point: Point) -> Scales:
    """Take in what the gradients at `point` say of the variables' sizes.

    A variable's span is the distance over which it changes some function by as much as that
    function's other terms. Its start is its size, unless no function can tell that from zero.
    """
    count, magnitude = problem.general, jnp.abs(point.x)
    total = point.abs_times(magnitude)[:count]
    others = jnp.abs(point.constraints - point.times(point.x))[:count] + total
    others -= largest_in_rows(point.jacobian, magnitude)  # or −x <= 0 would vouch for any x
    # Nor may rounding in one factor of a product pass for that constraint's height.
    rounding = ZERO_ULPS * problem.eps * (point.abs_times(known.least_reach)[:count] + known.bend)
    of_constraints = jnp.where(others > problem.eps**0.5 * total + rounding, others, 0)
    of_f = jnp.abs(point.fun) + jnp.abs(point.gradient) @ magnitude
    heights = jnp.maximum(known.heights, jnp.append(of_f, of_constraints))
    steepest = jnp.maximum(known.steepest, _slopes(problem, point))
    inverse = jnp.where(heights > 0, 1 / heights, 0)
    influence = jnp.maximum(steepest * inverse[0], largest_in_rows(point.jacobian.T, inverse[1:]))
    # A variable that has been large and shrinks as another grows, as 1/x does, has no small units.
    largest = jnp.maximum(known.largest, magnitude)
    small = jnp.minimum(SPAN_SLACK * jnp.maximum(1 / influence, largest), 1)
    is_zero = known.start <= ZERO_ULPS * problem.eps * jnp.minimum(1 / influence, 1)
    typical = jnp.where(is_zero, small, jnp.minimum(known.start, 1))
    # A constant added to f must not make its variables look large.
    strongest = jnp.max(steepest * jnp.maximum(magnitude, typical))
    influence = jnp.maximum(influence, ratio(steepest, strongest))
    large = jnp.where(influence > 0, jnp.minimum(1 / (SPAN_SLACK * influence), DIVERGENCE), 0)
    large = jnp.minimum(large, jnp.maximum(problem.upper - problem.lower, 1))
    return replace(
        known,
        largest=largest,
        span=1 / influence,
        least_reach=jnp.maximum(
            small, jnp.where(large > DECISIVE_SPAN, large, jnp.minimum(large, 1))
        ),
        steepest=steepest,
        heights=heights,
        typical=jnp.maximum(typical, jnp.minimum(known.start, large)),
    )


def at_point(
    problem: Problem, known: Scales, point: Point, hessian: Symmetric
) -> tuple[Scales, Array]:
    """The scales from one point's derivatives alone, and the response |H|·size."""
    known, magnitude = resized(problem, known, point), jnp.abs(point.x)
    # As in `cut`: a size that was only guessed is one over which f curves plausibly.
    curvature = jnp.abs(hessian.diagonal)
    height = known.heights[0] + curvature @ magnitude**2
    plausible = jnp.where(height > 0, OVERSIZE * jnp.sqrt(height / curvature), jnp.inf)
    plausible = jnp.maximum(plausible, jnp.maximum(magnitude, known.start))
    typical, least_reach = (jnp.minimum(a, plausible) for a in (known.typical, known.least_reach))
    known = replace(known, typical=typical, least_reach=least_reach)
    size = known.size(point.x)
    response = abs(hessian).times(size)
    peak = jnp.max(jnp.maximum(jnp.abs(point.gradient), response) * size)
    return replace(known, peak=peak), response


def shrinkage(x: Array, size: Array) -> Array:
    """1, unless all of x is far below its sizes, which the start has then set too high by this."""
    return jnp.clip(SPAN_SLACK * max_abs(x / size), LEAST_SHRINKAGE, 1)


def has_grown(state: State, x: Array) -> Array:
    """Sizes are only orders, so they are measured again only when some variable doubles."""
    return jnp.any(jnp.abs(x) > 2 * jnp.abs(state.point.x))


def measured(problem: Problem, state: State, there: Point, change: Array) -> Scales:
    """Take in a step or a probe to `there`, over which ∇L changed by `change`."""
    known, here, size, probes = state.scales, state.point, state.size, state.phase == PROBE
    shortest = problem.eps**PROBE_EXPONENT
    length = jnp.maximum(max_abs((there.x - here.x) / size), shortest)

    def rate(change: Array, before: Array) -> Array:
        is_local = jnp.isfinite(change) & (length <= LONGEST_SECANT)
        kept = jnp.where(probes | (length > shortest), 0, before)
        return jnp.maximum(jnp.where(is_local, jnp.abs(change) / length, 0), kept)

    response = rate(change, known.response)
    turn = replace(here, jacobian=there.jacobian - here.jacobian).abs_times(size)
    bend = turn[: problem.general] / length
    bend = jnp.where(probes, bend, jnp.maximum(known.bend, bend))
    first = state.passes == 0
    gradient = jnp.abs(jnp.where(probes, here.gradient, there.gradient))
    peak = max_abs(jnp.where(first, jnp.maximum(gradient, response), gradient) * size)
    return replace(
        known,
        response=response,
        response_of_f=rate(there.gradient - here.gradient, known.response_of_f),
        bend=jnp.where(jnp.isfinite(bend), bend, known.bend),
        peak=jnp.where(first, peak, jnp.maximum(known.peak, peak)),
    )


def cut(problem: Problem, state: State, change: Array) -> tuple[Scales, Array]:
    """After a probe, the scales and whether to probe again. A size that was only guessed is cut
    until f curves plausibly over it: gradients cannot size a variable at its own minimum."""
    known, point, size = state.scales, state.point, state.size
    height = known.heights[0]
    guessed = size > SPAN_SLACK * jnp.maximum(jnp.abs(point.x), known.start)
    rise = jnp.abs(change) * size / problem.eps**PROBE_EXPONENT
    rise = jnp.where(guessed & ~jnp.isnan(change) & (problem.lower < problem.upper), rise, 0)
    # The worst offenders alone, since they also disturb the gradients of the others.
    worst, of_f_alone = jnp.max(rise), ~state.restoring & jnp.all(state.multipliers == 0)
    again = (worst > OVERSIZE**2 * height) & (height > 0) & of_f_alone & (state.count < MOST_CUTS)
    oversized = again & (rise >= jnp.maximum(worst / SPAN_SLACK, OVERSIZE**2 * height))
    steepest = jnp.where(oversized, SPAN_SLACK * OVERSIZE * height / size, known.steepest)
    first = state.passes == 0
    return replace(
        known,
        steepest=steepest,
        first_extent=jnp.where(first, point.extent(state.reach), known.first_extent),
    ), again


def has_run_away(problem: Problem, state: State) -> Array:
    point = state.point
    return stopping.has_run_away(point.x, point.fun, state.scales.x_scale, problem.far)


def far_out(state: State) -> Array:
    return stopping.far_out(state.point.x, state.scales.x_scale)


def negligible_change(state: State) -> Array:
    return stopping.negligible_change(state.point.x, state.scales.x_scale, state.scales.peak)
