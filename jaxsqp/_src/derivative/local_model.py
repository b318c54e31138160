"""The problem to second order around one point, which is all that a derivative may depend on."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite, max_abs
from jaxsqp._src.control import record
from jaxsqp._src.driver.state import Report
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import NOISE_ULPS
from jaxsqp._src.model.structure import agrees
from jaxsqp._src.sparse.matrix import Symmetric, as_matrix


@record
class Anchor:
    """The point at which the KKT equations are differentiated."""

    x: Array
    multipliers: Array
    gaps: Array  # of the inequalities, if the derivative is smoothed; else zeros
    included: Array  # the constraints that are among those equations
    found: Array


@record
class LocalModel:
    point: Point  # whose Jacobian is a `Matrix`
    hessian: Symmetric  # of the Lagrangian
    checksum: Array | None  # a product that a sparse Hessian's entries must reproduce

    @property
    def is_finite(self) -> Array:
        point, hessian = self.point, self.hessian
        values = point.fun, point.constraints, point.gradient
        return all_finite(*values, point.jacobian.entries, hessian.diagonal, hessian.lower.entries)

    def lagrangian_gradient(self, offset: Array, multipliers: Array) -> Array:
        return self.point.gradient + self.hessian.times(offset) + self.point.combine(multipliers)

    def constraints(self, offset: Array) -> Array:
        return self.point.constraints + self.point.times(offset)


def finite_on_bounds(hessian: Array, on_bound: Array) -> Array:
    """Infinite curvature, as of x**1.5 at 0, is harmless in a variable that a bound holds."""
    hessian = jnp.where(jnp.isfinite(hessian), hessian, hessian.T)
    return jnp.where((on_bound[:, None] | on_bound[None, :]) & ~jnp.isfinite(hessian), 0, hessian)


def at(oracle: Oracle, x: Array, multipliers: Array) -> LocalModel:
    problem, point = oracle.problem, oracle.linearise(x)
    found = oracle.lagrangian_hessian(x, jnp.ones((), x.dtype), multipliers)
    on_bound = (point.x == problem.lower) | (point.x == problem.upper)
    point = replace(point, jacobian=as_matrix(point.jacobian))
    if problem.structure is None:
        return LocalModel(point, Symmetric.of_dense(finite_on_bounds(found, on_bound)), None)
    hessian, checksum = found
    diagonal = jnp.where(on_bound & ~jnp.isfinite(hessian.diagonal), 0, hessian.diagonal)
    return LocalModel(point, replace(hessian, diagonal=diagonal), checksum)


def kinds(problem: Problem, model: LocalModel, report: Report) -> tuple[Array, Array]:
    """Which constraints are inequalities that can bind, and which must hold exactly.

    Neither is true of an identity, such as sin² + cos² − 1, whose slope is only rounding. Of a
    variable's two equal bounds, the one that it presses on holds exactly.
    """
    point, pinned = model.point, problem.lower == problem.upper
    general, lower, upper = point.split(report.multipliers)
    extent = point.extent(jnp.maximum(jnp.abs(point.x), 1))[: problem.general]
    is_identity = (extent < NOISE_ULPS * problem.eps * point.terms) & (general == 0)

    def by_constraint(*parts: Array) -> Array:
        return jnp.concatenate(parts)[: problem.constraint_count]

    # A compliance is the square of a gap over mu, and must stay finite.
    farthest = min(problem.far / 2, float(jnp.finfo(point.x.dtype).max) ** 0.25)
    can_bind = by_constraint(~is_identity, ~pinned, ~pinned) & (point.constraints > -farthest)
    of_h = (problem.is_h & report.active)[: problem.general]
    is_equality = by_constraint(of_h, pinned & (lower >= upper), pinned & (lower < upper))
    return can_bind & ~problem.is_h, is_equality


def is_sound(problem: Problem, model: LocalModel, report: Report) -> Array:
    """Whether the sparse patterns have missed no entry."""
    if model.checksum is None:
        return jnp.bool_(True)
    point, rows = model.point, jnp.logical_or(*kinds(problem, model, report))[: problem.general]
    jacobian, checksum = point.jacobian.only_rows(rows), jnp.where(rows, point.checksum, 0)
    largest = jnp.maximum(max_abs(point.gradient), max_abs(jacobian.entries))
    sound = agrees(jacobian, checksum, point.x, 0 * largest, problem.eps)
    return sound & agrees(model.hessian, model.checksum, point.x, largest, problem.eps)
