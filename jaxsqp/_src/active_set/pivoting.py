"""The quadratic subproblem, solved by pivoting the working set (dual active set).

Each pass solves the equality-constrained subproblem of the current members. A member whose
multiplier turns negative is dropped; otherwise the most violated constraint enters. The dual
objective never falls, so any working set is a valid start.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.dense import (
    all_finite,
    indices,
    largest,
    matvec,
    max_abs,
    pick,
    put,
    ratio,
    vecmat,
)
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.model.problem import Point

# Rounding in A·d, in ulps of the constraint's scale times the step.
STEP_ULPS = 8
# A cold solve takes about two pivots per member. Many more means that rounding has made it cycle.
PIVOTS_PER_VARIABLE = 10


@record
class Constraints:
    """What the subproblem must know of each, beyond its gradient."""

    values: Array
    equality: Array
    scale: Array  # |A|·size: how far the constraint moves when x moves by its own size
    margin: Array  # the part of the constraint's value that is only a safety margin
    tolerance: Array  # a conflict between constraints up to this size counts as none


@record
class Pivoting:
    working: WorkingSet
    multipliers: Array  # by slot; those of inequalities are never negative
    coordinates: Array  # p
    step: Array  # d = Jᵀp
    excused: Array  # constraints that were examined and hold well enough
    tight: Array  # constraints that oppose each other and leave no interior
    consistent: Array
    finished: Array
    pivots: Array


@record
class _Entrant:
    index: Array
    sign: Array  # −1 for an equality that is violated from below
    violated: Array


def solve(working: WorkingSet, point: Point, given: Constraints, size: Array) -> Pivoting:
    """Minimise ∇f·d + ½dᵀHd subject to values + Ad ≤ 0 (= 0 for equalities)."""
    zeros, no, values = jnp.zeros_like(point.x), jnp.bool_(False), given.values
    nothing = jnp.zeros(values.size, bool)
    start = Pivoting(working, zeros, zeros, zeros, nothing, nothing, no, no, jnp.int32(0))
    limit = PIVOTS_PER_VARIABLE * point.x.size + 2 * values.size
    at_zero = jnp.abs(values) <= given.tolerance + 2 * given.margin

    def visit(state: Pivoting) -> Pivoting:
        working = state.working
        coordinates, target = working.solve(working.gradient, working.gather(values))
        step = vecmat(coordinates, working.basis)
        residual = values + point.times(step)
        noise = given.margin / 4 + STEP_ULPS * jnp.finfo(step.dtype).eps * given.scale * max_abs(
            step / size
        )
        excess = jnp.where(given.equality, jnp.abs(residual), residual) - noise
        # A constraint that is at zero now and stays there is examined last, in case it is tight.
        grazing = ~given.equality & (residual > -noise) & at_zero
        scores = jnp.where(excess > 0, ratio(excess, given.scale), jnp.where(grazing, 0, -1))
        score, index = largest(jnp.where(state.excused | working.includes, -1, scores))
        wrong_sign = jnp.any((target < 0) & ~working.gather(given.equality))
        optimal = ~wrong_sign & (score < 0)
        sign = jnp.where(pick(given.equality & (residual < 0), index), -1, jnp.ones_like(score))
        entrant = _Entrant(index, sign, violated=score > 0)
        state = replace(state, coordinates=coordinates, step=step, pivots=state.pivots + 1)
        state = run_if(
            ~optimal, lambda s: _pivot(s, point, given, target, wrong_sign, entrant), state
        )
        return replace(
            state,
            multipliers=jnp.where(optimal, target, state.multipliers),
            consistent=optimal,
            finished=state.finished | optimal,
        )

    end = loop(lambda state: ~state.finished & (state.pivots < limit), visit, start)
    return replace(end, consistent=end.consistent & all_finite(end.step))


def _pivot(
    state: Pivoting,
    point: Point,
    given: Constraints,
    target: Array,
    wrong_sign: Array,
    entrant: _Entrant,
) -> Pivoting:
    """Move the multipliers towards `target`. Drop a member on the way, or add one after."""
    working, index, sign, values = state.working, entrant.index, entrant.sign, given.values
    normal = point.normal(index)
    whitened = run_if(~wrong_sign, lambda a: matvec(working.basis, a), normal)
    dependent = ~wrong_sign & ~working_set.is_independent(working, whitened)

    # A dependent constraint is this combination of the members, and enters only in place of one.
    scales = working.gather(given.scale), pick(given.scale, index)
    shares = run_if(dependent, lambda w: sign * working_set.shares(working, w, *scales), whitened)
    start = jnp.where(wrong_sign, state.multipliers, target)
    fall = jnp.where(wrong_sign, start - target, shares)
    blocks = jnp.where(wrong_sign, target < 0, shares > 0) & ~working.gather(given.equality)
    negative_length, slot = largest(jnp.where(blocks, -start / fall, -jnp.inf))
    blocked = negative_length > -jnp.inf

    # From the data and not the step, whose rounding could make repeated constraints cycle.
    terms = shares * working.gather(values)
    conflict = sign * pick(values, index) - jnp.sum(terms)
    rounding = working_set.dependence_threshold(terms) * jnp.sum(jnp.abs(terms))
    holds = conflict <= rounding + pick(given.margin, index) / 4
    margins = pick(given.margin, index) + jnp.abs(shares) @ working.gather(given.margin)
    touches = conflict <= rounding + margins + pick(given.tolerance, index)
    opposed = dependent & ~holds & ~blocked
    is_entrant = indices(values.size) == index
    partners = working.scatter(shares != 0)

    exchanges = entrant.violated & dependent & ~holds & blocked
    drops, adds = wrong_sign | exchanges, exchanges | (entrant.violated & ~wrong_sign & ~dependent)
    length = jnp.where(drops, -negative_length, 0)
    multipliers = start - length * fall
    multipliers = jnp.where(
        working.gather(given.equality), multipliers, jnp.maximum(multipliers, 0)
    )
    multipliers = jnp.where(
        drops, put(multipliers, slot, pick(multipliers, working.count - 1)), multipliers
    )
    working = run_if(drops, lambda w: working_set.drop(w, slot), working)
    multipliers = jnp.where(adds, put(multipliers, working.count, sign * length), multipliers)
    whitened = run_if(exchanges, lambda _: matvec(working.basis, normal), whitened)
    working = run_if(adds, lambda w: working_set.add(w, index, whitened), working)
    return replace(
        state,
        working=working,
        multipliers=jnp.where(working.occupied, multipliers, 0),
        excused=(state.excused & ~drops) | (is_entrant & ~drops & ~adds),
        tight=state.tight | (opposed & touches & (is_entrant | partners)),
        finished=entrant.violated & opposed & ~touches,
    )
