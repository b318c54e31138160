"""Checking a status that first derivatives cannot vouch for, by solving again from nearby.

They are blind to a saddle, and mislead where a constraint qualification fails: where one
constraint is tangent to another, or has no gradient, as a product at its corner. They also cannot
tell a dead end from a lack of feasible points. In all these cases the status is pending while the
method starts again from either side of the incumbent. It stands unless that finds a better point.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, max_abs, pick
from jaxsqp._src.driver import scaling
from jaxsqp._src.driver.state import Check, Local, Report, State
from jaxsqp._src.driver.transitions import Event
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.stopping import DIVERGENCE

# How far the attempts start from the incumbent, over each variable's span. Tangent constraints
# hold to tolerance for some way from where they touch, which in float32 takes the longer distance
# to clear. The shorter one is for when that lands in the next such trap.
DISTANCES = (0.01, -0.01, 0.1, -0.1)
# An attempt has come back if it is within this share of that distance.
RETURNED = 1e-2
# It may take this many steps more than its share of the solve's, which bounds what a check costs.
SPARE_STEPS = 30
# A gain is real if it is this many times what the tolerance explains.
REAL_GAIN = 4
# Kantorovich's condition must hold with this much to spare, since curvatures are only estimates.
DEGENERACY_SLACK = 10
# No residual counts as less than eps to this power, so that rounding and margins hide no tangent.
RESIDUAL_EXPONENT = 3 / 4


def degeneracy_probe(problem: Problem, state: State, local: Local) -> Array:
    """A shift of each constraint: the geometric mean of its curvature and its residual."""
    bend = problem.padded(state.scales.bend)
    residual, extent = jnp.abs(local.point.constraints), local.scale + bend
    residual = jnp.minimum(
        residual + problem.eps**RESIDUAL_EXPONENT * extent, problem.limits.tol * extent
    )
    return jnp.sqrt(bend) * jnp.sqrt(residual)


def is_degenerate(local: Local, response: Array) -> Array:
    """Given how far x moves under `degeneracy_probe`. If that is about its size, the active
    gradients may be dependent at some point that the tolerance cannot tell from x."""
    return DEGENERACY_SLACK * max_abs(response / local.size) > 1


def none(x: Array) -> Check:
    unbeaten, zero = jnp.full_like(x[0], jnp.inf), jnp.int32(0)
    pending, no = jnp.int32(Event.STEP), jnp.bool_(False)
    return Check(pending, zero, zero, jnp.ones_like(x), unbeaten, unbeaten, no)


def defends_f(state: State) -> Array:
    """Whether it takes a lower f to beat the incumbent, and not less violation."""
    return (state.best.shortfall == 0) | (state.check.pending == int(Event.SOLVED))


def least_gain(problem: Problem, state: State, local: Local, current: Report) -> Array:
    """What the tolerances cannot explain. At a minimum without multipliers, they explain much."""
    tol, peak = problem.limits.tol, jnp.minimum(state.scales.peak, 1)
    explained = tol * (jnp.abs(state.point.gradient) @ local.size + peak)
    explained += problem.eps * jnp.abs(current.fun)
    explained += jnp.abs(current.multipliers) @ (local.violations + local.margin)
    explained += jnp.sum(scaling.far_out(state), dtype=tol.dtype) * scaling.negligible_change(state)
    return REAL_GAIN * explained


def finds_better(state: State, current: Report, least_gain: Array, converged: Array) -> Array:
    """Whether the current point refutes the pending status. It must beat every earlier check too,
    or a gain that the next steps give back could be found for ever."""
    known = state.check
    mends = converged & (known.pending != int(Event.SOLVED))
    lower = current.fun < jnp.where(mends, state.best.fun + least_gain, known.fun - least_gain)
    lower &= (current.shortfall == 0) | converged
    nearer = (current.shortfall < known.shortfall / 2) | mends
    keeps_g = current.keeps_g | ~state.best.keeps_g | converged
    return state.checking & keeps_g & jnp.where(defends_f(state), lower, nearer)


def _offset(state: State, attempt: Array) -> Array:
    distance = pick(jnp.asarray(DISTANCES, state.point.x.dtype), attempt)
    return distance * state.check.scale * irregular_vector(state.point.x)


def is_spent(state: State) -> Array:
    """Whether the current attempt has nothing more to show."""
    distance = max_abs((state.point.x - state.best.x) / _offset(state, state.check.attempts - 1))
    returned = (distance < RETURNED) & (state.check.pending == int(Event.SOLVED))
    return (returned & (state.check.steps > 0)) | (
        state.check.steps > SPARE_STEPS + state.iterations // len(DISTANCES)
    )


def has_attempts_left(state: State) -> Array:
    return state.check.attempts < len(DISTANCES)


def upheld(state: State, least_gain: Array) -> Array:
    """The event once no attempt has refuted it. A solve that an earlier check had led to a lower
    f, and that has climbed back, has not converged."""
    known = state.check
    climbed = (known.pending == int(Event.SOLVED)) & (state.best.fun > known.fun + least_gain)
    return jnp.where(climbed, int(Event.EXHAUSTED), known.pending)


def noting(state: State, pending: Array, unopposed: Array) -> Check:
    """As a check begins or ends. A variable whose gradient nothing opposes may be far larger than
    was thought, so it is moved far enough to matter to f."""
    known, scales, best = state.check, state.scales, state.best
    fun = jnp.where((best.shortfall == 0) | (pending == int(Event.SOLVED)), best.fun, jnp.inf)
    span = jnp.maximum(scales.span, jnp.where(unopposed, scales.peak / scales.steepest, 0))
    return replace(
        known,
        pending=pending,
        attempts=jnp.int32(0),
        scale=jnp.where(span < DIVERGENCE * scales.size(best.x), span, scales.size(best.x)),
        fun=jnp.minimum(known.fun, fun),
        shortfall=jnp.minimum(known.shortfall, best.shortfall),
    )


def next_start(problem: Problem, state: State) -> Array:
    offset = _offset(state, state.check.attempts)
    return scaling.offset_within_bounds(problem, state.best.x, offset)
