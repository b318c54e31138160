"""The KKT matrix at a solution, known only by products with the Hessian.

Conjugate gradients solve it on the null space of the active constraints (Gould, Hribar and Nocedal,
2001). The result counts only if each equation then holds, and is otherwise NaN.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import loop, record, repeat
from jaxsqp._src.derivative.local_model import Anchor
from jaxsqp._src.driver.state import Report
from jaxsqp._src.kkt import solver
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point

# Conjugate gradients stop at a relative residual of eps to this power.
GOAL_EXPONENT = 3 / 4
# Refinement stops once each equation holds to eps to this power of its own terms.
REFINED_EXPONENT = 5 / 8
# Either has failed above eps to this power.
LIMIT_EXPONENT = 1 / 2
# Conjugate gradients may take this many products, or (n + 1)² if that is fewer.
MOST_PRODUCTS = 5000
# Refinement starts them up to this many times.
MOST_SOLVES = 4
# This many products with random signs give the length of each row of H to within a factor of 2.
PROBES = 6
# Rows whose lengths are within this factor of their geometric mean are scaled alike. Else the
# estimates' noise would spread the eigenvalues, whose clusters make conjugate gradients fast.
SAME_LENGTH = 4.0
# Each sweep of the scaling halves the logarithm of the imbalance. This many undo 1e-30.
MOST_SWEEPS = 8


@record
class IterativeSystem:
    oracle: Oracle
    point: Point
    multipliers: Array
    active: Array
    scale: Array  # of each variable, or 0 if a bound holds it
    normals: Array  # of the active general constraints, in those scales
    inverse: Array  # their pseudo-inverse, transposed

    def curved(self, step: Array) -> Array:
        """H · step."""
        return self.oracle.hessian_product(self.point.x, self.multipliers, step)

    def times(self, change: Array) -> Array:
        """The KKT matrix times (dx, dλ), where only the active constraints count."""
        step, duals = jnp.split(change, [self.scale.size])
        upper = self.curved(step) + self.point.combine(jnp.where(self.active, duals, 0))
        return jnp.concatenate([upper, jnp.where(self.active, self.point.times(step), 0)])

    def projected(self, vector: Array) -> Array:
        """Onto the null space, in scaled variables. A second pass takes out the rounding."""
        for _ in range(2):
            vector -= (self.normals @ vector) @ self.inverse
        return vector


def _row_lengths(system: IterativeSystem, by_column: Array) -> Array:
    """Those of H·diag(by_column). With random signs z, the mean of (M·z)² is each row's square."""

    def add_probe(k: Array, total: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), k)
        signs = jax.random.rademacher(key, by_column.shape, by_column.dtype)
        return jnp.hypot(total, system.curved(signs * by_column))

    return repeat(PROBES, add_probe, jnp.zeros_like(by_column)) / PROBES**0.5


def _equilibrated(system: IterativeSystem, free: Array) -> Array:
    """A scale under which the rows of H have about one length, by Ruiz's method. A variable
    without curvature gets the scale of the others."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, count, _ = carry
        lengths = scale * _row_lengths(system, scale)
        counted = free & (lengths > 0) & jnp.isfinite(lengths)
        logs = jnp.log(jnp.where(counted, lengths, 1))
        mean = jnp.sum(logs) / jnp.maximum(jnp.sum(counted, dtype=logs.dtype), 1)
        apart = counted & (jnp.abs(logs - mean) > jnp.log(SAME_LENGTH))
        return scale * jnp.exp(-jnp.where(apart, logs, mean) / 2), count + 1, jnp.any(apart)

    first = free.astype(system.point.x.dtype), jnp.int32(0), jnp.bool_(True)
    return loop(lambda carry: carry[2] & (carry[1] < MOST_SWEEPS), sweep, first)[0]


def factorise(oracle: Oracle, report: Report, converged: Array) -> tuple[Anchor, IterativeSystem]:
    x, multipliers, active = report.x, report.multipliers, report.active
    problem, point = oracle.problem, oracle.linearise(x)
    if problem.bounded:  # a pinned variable follows its bounds even with no multiplier on them
        _, lower, upper = point.split(active)
        lower |= (problem.lower == problem.upper) & ~upper
        active = jnp.concatenate([active[: problem.general], lower, upper & ~lower])
    general, lower, upper = point.split(active)
    point = Point(x, point.fun, multipliers, x, point.jacobian)
    system = IterativeSystem(oracle, point, multipliers, active, x, x, x)
    scale = _equilibrated(system, ~(lower | upper))
    normals = jnp.where(general[:, None], point.jacobian * scale[None, :], 0)
    lengths = jnp.max(jnp.abs(normals), axis=1, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, 1)
    inverse = jnp.linalg.pinv(normals / lengths, rtol=problem.eps ** (2 / 3)).T / lengths
    anchor = Anchor(x, multipliers, jnp.zeros_like(multipliers), active, converged)
    return anchor, replace(system, scale=scale, normals=normals, inverse=inverse)


@record
class _Iterate:
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    count: Array


def _conjugate_gradients(system: IterativeSystem, right: Array, goal: Array) -> Array:
    scale, limit = system.scale, min(MOST_PRODUCTS, (right.size + 1) ** 2)

    def iterate(last: _Iterate) -> _Iterate:
        product = system.projected(_on_free(system, system.curved(scale * last.direction)))
        length = last.square / (last.direction @ product)
        residual = last.residual - length * product
        square = residual @ residual
        direction = residual + square / last.square * last.direction
        return _Iterate(
            last.solution + length * last.direction, residual, direction, square, last.count + 1
        )

    first = _Iterate(jnp.zeros_like(right), right, right, right @ right, jnp.int32(0))
    return loop(
        lambda last: (last.square > goal**2) & (last.count < limit), iterate, first
    ).solution


def _on_free(system: IterativeSystem, gradient: Array) -> Array:
    """In scaled variables. Infinite curvature is harmless in a variable that a bound holds."""
    return jnp.where(system.scale > 0, system.scale * gradient, 0)


def _approximate(system: IterativeSystem, right: Array) -> Array:
    point, eps, scale = system.point, system.oracle.problem.eps, system.scale
    primal, dual = jnp.split(right, [scale.size])
    (general, at_lower, at_upper), (of_general, of_lower, of_upper) = map(
        point.split, (system.active, dual)
    )
    known = jnp.where(at_lower, -of_lower, jnp.where(at_upper, of_upper, 0))
    step = known + scale * (
        jnp.where(general, of_general - point.jacobian @ known, 0) @ system.inverse
    )
    whole = _on_free(system, primal - system.curved(step))
    size = jnp.where(jnp.any(whole != 0), max_abs(whole), 1)  # or the squares could underflow
    whole, length = whole / size, jnp.linalg.norm
    reduced = system.projected(whole)
    goal = jnp.maximum(eps**GOAL_EXPONENT * length(reduced), eps * length(whole))
    step += size * scale * system.projected(_conjugate_gradients(system, reduced, goal))
    left = primal - system.curved(step)
    duals = system.inverse @ _on_free(system, left)
    left -= duals @ point.jacobian
    # Beside terms that the constraints take up, no more than their rounding can be asked for.
    allowed = eps**LIMIT_EXPONENT * length(reduced) + eps**GOAL_EXPONENT * length(whole)
    converged = (length(_on_free(system, left) / size) <= allowed) | jnp.all(whole == 0)
    of_bounds = jnp.where(at_lower, -left, 0), jnp.where(at_upper, left, 0)
    return jnp.where(converged, jnp.concatenate([step, duals, *of_bounds])[: right.size], jnp.nan)


def solve(_: Oracle, system: IterativeSystem, right: Array) -> Array:
    """(dx, dλ) with H·dx + Aᵀdλ = primal and A·dx = dual, each pair stacked. It is symmetric."""
    point, eps, n = system.point, system.oracle.problem.eps, system.scale.size

    def error_of(solution: Array, residual: Array) -> Array:
        """The componentwise backward error, with |H||dx| estimated."""
        step, duals = jnp.split(jnp.abs(solution), [n])
        terms = jnp.abs(right[:n]) + point.abs_combine(duals) + _row_lengths(system, step)
        terms = _on_free(system, terms)
        terms += eps**GOAL_EXPONENT * max_abs(terms)
        of_x = ratio(_on_free(system, jnp.abs(residual[:n])), terms)
        spread = system.scale * max_abs(jnp.where(system.scale > 0, step / system.scale, 0))
        terms = point.abs_times(step + eps**GOAL_EXPONENT * spread) + jnp.abs(right[n:])
        of_constraints = jnp.where(system.active, ratio(jnp.abs(residual[n:]), terms), 0)
        return jnp.maximum(jnp.max(of_x), jnp.max(of_constraints)) / eps**REFINED_EXPONENT

    slack = eps ** (LIMIT_EXPONENT - REFINED_EXPONENT)
    found = solver.refine(
        system.times, lambda r: _approximate(system, r), right, error_of, slack, MOST_SOLVES
    )
    return jnp.where(found.is_accurate, found.solution, jnp.nan)
