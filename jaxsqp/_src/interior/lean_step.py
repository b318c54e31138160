"""The lean iteration's start and its step: Mehrotra's predictor and corrector.

Inequalities and bounds alike are c + margin + s = 0, with a slack s > 0 and a multiplier λ > 0.
So x can start on a bound. With r the residual of that equation, or of h = 0, a step solves

    H·dx + Aᵀ·dλ = −∇L        A·dx + ds = −r        λ·ds + s·dλ = t − s·λ

The predictor has t = 0. The corrector has t = mu − ds·dλ of the predictor, and mu is as small as
the predictor's progress allows.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, power_of_eps
from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.interior.newton import GAUGE_ULPS, INERTIA_DECAY, INERTIA_GROWTH, symmetry_breaking
from jaxsqp._src.interior.start import FIRST_MU, PUSH, STEEPEST
from jaxsqp._src.kkt import solver
from jaxsqp._src.kkt.factorisation import Factorisation
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.sparse.matrix import Symmetric

# A warm start's slacks are at least this share of their scales, unless its KKT error is less.
WARM_PUSH = 1e-4
# In real time they are at least this share of that error. After a jump in the goal, slacks that
# stayed small would block the few steps that there are. This costs a converged solve an iteration.
REAL_TIME_PUSH = 0.1
# The first primal regularisation, scaled. Ten times as much throttles a fine mesh.
FIRST_SHIFT = 1e-3
# At eps to this power, δ spoils a step as much as the rounding of a pivot that is δ alone.
SAFE_REGULARISATION = 1 / 2
# The lean iteration gives up on a Hessian that needs this much.
LARGEST_SHIFT = 1e6
# In real time each constraint gives way by its residual over this, per unit of its scaled
# multiplier. Where a gust has made them conflict, that is the most that a step changes one by.
DUAL_STEP = 1e3
# A step goes at least this share of the way to where a slack or a multiplier would be zero.
NEARLY_ALL = 0.995


@record
class Iterate:
    """A point, or a step from one. An equality or an absent bound has a slack of 1, which stays."""

    x: Array
    slacks: Array
    multipliers: Array


@record
class Units:
    """The scales that the start has shown. They steer the steps, and never the verdict."""

    of_f: Array
    of_x: Array
    of_constraints: Array
    is_pair: Array  # the inequalities that can bind


@record
class Residuals:
    gradient: Array  # ∇L
    constraints: Array  # r
    rounding: Array  # of each constraint; that of g is its margin


@record
class Direction:
    step: Iterate
    mu: Array
    shift: Array  # the primal regularisation, which is inf if none was enough
    delta: Array  # the static regularisation, which the pivots need


def units(problem: Problem, point: Point, hessian: Symmetric) -> Units:
    """Most models are typed in units that suit them, so 1 stands unless gradients rule it out."""
    width = problem.upper - problem.lower
    of_x = jnp.minimum(jnp.maximum(jnp.abs(point.x), 1), width)
    slope, curvature = max_abs(point.gradient * of_x), max_abs(hessian.diagonal * of_x**2)
    at_least = jnp.minimum(STEEPEST * jnp.maximum(slope, curvature), 1)
    of_f = jnp.maximum(jnp.maximum(slope, curvature / STEEPEST), at_least)
    scales = jnp.concatenate([jnp.ones(problem.general, of_x.dtype), *[of_x] * 2 * problem.bounded])
    is_pair = ~problem.is_h & (point.constraints > -problem.far / 2) & (scales > 0)
    guess = Units(jnp.where(of_f > 0, of_f, 1), of_x, jnp.where(scales > 0, scales, 1), is_pair)
    return with_rows_at(problem, point, guess)


def with_rows_at(problem: Problem, point: Point, known: Units) -> Units:
    """With each constraint's unit brought within a factor of its steepest change at this point."""
    rates, given = problem.padded(point.jacobian.largest_in_rows(known.of_x)), known.of_constraints
    scales = jnp.where(rates > 0, jnp.clip(given, rates / STEEPEST, rates * STEEPEST), given)
    return replace(known, of_constraints=scales)


def started(problem: Problem, point: Point, known: Units, given: Iterate, error: Array) -> Iterate:
    """The first iterate. `given` has a warm start's multipliers, whose KKT error is `error`."""
    scale, is_warm = known.of_constraints, jnp.any(given.multipliers != 0)
    push = jnp.where(is_warm, jnp.clip(error, problem.eps ** (3 / 4), WARM_PUSH), PUSH)
    if problem.real_time:
        push = jnp.maximum(push, is_warm * REAL_TIME_PUSH * jnp.minimum(error, 1))
    slacks = jnp.maximum(-point.constraints, push * scale)
    least = jnp.where(is_warm, 10 * push**2 / slacks, FIRST_MU / jnp.maximum(slacks, scale))
    of_pairs = jnp.maximum(given.multipliers, least * known.of_f)
    multipliers = jnp.where(known.is_pair, of_pairs, jnp.where(problem.is_h, given.multipliers, 0))
    return Iterate(given.x, jnp.where(known.is_pair, slacks, 1), multipliers)


def constraints_at(problem: Problem, point: Point, x: Array) -> Array:
    """With the gaps to the bounds of x itself, and not of the float32 copy that f and g saw."""
    if x.dtype == problem.dtype:
        return point.constraints
    return problem.with_bounds(x, point.constraints[: problem.general])


def constraint_residuals(
    problem: Problem, known: Units, constraints: Array, slacks: Array, rounding: Array
) -> Array:
    of_pairs = constraints + jnp.where(problem.is_g, rounding, 0) + slacks
    return jnp.where(known.is_pair, of_pairs, jnp.where(problem.is_h, constraints, 0))


def mean_product(known: Units, slacks: Array, multipliers: Array) -> Array:
    count = jnp.maximum(jnp.sum(known.is_pair, dtype=slacks.dtype), 1)
    return jnp.sum(jnp.where(known.is_pair, slacks * multipliers, 0)) / count


def lengths(known: Units, at: Iterate, step: Iterate, share: Array | float) -> tuple[Array, Array]:
    """The longest steps of the slacks and of the multipliers that go this share of the way to 0."""

    def longest(values: Array, changes: Array) -> Array:
        return share / jnp.max(jnp.where(known.is_pair, -changes / values, 0), initial=0).clip(
            share
        )

    return longest(at.slacks, step.slacks), longest(at.multipliers, step.multipliers)


def _matrix(problem: Problem, point: Point, hessian: Symmetric, known: Units, at: Iterate) -> Kkt:
    """With the bounds eliminated. A variable with equal bounds has no unit, and drops out."""
    count, root = problem.general, jnp.sqrt(known.of_f)
    _, of_lower, of_upper = point.split(jnp.where(known.is_pair, at.multipliers / at.slacks, 0))
    rounding = GAUGE_ULPS * problem.eps * jnp.abs(hessian.diagonal)
    hessian = replace(hessian, diagonal=hessian.diagonal + rounding + of_lower + of_upper)
    dual_diagonal = jnp.where(known.is_pair, at.slacks / at.multipliers, 0)[:count]
    of_rows = jnp.where(known.is_pair | problem.is_h, root / known.of_constraints, 0)[:count]
    matrix = Kkt.scaled(hessian, point.jacobian, dual_diagonal, known.of_x / root, of_rows)
    return matrix.shifted((known.of_x == 0).astype(root.dtype), 0)


@record
class _Attempt:
    """If it has failed, the regularisations are the next to try."""

    factors: Any
    solution: Array
    shift: Array
    delta: Array
    found: Array


def _factorised(
    problem: Problem, matrix: Kkt, right: Array, last_shift: Array, delta: Array
) -> _Attempt:
    """The factors with the least shift of H that gives them a minimum's inertia, and a solve.

    The pivots' order is fixed, so one may be δ alone, as where two rows depend on two inputs only
    through their sum. Then the solve is wrong, and the inertia too, unless δ is much larger.
    """
    assert problem.structure is not None
    how: Factorisation = problem.structure.factorisation
    safe = power_of_eps(SAFE_REGULARISATION, delta)
    first = jnp.where(last_shift > 0, INERTIA_DECAY * last_shift, FIRST_SHIFT)

    def attempt(last: _Attempt) -> _Attempt:
        shifted = matrix.shifted(last.shift, 0)
        tried = solver.regularised(how, shifted, last.delta, problem.inequalities)
        factors, excess = how.factorise(tried)
        solution = how.solve(factors, right)
        lifts = solver.is_unstable(tried, right, solution) & (last.delta < safe)
        larger = jnp.where(last.shift == 0, first, INERTIA_GROWTH * last.shift)
        shift = jnp.where(lifts | (excess == 0), last.shift, larger)
        delta = jnp.where(lifts, safe, last.delta)
        return _Attempt(factors, solution, shift, delta, ~lifts & (excess == 0))

    blank = _Attempt(how.blank(matrix), jnp.zeros_like(right), 0 * delta, delta, jnp.bool_(False))
    end = loop(lambda last: ~last.found & (last.shift < LARGEST_SHIFT), attempt, blank)
    return replace(end, shift=jnp.where(end.found, end.shift, jnp.inf))


def direction(
    problem: Problem,
    point: Point,
    hessian: Symmetric,
    known: Units,
    at: Iterate,
    residuals: Residuals,
    last_shift: Array,
    delta: Array,
    least_mu: Array,
) -> Direction:
    assert problem.structure is not None
    how, count, is_pair = problem.structure.factorisation, problem.general, known.is_pair
    matrix, s, z = _matrix(problem, point, hessian, known, at), at.slacks, at.multipliers
    if problem.real_time:
        give = jnp.abs(residuals.constraints[:count]) / known.of_constraints[:count] / DUAL_STEP
        matrix = matrix.shifted(0, give)
    stiffness = jnp.where(is_pair, z / s, 0)

    def excess_at(target: Array) -> Array:
        return jnp.where(is_pair, target / z - s, 0) + residuals.constraints

    def right_side(target: Array, gradient: Array) -> Array:
        _, of_lower, of_upper = point.split(stiffness * (excess := excess_at(target)))
        return -matrix.scale * jnp.concatenate([gradient + of_upper - of_lower, excess[:count]])

    def expanded(target: Array, solution: Array) -> Iterate:
        dx, dz = jnp.split(matrix.scale * solution, [problem.n])
        if problem.bounded:
            of_bounds = excess_at(target)[count:] + jnp.append(-dx, dx)
            dz = jnp.append(dz, stiffness[count:] * of_bounds)
        return Iterate(dx, jnp.where(is_pair, (target - s * dz) / z - s, 0), dz)

    zeros, gradient, mean = jnp.zeros_like(s), residuals.gradient, mean_product(known, s, z)
    solved = _factorised(problem, matrix, right_side(zeros, gradient), last_shift, delta)
    predictor, shift = expanded(zeros, solved.solution), solved.shift
    gradient += symmetry_breaking(gradient, matrix.scale[: problem.n], shift)

    def towards(target: Array) -> Iterate:
        return expanded(target, how.solve(solved.factors, right_side(target, gradient)))

    if not (problem.bounded or problem.inequalities):
        step = run_if(shift > 0, lambda _: towards(zeros), predictor)
        return Direction(step, mean, shift, solved.delta)
    primal, dual = lengths(known, at, predictor, 1.0)
    reached = mean_product(known, s + primal * predictor.slacks, z + dual * predictor.multipliers)
    # A shifted step is short, and so meets no bound however far off the solution is. If that let mu
    # fall, the steps would jam on the bounds that they meet later.
    centring = jnp.where(shift > 0, 1, jnp.minimum(reached / mean, 1) ** 3)
    mu = jnp.where(mean > 0, jnp.maximum(centring * mean, least_mu), 0)
    # A predictor that is blocked early says little of the product at its far end.
    product = jnp.minimum(primal, dual) * predictor.slacks * predictor.multipliers
    return Direction(towards(mu - product), mu, shift, solved.delta)
