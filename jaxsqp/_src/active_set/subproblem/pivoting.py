"""The quadratic subproblem, solved by pivoting the working set (dual active set).

Each pass solves the equality-constrained subproblem of the current members. A member whose
multiplier turns negative is dropped; otherwise the most violated row enters. The dual objective
never falls, so any working set is a valid start.
"""

from dataclasses import replace

import jax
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

# Rounding in A·d, in ulps of the row's scale times the step.
STEP_ULPS = 8
# A cold solve takes about two pivots per member. Many more means that rounding has made it cycle.
PIVOTS_PER_VARIABLE = 10
SPARE_PIVOTS = 50


@record
class Rows:
    """What the subproblem must know of each row, beyond its value and gradient."""

    equality: Array
    scale: Array  # |A|·size: how far the row moves when x moves by its own size
    margin: Array  # the part of the row's value that is only a safety margin
    tolerance: Array  # a conflict between rows up to this size counts as none
    concession: Array  # a conflict up to this size is left for a later iteration


@record
class Pivoting:
    working: WorkingSet
    multipliers: Array  # by slot; those of inequalities are never negative
    coordinates: Array  # p
    step: Array  # d = Jᵀp
    excused: Array  # rows that were examined and hold well enough
    tight: Array  # rows that oppose each other and leave no interior
    consistent: Array
    finished: Array
    pivots: Array


@record
class _Entrant:
    row: Array
    sign: Array  # −1 for an equality that is violated from below
    violated: Array


@jax.jit
def solve(
    working: WorkingSet, point: Point, rows: Rows, size: Array, values: Array, pull: Array
) -> Pivoting:
    """Minimise pull·∇f·d + ½dᵀHd subject to values + Ad ≤ 0 (= 0 for equalities)."""
    zeros, no = jnp.zeros_like(point.x), jnp.bool_(False)
    nothing = jnp.zeros(values.size, bool)
    start = Pivoting(working, zeros, zeros, zeros, nothing, nothing, no, no, jnp.int32(0))
    limit = PIVOTS_PER_VARIABLE * point.x.size + values.size + SPARE_PIVOTS
    at_zero = jnp.abs(values) <= rows.tolerance + 2 * rows.margin

    def visit(state: Pivoting) -> Pivoting:
        working = state.working
        coordinates, target = working.solve(pull * working.gradient, working.gather(values))
        step = vecmat(coordinates, working.basis)
        residual = values + point.times(step)
        noise = rows.margin / 4 + STEP_ULPS * jnp.finfo(step.dtype).eps * rows.scale * max_abs(
            step / size
        )
        excess = jnp.where(rows.equality, jnp.abs(residual), residual) - noise
        # A row that is at zero now and stays there is examined last, in case it is tight.
        grazing = ~rows.equality & (residual > -noise) & at_zero
        scores = jnp.where(excess > 0, ratio(excess, rows.scale), jnp.where(grazing, 0, -1))
        score, row = largest(jnp.where(state.excused | working.includes, -1, scores))
        wrong_sign = jnp.any((target < 0) & ~working.gather(rows.equality))
        optimal = ~wrong_sign & (score < 0)
        sign = jnp.where(pick(rows.equality & (residual < 0), row), -1, jnp.ones_like(score))
        entrant = _Entrant(row, sign, violated=score > 0)
        state = replace(state, coordinates=coordinates, step=step, pivots=state.pivots + 1)
        state = run_if(
            ~optimal, lambda s: _pivot(s, point, rows, values, target, wrong_sign, entrant), state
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
    rows: Rows,
    values: Array,
    target: Array,
    wrong_sign: Array,
    entrant: _Entrant,
) -> Pivoting:
    """Move the multipliers towards `target`, dropping a member on the way or adding a row after."""
    working, row, sign = state.working, entrant.row, entrant.sign
    normal = point.normal(row)
    whitened = run_if(~wrong_sign, lambda a: matvec(working.basis, a), normal)
    dependent = ~wrong_sign & ~working_set.is_independent(working, whitened)

    # A dependent row is this combination of the members, and can only enter in exchange for one.
    scales = working.gather(rows.scale), pick(rows.scale, row)
    shares = run_if(dependent, lambda w: sign * working_set.shares(working, w, *scales), whitened)
    start = jnp.where(wrong_sign, state.multipliers, target)
    fall = jnp.where(wrong_sign, start - target, shares)
    blocks = jnp.where(wrong_sign, target < 0, shares > 0) & ~working.gather(rows.equality)
    negative_length, slot = largest(jnp.where(blocks, -start / fall, -jnp.inf))
    blocked = negative_length > -jnp.inf

    # Taken from the data rather than from the step, whose rounding could make repeated rows cycle.
    terms = shares * working.gather(values)
    conflict = sign * pick(values, row) - jnp.sum(terms)
    rounding = working_set.dependence_threshold(terms) * jnp.sum(jnp.abs(terms))
    holds = conflict <= rounding + pick(rows.margin, row) / 4
    margins = pick(rows.margin, row) + jnp.abs(shares) @ working.gather(rows.margin)
    touches = conflict <= rounding + margins + pick(rows.tolerance, row)
    opposed = dependent & ~holds & ~blocked
    conceded = opposed & (touches | (conflict <= pick(rows.concession, row)))
    is_row = indices(values.size) == row
    partners = working.scatter(shares != 0)

    exchanges = entrant.violated & dependent & ~holds & blocked
    drops, adds = wrong_sign | exchanges, exchanges | (entrant.violated & ~wrong_sign & ~dependent)
    length = jnp.where(drops, -negative_length, 0)
    multipliers = start - length * fall
    multipliers = jnp.where(working.gather(rows.equality), multipliers, jnp.maximum(multipliers, 0))
    multipliers = jnp.where(
        drops, put(multipliers, slot, pick(multipliers, working.count - 1)), multipliers
    )
    working = run_if(drops, lambda w: working_set.drop(w, slot), working)
    multipliers = jnp.where(adds, put(multipliers, working.count, sign * length), multipliers)
    whitened = run_if(exchanges, lambda _: matvec(working.basis, normal), whitened)
    working = run_if(adds, lambda w: working_set.add(w, row, whitened), working)
    return replace(
        state,
        working=working,
        multipliers=jnp.where(working.occupied, multipliers, 0),
        excused=(state.excused & ~drops) | (is_row & ~drops & ~adds),
        tight=state.tight | (opposed & touches & (is_row | partners)),
        finished=entrant.violated & opposed & ~conceded,
    )
