"""Measuring the problem's own scales."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.active_set.iterate.state import DECISIVE_SPAN, Scaling, State
from jaxsqp._src.algebra.dense import diagonal_matrix, irregular_vector, matvec, max_abs, ratio
from jaxsqp._src.control import loop, run_if
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem, far
from jaxsqp._src.model.stopping import DIVERGENCE, NOISE_ULPS

# The response of ∇L is measured over a relative distance of at least eps to this power. Over a
# shorter one, a kink or a singularity would pass for enormous curvature and excuse any gradient.
SPAN_EXPONENT = 1 / 4
# An entry of x0 that moves no function by this many ulps says nothing of its variable's size.
ZERO_ULPS = 1e3
# Slopes give only the order of a size, so a variable is taken to be this much larger.
SPAN_SLACK = 10
# A guessed size that is too large by this factor is cut by it, up to this many times.
OVERSIZE, CUTS = 100, 10
# Sizes are only orders, so they are measured again only when some variable grows by this factor.
GROWTH = 2
# Where the start shows no curvature, the first step is at most this many times the size of x.
FIRST_STEP = 10.0


def offset_within_bounds(problem: Problem, x: Array, offset: Array) -> Array:
    """x + offset, with entries reversed where that leaves more room inside the bounds."""
    forward, backward = problem.clip(x + offset), problem.clip(x - offset)
    return jnp.where(2 * jnp.abs(forward - x) >= jnp.abs(backward - x), forward, backward)


def _resized(problem: Problem, known: Scaling, point: Point) -> Scaling:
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
    rounding = matvec(jnp.abs(point.jacobian), known.span) + known.bend[:count]
    rounding *= ZERO_ULPS * problem.eps
    of_rows = jnp.where(others > problem.eps**0.5 * total + rounding, others, 0)
    of_f = jnp.abs(point.fun) + jnp.abs(point.gradient) @ jnp.abs(point.x)
    heights = jnp.maximum(known.heights, jnp.concatenate([of_f[None], of_rows]))
    steepest = jnp.maximum(known.steepest, jnp.abs(point.gradient))
    slopes = jnp.concatenate([steepest[None], jnp.abs(point.jacobian)])
    influence = jnp.max(slopes * jnp.where(heights > 0, 1 / heights, 0)[:, None], axis=0)
    small = jnp.minimum(SPAN_SLACK / influence, 1)
    # A variable that has been large and shrinks as another grows, as 1/x does, has no small units.
    largest = jnp.maximum(known.largest, jnp.abs(point.x))
    small = jnp.maximum(small, jnp.minimum(SPAN_SLACK * largest, 1))
    is_zero = known.start <= ZERO_ULPS * problem.eps * jnp.minimum(1 / influence, 1)
    typical = jnp.where(is_zero, small, jnp.minimum(known.start, 1))
    # A constant added to f must not make its variables look large.
    strongest = jnp.max(steepest * jnp.maximum(jnp.abs(point.x), typical))
    influence = jnp.maximum(influence, ratio(steepest, strongest))
    large = jnp.where(influence > 0, jnp.minimum(1 / (SPAN_SLACK * influence), DIVERGENCE), 0)
    span = jnp.maximum(small, large)
    typical = jnp.maximum(typical, jnp.minimum(known.start, large))
    return replace(
        known, largest=largest, span=span, steepest=steepest, heights=heights, typical=typical
    )


def widened(state: State, doubted: Array) -> Array:
    """Heights at which no row keeps these variables, or their partners, smaller than f would."""
    known = state.scaling
    span = jnp.minimum(ratio(known.peak, known.steepest), DIVERGENCE)
    span = jnp.where(doubted & (known.steepest > 0) & (span > DECISIVE_SPAN * state.reach), span, 0)
    heights = jnp.pad(matvec(jnp.abs(state.point.jacobian), span), (1, 0))
    return jnp.where(known.heights > 0, jnp.maximum(known.heights, heights), 0)


def unmeasured(problem: Problem, point: Point) -> Scaling:
    magnitude, zero = jnp.abs(point.x), jnp.zeros_like(point.fun)
    by_variable, count = jnp.zeros_like(magnitude), problem.functions.row_count
    return Scaling(
        start=magnitude,
        largest=magnitude,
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


def has_run_away(state: State) -> Array:
    point = state.point
    return stopping.has_run_away(point.x, point.fun, state.scaling.x_scale, far(point.fun))


def far_out(state: State) -> Array:
    return stopping.far_out(state.point.x, state.scaling.x_scale)


def negligible_change(state: State) -> Array:
    return stopping.negligible_change(state.point.x, state.scaling.x_scale, state.scaling.peak)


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

    def attempt(carry: tuple[Array, Scaling, Array]) -> tuple[Array, Scaling, Array]:
        left, known = carry[0], _resized(problem, carry[1], point)
        here = replace(state, scaling=known)
        nearby, height = _nearby(problem, here), known.heights[0]
        there = run_if(
            jnp.any(nearby != point.x),
            lambda _: problem.weighted_gradient(nearby, jnp.ones_like(point.fun), weights),
            point.gradient,
        )
        change = jnp.abs(there - point.gradient - point.combine(weights))
        change = jnp.where(nearby != point.x, change, 0)
        guessed = here.size > SPAN_SLACK * jnp.maximum(jnp.abs(point.x), known.start)
        rise = jnp.where(guessed & ~jnp.isnan(change), change * here.size / span, 0)
        # The worst offenders alone, since they also disturb the slopes of the others.
        oversized = (rise > OVERSIZE**2 * height) & (rise >= jnp.max(rise) / SPAN_SLACK)
        oversized &= (left > 1) & (height > 0) & jnp.all(weights == 0)
        steepest = jnp.where(oversized, SPAN_SLACK * OVERSIZE * height / here.size, known.steepest)
        return jnp.where(jnp.any(oversized), left - 1, 0), replace(known, steepest=steepest), change

    _, known, change = loop(lambda c: c[0] > 0, attempt, (jnp.int32(CUTS), state.scaling, point.x))
    return replace(state, scaling=known), jnp.where(jnp.isfinite(change), change, 0)


def _probe(problem: Problem, state: State) -> tuple[Scaling, Array, Array]:
    state, change = _gradient_change(problem, state)
    point, known, size, span = state.point, state.scaling, state.size, problem.eps**SPAN_EXPONENT
    nearby = _nearby(problem, state)
    slope = max_abs(point.gradient * size)
    first = (state.iterations == 0) & (state.progress.retries == 0)
    peak = jnp.where(first, jnp.maximum(slope, max_abs(change * size) / span), known.peak)
    guess = _diagonal_basis(ratio(change, jnp.abs(nearby - point.x)), slope, size, state.reach)
    basis = jnp.where(jnp.any(state.curvature.basis != 0), state.curvature.basis, guess)

    count = problem.functions.row_count
    rows, terms = problem.functions.terms(nearby, problem.parameters)
    remainder = jnp.abs(rows - (point.rows + point.times(nearby - point.x))[:count])
    bend = jnp.where(jnp.isfinite(remainder), 2 * remainder / span**2, known.bend[:count])
    noise = jnp.where(jnp.isfinite(terms), NOISE_ULPS * problem.eps * terms, 0)
    bend, noise = (jnp.pad(by_row, (0, problem.row_count - count)) for by_row in (bend, noise))
    extent = point.extent(state.near_reach)
    noise = jnp.where(extent <= noise, noise, 0)
    row_scale = jnp.where(first, extent, known.row_scale)
    known = replace(known, response=change / span, bend=bend, noise=noise, peak=peak)
    feasible = state.feasible | problem.satisfies_g(point.rows, noise)
    return replace(known, row_scale=row_scale, due=jnp.bool_(False)), basis, feasible


def probe_if_due(problem: Problem, state: State) -> State:
    """Measure the functions near x. If there is no Hessian model yet, make one."""
    before = state.scaling, state.curvature.basis, state.feasible
    known, basis, feasible = run_if(state.scaling.due, lambda _: _probe(problem, state), before)
    curvature = replace(state.curvature, basis=basis)
    return replace(state, scaling=known, curvature=curvature, feasible=feasible)


def after_step(problem: Problem, state: State, point: Point, change: Array) -> Scaling:
    """Take in a step to `point`, over which ∇L changed by `change`."""
    known, size = state.scaling, state.size
    span, length = problem.eps**SPAN_EXPONENT, max_abs((point.x - state.point.x) / size)
    still_valid = jnp.where(length < span, known.response, 0)
    peak = jnp.maximum(known.peak, max_abs(point.gradient * size))
    grown = jnp.any(jnp.abs(point.x) > GROWTH * jnp.abs(state.point.x))
    turn = matvec(jnp.abs(point.jacobian - state.point.jacobian), size)
    turn = jnp.pad(turn, (0, point.rows.size - turn.size))
    return replace(
        run_if(grown, lambda k: _resized(problem, k, point), known),
        bend=jnp.maximum(known.bend, turn / jnp.maximum(length, span)),
        response=jnp.maximum(jnp.abs(change) / jnp.maximum(length, span), still_valid),
        peak=peak,
    )
