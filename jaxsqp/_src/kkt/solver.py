"""Solving with a KKT matrix: regularisation, refinement and the verdict on accuracy.

A pivot can be tiny, since their order is fixed. So δ is added to the diagonals of H and C before
they are factorised, and refinement mends the rest. When it cannot, δ rises. Right sides and
solutions are in the problem's own unknowns, and δ is in scaled ones.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, power_of_eps, ratio
from jaxsqp._src.control import choose, loop, record
from jaxsqp._src.kkt.factorisation import Factorisation
from jaxsqp._src.kkt.matrix import Kkt

# δ starts at eps to this power.
FIRST_REGULARISATION = 3 / 4
# Fine meshes need δ as small as eps to this power.
LEAST_REGULARISATION = 7 / 8
# Networks can need as much as eps to this power.
MOST_REGULARISATION = 3 / 8
# It grows by this factor after a factorisation that failed.
REGULARISATION_GROWTH = 100.0

# A Newton step is refined to a relative residual of eps to this power.
STEP_GOAL = 9 / 16
# It is still of use at eps to this power.
STEP_LIMIT = 1 / 3
# It may take this many solves. Taking over half of them shows that δ is too small.
STEP_SOLVES = 5
# Its size counts only up to this many times the right side's, or a huge one would excuse itself.
STEP_GROWTH = 1e6

# A derivative is refined until each equation holds to eps to this power of its own terms.
DERIVATIVE_GOAL = 13 / 16
# If refinement stalls, it may miss that goal by this factor.
DERIVATIVE_SLACK = 64
# It may take this many solves.
DERIVATIVE_SOLVES = 50
# Its size counts up to 1/eps to this power times the right side's. Beams need that much.
DERIVATIVE_GROWTH = 9 / 16
# An equation whose terms all but vanish is judged beside eps to this power of the largest.
LEAST_TERMS = 3 / 8
# What the functions give is known to this many ulps of their precision. The right sides of
# dependent equations can disagree by as much.
DATA_ULPS = 4

Error = Callable[[Array, Array], Array]  # of a solution, given its residual


@record
class Refined:
    solution: Array
    is_accurate: Array
    solves: Array


@record
class _Refinement:
    solution: Array
    residual: Array
    error: Array
    improved: Array
    count: Array


def refine(
    times: Callable[[Array], Array],
    approximate: Callable[[Array], Array],
    right: Array,
    error_of: Error,
    slack: Array | float,
    most: Array | int,
) -> Refined:
    """Iterative refinement, until the error is 1 or stops falling. Up to `slack` it is accurate."""

    def improve(last: _Refinement) -> _Refinement:
        solution = last.solution + approximate(last.residual)
        residual = right - times(solution)
        error = error_of(solution, residual)
        # A componentwise error stays level until the residual is below the smallest terms.
        shrinks = (last.error > slack) & (max_abs(residual) < max_abs(last.residual))
        improved = (error < last.error) | shrinks
        kept = choose(improved, (solution, error), (last.solution, last.error))
        return _Refinement(kept[0], residual, kept[1], improved, last.count + 1)

    unknown = jnp.full_like(right[0], jnp.inf)
    first = _Refinement(jnp.zeros_like(right), right, unknown, jnp.bool_(True), jnp.int32(0))
    end = loop(lambda r: (r.error > 1) & r.improved & (r.count < most), improve, first)
    return Refined(end.solution, end.error <= slack, end.count)


def least_regularisation(eps: float, like: Array) -> Array:
    """For data that are known to eps. Along a direction that nothing determines, their rounding
    moves the solution by eps / δ, which must leave it half of their digits."""
    return jnp.maximum(power_of_eps(LEAST_REGULARISATION, like), eps**1.5)


def can_rise(delta: Array) -> Array:
    return delta < power_of_eps(MOST_REGULARISATION, delta)


def raised(delta: Array) -> Array:
    return jnp.minimum(REGULARISATION_GROWTH * delta, power_of_eps(MOST_REGULARISATION, delta))


def for_next_matrix(delta: Array, solves: Array) -> Array:
    """δ for a similar matrix, after a step that took this many solves. It sinks if it can."""
    factor = REGULARISATION_GROWTH**0.5
    delta = jnp.where(2 * solves > STEP_SOLVES, factor * delta, delta)
    delta = jnp.where(solves == 1, delta / factor, delta)
    return jnp.clip(delta, power_of_eps(LEAST_REGULARISATION, delta), power_of_eps(1 / 2, delta))


def regularised(how: Factorisation, matrix: Kkt, delta: Array, inequalities: int = 0) -> Kkt:
    """The first `inequalities` rows are known to have a C of their own."""
    return matrix.shifted(delta, jnp.maximum(delta, how.least_dual(matrix, inequalities)))


def is_unstable(factorised: Kkt, right: Array, solution: Array) -> Array:
    """Whether a solve, in scaled unknowns, misses the very matrix that was factorised."""
    error = max_abs(right - factorised.times(solution))
    return error > power_of_eps(STEP_LIMIT, right) * (max_abs(right) + max_abs(solution))


def _solve(
    how: Factorisation,
    matrix: Kkt,
    factors: Any,
    right: Array,
    error_of: Error,
    slack: Array | float,
    most: Array | int,
) -> Refined:
    found = refine(matrix.times, lambda r: how.solve(factors, r), right, error_of, slack, most)
    return Refined(found.solution * matrix.scale, found.is_accurate, found.solves)


def for_step(
    how: Factorisation, matrix: Kkt, factors: Any, right: Array, wanted: Array | bool = True
) -> Refined:
    """A Newton step, which the next one corrects, and so needs only a small residual in norm."""
    right = right * matrix.scale
    size, goal = max_abs(right), power_of_eps(STEP_GOAL, right)

    def error_of(solution: Array, residual: Array) -> Array:
        terms = size + jnp.minimum(max_abs(solution), STEP_GROWTH * size)
        return jnp.where(size == 0, 0, max_abs(residual) / terms) / goal

    slack, most = power_of_eps(STEP_LIMIT, right) / goal, jnp.where(wanted, STEP_SOLVES, 0)
    return _solve(how, matrix, factors, right, error_of, slack, most.astype(jnp.int32))


def for_derivative(
    how: Factorisation, matrix: Kkt, factors: Any, right: Array, eps: float
) -> Refined:
    """A solution that is accurate in every component: |b − Kx| <= goal · (|K||x| + |b|), after
    Oettli and Prager. b is known to `eps`, and the factors may be those of a nearby matrix."""
    right, magnitudes = right * matrix.scale, abs(matrix)
    size, goal = max_abs(right), power_of_eps(DERIVATIVE_GOAL, right)

    def error_of(solution: Array, residual: Array) -> Array:
        counted = jnp.minimum(jnp.abs(solution), size / power_of_eps(DERIVATIVE_GROWTH, right))
        terms = magnitudes.times(counted) + jnp.abs(right)
        terms += power_of_eps(LEAST_TERMS, right) * max_abs(counted)
        rounding = DATA_ULPS * eps * jnp.minimum(size, eps**0.5 * terms)
        return jnp.max(ratio(jnp.abs(residual), goal * terms + rounding))

    return _solve(how, matrix, factors, right, error_of, DERIVATIVE_SLACK, DERIVATIVE_SOLVES)
