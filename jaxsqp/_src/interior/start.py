"""The first iterate: moved inside its bounds, scaled, and given multipliers."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite, irregular_vector, max_abs
from jaxsqp._src.control import choose
from jaxsqp._src.interior import barrier, search
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.state import (
    ESTIMATE,
    FILTER_SIZE,
    OPTIMISE,
    START,
    Filter,
    Iterate,
    Progress,
    Regularisation,
    Restoration,
    Scaling,
    State,
)
from jaxsqp._src.interior.view import View
from jaxsqp._src.model.method import WarmStart, unstarted
from jaxsqp._src.model.sparse_kkt import power_of_eps

# A cold start keeps this share of each variable's unit from its bounds, and mu starts at this.
PUSH, FIRST_MU = 1e-2, 0.1
# A warm start keeps eps to this power, and mu starts at this share of its KKT error.
WARM_EXPONENT, WARM_SHARE = 5 / 8, 1e-3
# f and the rows are scaled down until no slope exceeds the first figure, and up to the second.
STEEPEST, FLATTEST = 100.0, 1e-2
# Variables have a unit of 1, unless their bounds are closer or their sizes this far below it.
TINY_START = 1e-2
# Beyond this many units, a bound starts with a smaller multiplier.
DISTANT = 100.0
# The floor under the pivots starts at eps to this power, from where it may rise or sink.
FIRST_FLOOR = 3 / 4


def fresh_progress(like: Array) -> Progress:
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(none, none, jnp.full_like(like, jnp.inf), none, ~no, no, none)


def inside(view: View, x: Array, unit: Array, share: Array | float) -> Array:
    """x, at least this share of its size from each bound."""
    if not view.problem.bounded:
        return x
    lower, upper = view.bounds
    room = share * jnp.minimum(jnp.maximum(jnp.abs(view.bounds), unit), upper - lower)
    room = jnp.where(view.binding, room, 0)
    return jnp.clip(x, lower + room[0], upper - room[1])


def placed(view: View, iterate: Iterate, x: Array) -> Iterate:
    least = jnp.finfo(x.dtype).eps * jnp.abs(x) + jnp.finfo(x.dtype).tiny ** 0.25
    return replace(iterate, x=x, gaps=jnp.where(view.binding, jnp.maximum(view.gaps(x), least), 1))


def initial_state(view: View, x0: Array, warm: WarmStart | None) -> State:
    problem, m, zero = view.problem, view.inequalities, jnp.zeros((), view.dtype)
    x0 = view.clip(x0)
    fun, rows = view.call(problem.values, x0)
    # On a bound, a value that is not finite may be mended by leaving it.
    may_start = all_finite(x0) & (all_finite(fun, rows) | jnp.any(view.gaps(x0) == 0))
    best, status = unstarted(problem, x0, fun, rows, may_start)
    best = replace(
        best, shortfall=jnp.where(all_finite(fun, rows), max_abs(best.violations), jnp.inf)
    )

    widest = max_abs(x0)
    unit = jnp.where(widest > 0, jnp.minimum(widest / TINY_START, 1), 1)
    unit = jnp.where(view.free, jnp.minimum(unit, view.bounds[1] - view.bounds[0]), 1)
    multipliers = jnp.zeros_like(rows) if warm is None else warm.multipliers.astype(view.dtype)
    multipliers = jnp.where(all_finite(multipliers), multipliers, 0)
    share = jnp.where(jnp.any(multipliers != 0), problem.eps**WARM_EXPONENT, zero + PUSH)
    of_bounds = multipliers[view.count :].reshape(view.binding.shape)
    of_bounds = jnp.where(view.binding, jnp.maximum(of_bounds, 0), 0)
    iterate = Iterate(x0, jnp.ones(m, view.dtype), multipliers[: view.count], of_bounds, of_bounds)
    iterate = placed(view, iterate, inside(view, x0, unit, share))
    ones = jnp.ones(view.count, view.dtype)
    return State(
        iterate=iterate,
        anchor=x0,
        phase=jnp.int32(START),
        scaling=Scaling(
            zero + 1, ones, unit, jnp.abs(x0), zero, zero, jnp.maximum(widest, 1), ones
        ),
        mu=zero + FIRST_MU,
        filter=Filter(jnp.full((FILTER_SIZE, 2), jnp.inf, view.dtype), jnp.int32(0), zero + 1),
        regularisation=Regularisation(zero, power_of_eps(FIRST_FLOOR, zero), zero),
        progress=fresh_progress(zero),
        restoration=Restoration(zero, zero + 1, zero, jnp.bool_(False)),
        feasible=problem.satisfies_g(rows),
        step_size=zero,
        best=best,
        vouched=jnp.bool_(False),
        iterations=jnp.int32(0),
        status=status,
    )


def _scales(view: View, state: State, local: Local) -> Scaling:
    """The factors that make slopes moderate. At a stationary start, curvature stands in."""
    point = local.point
    unit = jnp.minimum(state.scaling.unit, jnp.maximum(jnp.abs(point.x), local.span) / TINY_START)
    response = abs(local.hessian).times(local.size) * local.size
    peak = jnp.maximum(jnp.abs(point.gradient) @ local.size, max_abs(response))

    def factor(steepest: Array, extent: Array) -> Array:
        raised = jnp.where(extent > 0, jnp.maximum(FLATTEST / extent, 1), 1)
        return jnp.minimum(STEEPEST / steepest, raised)

    slopes, values = point.jacobian.largest_in_rows(unit), jnp.abs(view.softened(point.rows))
    change = jnp.abs(point.gradient) @ unit + abs(local.hessian).times(unit) @ unit
    return replace(
        state.scaling,
        unit=unit,
        of_f=factor(max_abs(point.gradient * unit), change),
        of_rows=factor(slopes, jnp.where(slopes > 0, slopes + values, 0)),
        peak=peak,
        row_scale=local.row_scale + values,
    )


def _cold(view: View, state: State, local: Local) -> State:
    known, iterate, m = state.scaling, state.iterate, view.inequalities
    of_g, values = known.of_rows[:m], view.softened(local.point.rows)[:m]
    slacks = jnp.maximum(-values - local.margin[:m], PUSH / of_g)
    duals = view.padded(1 / jnp.maximum(1 / of_g, slacks / DISTANT) / known.of_f)
    of_bounds = 1 / jnp.maximum(known.unit, iterate.gaps / DISTANT) / known.of_f
    iterate = Iterate(iterate.x, slacks, duals, iterate.gaps, jnp.where(view.binding, of_bounds, 0))
    mu = FIRST_MU / known.of_f
    return replace(state, iterate=iterate, mu=mu)


def _warm(view: View, state: State, local: Local) -> State:
    """Take mu from how far the point now is from a solution, and centre each pair for that mu."""
    known, iterate, m = state.scaling, state.iterate, view.inequalities
    slacks = jnp.maximum(-view.softened(local.point.rows)[:m] - local.margin[:m], 0)
    state = replace(state, iterate=replace(iterate, slacks=slacks))
    error = barrier.residuals(view, state, local).kkt_error
    mu = jnp.clip(WARM_SHARE * error, view.problem.eps ** (3 / 4), FIRST_MU) / known.of_f

    def centred(gaps: Array, duals: Array, unit: Array) -> tuple[Array, Array]:
        balanced = unit * jnp.sqrt(mu * known.of_f)
        gaps = jnp.maximum(gaps, jnp.minimum(mu / jnp.maximum(duals, 0), balanced))
        return gaps, jnp.maximum(duals, mu / gaps)

    slacks, of_g = centred(slacks, iterate.duals[:m], 1 / known.of_rows[:m])
    gaps, of_bounds = centred(iterate.gaps, iterate.bound_duals, known.unit)
    x = iterate.x + view.on_x(jnp.where(view.binding, gaps - iterate.gaps, 0))
    duals = jnp.concatenate([of_g, iterate.duals[m:]])
    iterate = Iterate(x, slacks, duals, gaps, jnp.where(view.binding, of_bounds, 0))
    return replace(state, iterate=placed(view, iterate, x), mu=mu)


def measure(view: View, state: State, local: Local) -> State:
    """Finish the first iterate, now that the derivatives are known."""
    iterate = state.iterate
    is_warm = jnp.any(iterate.duals != 0) | jnp.any(iterate.bound_duals != 0)
    state = replace(state, scaling=_scales(view, state, local))
    state = choose(is_warm, _warm(view, state, local), _cold(view, state, local))
    residual = local.residual(view, local.point.rows, state.iterate.slacks)
    reference = jnp.maximum(search.violation(state, local, residual), 1)
    return replace(
        state,
        phase=jnp.where(is_warm, state.phase, ESTIMATE),
        filter=replace(state.filter, reference=reference),
    )


def with_estimate(view: View, state: State, solution: Array) -> State:
    """Take the least-squares multipliers of the equalities, unless they are implausibly large."""
    iterate, known = state.iterate, state.scaling
    change = jnp.where(view.is_g, 0, solution[iterate.x.size :])
    plausible = max_abs(change * known.of_f / known.of_rows) <= 10 * STEEPEST
    iterate = replace(iterate, duals=iterate.duals + jnp.where(plausible, change, 0))
    return replace(state, iterate=iterate, phase=jnp.int32(OPTIMISE))


def nudged(view: View, state: State, share: Array | float) -> Array:
    """x, moved by this share of its size, in a direction without any symmetry."""
    iterate = state.iterate
    room = jnp.min(jnp.where(view.binding, iterate.gaps / 2, jnp.inf), axis=0, initial=jnp.inf)
    distance = jnp.where(view.free, jnp.minimum(share * state.size, room), 0)
    return iterate.x + distance * irregular_vector(iterate.x)
