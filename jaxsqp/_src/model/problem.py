"""What a method may know of a problem, and of its functions at one point.

Constraints are numbered: g, then h, then (if there are bounds) lower − x and x − upper. Those of g
and h are the general ones. Bounds have values and multipliers like them, but no stored gradients.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import indices, pick, positions
from jaxsqp._src.control import record, static
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.sparse.matrix import as_matrix


@record
class Values:
    fun: Array
    constraints: Array
    residuals: Any = None  # if the method is fitting them


@record
class Point:
    """Values and first derivatives at x. A has a row for each constraint's gradient."""

    x: Array
    fun: Array
    constraints: Array
    gradient: Array
    jacobian: Any  # of the general constraints: an array, or a sparse `Matrix`
    terms: Any = None  # the magnitudes that each general constraint adds up
    checksum: Any = None  # a product that a sparse Jacobian's entries must reproduce
    residuals: Any = None  # if the method is fitting them
    residual_jacobian: Any = None

    @property
    def _bounded(self) -> bool:
        return self.constraints.size > self.jacobian.shape[0]

    def times(self, step: Array) -> Array:
        """A · step."""
        general = as_matrix(self.jacobian).times(step)
        return jnp.concatenate([general, -step, step]) if self._bounded else general

    def abs_times(self, size: Array) -> Array:
        """|A| · size."""
        general = abs(as_matrix(self.jacobian)).times(size)
        return jnp.concatenate([general, size, size]) if self._bounded else general

    def extent(self, size: Array) -> Array:
        """The magnitude of each constraint within `size` of x."""
        return self.abs_times(size) + jnp.abs(self.constraints)

    def combine(self, weights: Array) -> Array:
        """Aᵀ · weights."""
        general, lower, upper = self.split(weights)
        return as_matrix(self.jacobian).combine(general) + upper - lower

    def abs_combine(self, weights: Array) -> Array:
        """|A|ᵀ · weights."""
        general, lower, upper = self.split(weights)
        return abs(as_matrix(self.jacobian)).combine(general) + upper + lower

    def split(self, per_constraint: Array) -> tuple[Array, Array, Array]:
        """The entries for g and h, for lower bounds and for upper bounds (zeros if none)."""
        count, n = self.jacobian.shape
        if not self._bounded:
            zeros = jnp.zeros(n, per_constraint.dtype)
            return per_constraint, zeros, zeros
        general, lower, upper = jnp.split(per_constraint, [count, count + n])
        return general, lower, upper

    def normal(self, constraint: Array) -> Array:
        """The gradient of one constraint."""
        count, n = self.jacobian.shape
        if not self._bounded:
            return pick(self.jacobian, constraint)
        lower, dtype = indices(n) + count, self.x.dtype
        bound = (lower + n == constraint).astype(dtype) - (lower == constraint).astype(dtype)
        if not count:
            return bound
        return jnp.where(constraint < count, pick(self.jacobian, constraint), bound)


@record
class Limits:
    tol: Array
    floor_tol: Array  # replaces tol when rounding stops all progress
    max_iter: Array


@record
class Problem:
    """All but the functions. Code that reads only this is compiled from shapes alone."""

    inequalities: int = static()
    equalities: int = static()
    bounded: bool = static()
    dtype: np.dtype = static()  # of the user's variables; a method may work in a wider one
    eps: float = static()  # the relative error of the functions and their derivatives
    residual_count: int = static()  # 0 unless the method is to fit residuals
    costly: bool = static()  # a Jacobian takes a millisecond or more
    jacobian_cost: int = static()  # in passes over an n × n matrix, from 1 to about n
    real_time: bool = static()  # no remedies, and the last iterate is the answer
    lower: Array
    upper: Array
    limits: Limits
    structure: Structure | None  # the interior method's

    @property
    def n(self) -> int:
        return self.lower.size

    @property
    def general(self) -> int:
        return self.inequalities + self.equalities

    @property
    def constraint_count(self) -> int:
        return self.general + 2 * self.n * self.bounded

    @property
    def far(self) -> float:
        """The distance to a constraint that cannot bind. Even squared it is finite."""
        return float(jnp.finfo(self.dtype).max) ** 0.49

    @property
    def is_g(self) -> Array:
        return positions(self.constraint_count) < self.inequalities

    @property
    def is_bound(self) -> Array:
        return positions(self.constraint_count) >= self.general

    @property
    def is_h(self) -> Array:
        return ~(self.is_g | self.is_bound)

    @property
    def valid_bounds(self) -> Array:
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.bounded else x

    def with_bounds(self, x: Array, general: Array) -> Array:
        """All constraints. An inequality at −inf, such as an infinite bound, is merely far."""
        every = jnp.concatenate([general, *[self.lower - x, x - self.upper] * self.bounded])
        return jnp.where(self.is_h, every, jnp.maximum(every, -self.far))

    def blank_point(self, x: Array) -> Point:
        """Zeros, in the form that `Oracle.linearise` gives."""
        n, m, fitted = self.n, self.general, self.residual_count

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, x.dtype)

        point = Point(x, zeros(), zeros(self.constraint_count), zeros(n), None, zeros(m))
        if self.structure is not None:
            jacobian, checksum = self.structure.blank_jacobian(m, x)
            return replace(point, jacobian=jacobian, checksum=checksum)
        if fitted:
            point = replace(point, residuals=zeros(fitted), residual_jacobian=zeros(fitted, n))
        return replace(point, jacobian=zeros(m, n))

    def padded(self, general: Array) -> Array:
        """With zeros for the bounds."""
        return jnp.pad(general, (0, self.constraint_count - self.general))

    def violations(self, constraints: Array) -> Array:
        return jnp.where(self.is_h, jnp.abs(constraints), jnp.maximum(constraints, 0))

    def satisfies_g(self, constraints: Array) -> Array:
        return jnp.all(constraints[: self.inequalities] <= 0)
