"""The last part of the stopping test: that the true rows, not their linearisations, hold x.

Multipliers speak only of linearised rows. Those mislead where a row touches another's surface, and
where a row has no slope, as a product at its corner. So before such a verdict stands, up to three
passes search on the rows' true values, and any real gain sets the solve going again.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate import scaling
from jaxsqp._src.active_set.iterate.state import Release, State
from jaxsqp._src.algebra.dense import indices, largest, matvec, max_abs, ratio, vecmat
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import record, run_if
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.status import RUNNING

# The passes. LOOSE lets the subproblem overstep its inequalities. CORNER leaves out the flat rows
# and holds the active ones, for their multipliers. EDGE frees the one that holds f up the most.
NONE, LOOSE, CORNER, EDGE = range(4)
# Loose rows give way by this share of their scale: about what a row may curve by over a step of a
# tenth of the size of x.
LEEWAY = 1e-2
# A linearisation is in doubt where curvature outweighs it this many times. At a regular solution
# the two are of one order.
DOUBT = 30
# A row is active at a corner if it is within eps to this power of its scale: corners are
# approached slowly, so they are met only roughly.
CORNER_EXPONENT = 1 / 4
# A flat row has stayed at zero if it is within eps to this power of what its curvature could give,
# and to the second power of its scale where the step ends, which no wrong size can inflate so much.
FLAT_EXPONENT, LANDING_EXPONENT = 2 / 5, 1 / 3
# At a minimum without multipliers, even the rounding of the rows buys a gain, which the next steps
# give back. After this many such returns the verdict stands.
MOST_RETURNS = 2
# A gain is real if it is this many times what f can gain by using up the rows' tolerance, or
# by going further where it only levels off.
REAL_GAIN = 4


@record
class Terms:
    """How a pass treats the rows. Outside a release, all is zero."""

    leeway: Array  # by how much the subproblem may overstep each row
    held: Array  # inequalities that are kept at zero
    flat: Array  # rows that are left out of the subproblem, and judged by their values alone
    least_gain: Array  # what a step must gain


def unused(like: Array) -> Release:
    return Release(jnp.int32(NONE), jnp.int32(RUNNING), jnp.full_like(like, jnp.inf), jnp.int32(0))


def put_off(state: State, verdict: Array) -> Release:
    before, fun = state.release, state.point.fun
    returns = before.returns + (fun >= before.fun).astype(jnp.int32)
    return Release(before.stage, verdict, jnp.minimum(fun, before.fun), returns)


def is_in_doubt(state: State, working: WorkingSet, multipliers: Array) -> Array:
    """Whether the working set would hold x somewhere quite else if its rows curved as they can."""
    shift = working.gather(jnp.sign(multipliers) * state.scaling.bend)
    return max_abs(vecmat(matvec(working.dual, shift), working.basis) / state.size) > DOUBT


def _are_flat(state: State, scale: Array) -> Array:
    """Too large a size makes any curved row seem flat, so a row must also be among the flattest."""
    flatness = jnp.minimum(ratio(state.scaling.bend, scale), 1 / jnp.finfo(scale.dtype).eps)
    return flatness > jnp.maximum(DOUBT, jnp.sqrt(jnp.max(flatness)))


def terms(problem: Problem, state: State, scale: Array, tol: Array) -> Terms:
    point, stage = state.point, state.release.stage

    def released(_: Terms) -> Terms:
        active = jnp.abs(point.rows) <= problem.eps**CORNER_EXPONENT * scale
        loose = (stage == LOOSE) & ~problem.is_h
        level = jnp.sum(scaling.far_out(state), dtype=scale.dtype) * scaling.negligible_change(
            state
        )
        return Terms(
            leeway=jnp.where(loose, LEEWAY * point.abs_times(state.reach), 0),
            held=jnp.where(stage == CORNER, active, state.working & (stage == EDGE)),
            flat=(stage >= CORNER) & _are_flat(state, scale),
            least_gain=REAL_GAIN * (tol * jnp.abs(point.gradient) @ state.size + level),
        )

    none = jnp.zeros(scale.size, bool)
    ordinary = Terms(jnp.zeros_like(scale), none, none, jnp.zeros_like(point.fun))
    return run_if(state.releasing, released, ordinary)


def review(problem: Problem, state: State, scale: Array, there: Point) -> tuple[Array, Array]:
    """Whether a step to `there` keeps the rows that were left out, and whether this is the last
    pass. Without flat rows there is no corner to examine."""

    def released(_: object) -> tuple[Array, Array]:
        stage, flat = state.release.stage, _are_flat(state, scale)
        allowed = problem.eps**LANDING_EXPONENT * there.abs_times(state.size)
        allowed = jnp.maximum(allowed, problem.violations(state.point.rows))
        strays = jnp.any(flat & (problem.violations(there.rows) > allowed))
        return (stage == LOOSE) | ~strays, (stage == EDGE) | ~jnp.any(flat)

    return run_if(state.releasing, released, (jnp.bool_(True), jnp.bool_(False)))


def edge(problem: Problem, members: Array, forces: Array) -> Array:
    """The members, less the inequality whose multiplier is most negative."""
    forces = jnp.where(problem.is_h, 0, forces)
    return members & ~((forces < 0) & (indices(forces.size) == largest(-forces)[1]))
