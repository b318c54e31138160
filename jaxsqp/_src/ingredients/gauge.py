"""Measuring the problem's own scales."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.control import loop, run_if
from jaxsqp._src.ingredients.state import Gauge, State
from jaxsqp._src.linalg import diagonal_matrix, irregular_vector, matvec, max_abs, ratio
from jaxsqp._src.problem import Point, Problem, far

# The response of ∇L is measured over a relative distance of at least eps to this power. Over a
# shorter one, a kink or a singularity would pass for enormous curvature and excuse any gradient.
SPAN_EXPONENT = 1 / 4
# An entry of x0 that moves no function by this many ulps says nothing of its variable's size.
ZERO_ULPS = 1e3
# Slopes give only the order of a size, so a variable is taken to be this much larger.
SPAN_SLACK = 10
# A guessed size that is too large by this factor is cut by it, up to this many times.
OVERSIZE, CUTS = 100, 10
# A row whose value and slope are within this many ulps of its terms is rounding: an identity.
NOISE_ULPS = 32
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


def _resized(problem: Problem, gauge: Gauge, point: Point) -> Gauge:
    """Take in what the slopes at `point` say of the variables' sizes.

    A variable's span is the distance over which it changes some function by as much as that
    function's other terms. Its start is its size, unless no function can tell that from zero.
    """
    count = problem.functions.row_count
    parts = point.jacobian * point.x[None, :]
    total = jnp.sum(jnp.abs(parts), axis=1)
    others = jnp.abs(point.rows[:count] - jnp.sum(parts, axis=1)) + total
    others -= jnp.max(jnp.abs(parts), axis=1)  # or a row such as −x would vouch for any x
    # Nor may rounding in one factor of a product pass for that row's size.
    rounding = ZERO_ULPS * problem.eps * matvec(jnp.abs(point.jacobian), gauge.span)
    of_rows = jnp.where(others > problem.eps**0.5 * total + rounding, others, 0)
    of_f = jnp.abs(point.fun) + jnp.abs(point.gradient) @ jnp.abs(point.x)
    heights = jnp.maximum(gauge.heights, jnp.concatenate([of_f[None], of_rows]))
    steepest = jnp.maximum(gauge.steepest, jnp.abs(point.gradient))
    slopes = jnp.concatenate([steepest[None], jnp.abs(point.jacobian)])
    influence = jnp.max(slopes * jnp.where(heights > 0, 1 / heights, 0)[:, None], axis=0)
    small = jnp.minimum(SPAN_SLACK / influence, 1)
    is_zero = gauge.start <= ZERO_ULPS * problem.eps * jnp.minimum(1 / influence, 1)
    typical = jnp.where(is_zero, small, jnp.minimum(gauge.start, 1))
    # A constant added to f must not make its variables look large.
    strongest = jnp.max(steepest * jnp.maximum(jnp.abs(point.x), typical))
    influence = jnp.maximum(influence, ratio(steepest, strongest))
    large = jnp.where(influence > 0, jnp.minimum(1 / (SPAN_SLACK * influence), DIVERGENCE), 0)
    span = jnp.maximum(small, large)
    typical = jnp.maximum(typical, jnp.minimum(gauge.start, large))
    return replace(gauge, span=span, steepest=steepest, heights=heights, typical=typical)


def widened(state: State, doubted: Array) -> Gauge:
    """Let these variables span as much as f alone would have them."""
    gauge = state.gauge
    span = jnp.minimum(ratio(gauge.peak, SPAN_SLACK * gauge.steepest), DIVERGENCE)
    doubted &= gauge.steepest > 0
    return replace(gauge, span=jnp.where(doubted, jnp.maximum(span, gauge.span), gauge.span))


def unmeasured(problem: Problem, point: Point) -> Gauge:
    magnitude, zero = jnp.abs(point.x), jnp.zeros_like(point.fun)
    by_variable, count = jnp.zeros_like(magnitude), problem.functions.row_count
    gauge = Gauge(
        start=magnitude,
        span=by_variable,
        steepest=by_variable,
        heights=jnp.zeros(1 + count, zero.dtype),
        response=by_variable,
        bend=jnp.zeros_like(point.rows),
        noise=jnp.zeros_like(point.rows),
        peak=zero,
        typical=by_variable,
        x_scale=jnp.maximum(jnp.max(magnitude), 1),
        row_scale=point.rows,
        row_terms=point.extent(magnitude),
        due=jnp.bool_(True),
    )
    gauge = _resized(problem, gauge, point)
    return replace(
        gauge, row_scale=point.extent(jnp.maximum(magnitude, jnp.minimum(gauge.span, 1)))
    )


def has_run_away(state: State) -> Array:
    """Whether x has diverged, or f has fallen so far that arithmetic on it is about to overflow."""
    point = state.point
    return (max_abs(point.x) > DIVERGENCE * state.gauge.x_scale) | (point.fun < -far(point.fun))


def is_lost_in_rounding(state: State) -> Array:
    """Whether x has grown so much that the rows' margins may be as large as the start."""
    return ZERO_ULPS * max_abs(state.point.x) > DIVERGENCE * state.gauge.x_scale


def far_out(state: State) -> Array:
    """Which variables have travelled very far."""
    return jnp.abs(state.point.x) > FAR_OUT * state.gauge.x_scale


def negligible_change(state: State) -> Array:
    """Once x has travelled very far, a change of f that is nothing on any scale; until then, 0.

    It lets a solve end where f only levels off, as 1/x does, with no minimum to converge to.
    """
    return jnp.where(jnp.any(far_out(state)), LEVEL * jnp.minimum(state.gauge.peak, 1), 0)


def _diagonal_basis(diagonal: Array, slope: Array, size: Array, reach: Array) -> Array:
    """J for a diagonal Hessian model, on the scale of f and of each variable."""
    floor = slope / FIRST_STEP + jnp.finfo(size.dtype).eps ** 0.5 * max_abs(diagonal * size**2)
    floor = jnp.where(floor > 0, floor, 1) / reach**2
    return diagonal_matrix(lax.rsqrt(jnp.maximum(diagonal, floor)))


def _nearby(problem: Problem, state: State) -> Array:
    offset = problem.eps**SPAN_EXPONENT * state.size * irregular_vector(state.size)
    return offset_within_bounds(problem, state.point.x, offset)


def _gradient_change(problem: Problem, state: State) -> tuple[State, Array]:
    """How much ∇L changes on the way to `_nearby`. A size that was only guessed is cut until f
    curves plausibly over it: slopes cannot size a variable that sits at its own minimum."""
    point, span = state.point, problem.eps**SPAN_EXPONENT
    weights = jnp.where(problem.is_bound | state.restoration.active, 0, state.multipliers)

    def attempt(carry: tuple[Array, Gauge, Array]) -> tuple[Array, Gauge, Array]:
        left, gauge, _ = carry
        here = replace(state, gauge=gauge)
        nearby, height = _nearby(problem, here), gauge.heights[0]
        there = run_if(
            jnp.any(nearby != point.x),
            lambda _: problem.weighted_gradient(nearby, jnp.ones_like(point.fun), weights),
            point.gradient,
        )
        change = jnp.abs(there - point.gradient - point.combine(weights))
        change = jnp.where(nearby != point.x, change, 0)
        guessed = (here.size > SPAN_SLACK * jnp.maximum(jnp.abs(point.x), gauge.start)) & (
            height > 0
        )
        rise = jnp.where(guessed & ~jnp.isnan(change), change * here.size / span, 0)
        # The worst offenders alone, since they also disturb the slopes of the others.
        oversized = (rise > OVERSIZE**2 * height) & (rise >= jnp.max(rise) / SPAN_SLACK)
        oversized &= (left > 1) & jnp.all(weights == 0)
        steepest = jnp.where(oversized, SPAN_SLACK * OVERSIZE * height / here.size, gauge.steepest)
        gauge = run_if(
            jnp.any(oversized),
            lambda g: _resized(problem, replace(g, steepest=steepest), point),
            gauge,
        )
        return jnp.where(jnp.any(oversized), left - 1, 0), gauge, change

    _, gauge, change = loop(lambda c: c[0] > 0, attempt, (jnp.int32(CUTS), state.gauge, point.x))
    return replace(state, gauge=gauge), jnp.where(jnp.isfinite(change), change, 0)


def probe(problem: Problem, state: State) -> State:
    """Measure the functions near x. If there is no Hessian model yet, make one."""
    state, change = _gradient_change(problem, state)
    point, gauge, size, span = state.point, state.gauge, state.size, problem.eps**SPAN_EXPONENT
    nearby = _nearby(problem, state)
    slope = max_abs(point.gradient * size)
    first = (state.iterations == 0) & (state.progress.retries == 0)
    peak = jnp.where(first, jnp.maximum(slope, max_abs(change * size) / span), gauge.peak)
    guess = _diagonal_basis(ratio(change, jnp.abs(nearby - point.x)), slope, size, state.reach)
    basis = jnp.where(jnp.any(state.curvature.basis != 0), state.curvature.basis, guess)

    count = problem.functions.row_count
    rows, terms = problem.functions.terms(nearby, problem.parameters)
    remainder = jnp.abs(rows - (point.rows + point.times(nearby - point.x))[:count])
    bend = jnp.where(jnp.isfinite(remainder), 2 * remainder / span**2, gauge.bend[:count])
    noise = jnp.where(jnp.isfinite(terms), NOISE_ULPS * problem.eps * terms, 0)
    bend, noise = (jnp.pad(by_row, (0, problem.row_count - count)) for by_row in (bend, noise))
    noise = jnp.where(point.extent(state.near_reach) <= noise, noise, 0)
    return replace(
        state,
        feasible=state.feasible | problem.satisfies_g(point.rows, noise),
        gauge=replace(
            gauge,
            response=change / span,
            bend=bend,
            noise=noise,
            peak=peak,
            due=jnp.bool_(False),
        ),
        curvature=replace(state.curvature, basis=basis),
    )


def after_step(problem: Problem, state: State, point: Point, change: Array) -> Gauge:
    """Take in a step to `point`, over which ∇L changed by `change`."""
    gauge, size = state.gauge, state.size
    span, length = problem.eps**SPAN_EXPONENT, max_abs((point.x - state.point.x) / size)
    still_valid = jnp.where(length < span, gauge.response, 0)
    peak = jnp.maximum(gauge.peak, max_abs(point.gradient * size))
    turn = matvec(jnp.abs(point.jacobian - state.point.jacobian), size)
    turn = jnp.pad(turn, (0, point.rows.size - turn.size))
    return replace(
        _resized(problem, gauge, point),
        bend=jnp.maximum(gauge.bend, turn / jnp.maximum(length, span)),
        response=jnp.maximum(jnp.abs(change) / jnp.maximum(length, span), still_valid),
        peak=peak,
    )
