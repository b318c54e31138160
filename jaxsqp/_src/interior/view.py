"""One pass as the interior method sees it, with the bounds by side."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.driver.scaling import SPAN_SLACK
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.interior.state import ITERATE, Iterate, Memory
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.structure import Structure

# Once multipliers have exploded, those of curved equalities are held to about this, scaled.
MODERATE = 3e3


@dataclasses.dataclass(frozen=True)
class View:
    problem: Problem
    state: State
    local: Local
    own: Memory

    def having(self, own: Memory) -> "View":
        return replace(self, own=own)

    @property
    def bounds(self) -> Array:
        """With a row for each side."""
        return jnp.stack([self.problem.lower, self.problem.upper])[: 2 * self.problem.bounded]

    @property
    def free(self) -> Array:
        return (self.problem.lower != self.problem.upper) & ~self.own.pinned

    @property
    def signs(self) -> np.ndarray:
        """How each side's gap changes with x."""
        return np.array([[1], [-1]], self.problem.lower.dtype)[: 2 * self.problem.bounded]

    @property
    def binding(self) -> Array:
        """The bounds that have a barrier."""
        return (jnp.abs(self.bounds) < self.problem.far) & self.free[None]

    def gaps(self, x: Array) -> Array:
        return jnp.where(self.binding, self.signs * (x[None] - self.bounds), 1)

    def on_x(self, by_side: Array) -> Array:
        """The gradient in x of a function with this gradient in the gaps."""
        bounded, lower = self.problem.bounded, self.problem.lower
        return by_side[0] - by_side[1] if bounded else jnp.zeros_like(lower)

    def placed(self, iterate: Iterate, x: Array) -> Iterate:
        least = jnp.finfo(x.dtype).eps * jnp.abs(x) + jnp.finfo(x.dtype).tiny ** 0.25
        gaps = jnp.where(self.binding, jnp.maximum(self.gaps(x), least[None]), 1)
        return replace(iterate, x=x, gaps=gaps)

    @property
    def nearest_bounds(self) -> Array:
        lower, upper, x = self.problem.lower, self.problem.upper, self.own.iterate.x
        return jnp.where(x - lower <= upper - x, lower, upper)

    @property
    def pinning_step(self) -> Array:
        """The way of the pinned variables to their bounds."""
        return jnp.where(self.own.pinned, self.nearest_bounds - self.own.iterate.x, 0)

    @property
    def structure(self) -> Structure:
        assert self.problem.structure is not None
        return self.problem.structure

    @property
    def m(self) -> int:
        """The number of inequalities."""
        return self.problem.inequalities

    @property
    def is_g(self) -> Array:
        return jnp.arange(self.problem.general) < self.m

    @property
    def restoring(self) -> Array:
        return self.state.restoring

    @property
    def estimating(self) -> Array:
        return self.own.stage < ITERATE

    @property
    def objective_scale(self) -> Array:
        return jnp.where(self.restoring, self.own.restoration_scale, self.own.scaling.of_f)

    @property
    def metric(self) -> Array:
        """The variables' scales from the start, unless x has outgrown them."""
        return jnp.maximum(self.own.scaling.of_x, jnp.abs(self.own.iterate.x) / SPAN_SLACK)

    @property
    def weights(self) -> Array:
        """The factors of g and h, which are restoration's while it lasts."""
        own = self.state.restoration.weights[: self.problem.general]
        counted = self.restoring & (own > 2 / self.problem.far)
        return jnp.where(counted, own, self.own.scaling.of_constraints)

    @property
    def margin(self) -> Array:
        return self.local.margin[: self.problem.general]

    def padded(self, of_g: Array) -> Array:
        return jnp.pad(of_g, (0, self.problem.equalities))

    def softened(self, constraints: Array) -> Array:
        """g and h. An inequality at −inf is any other constant that holds."""
        general = constraints[: self.problem.general]
        return jnp.where(self.is_g & (general <= -self.problem.far / 2), -1, general)

    @property
    def relaxation(self) -> Array:
        """How far each constraint gives way, per unit of its multiplier. Where it leaves no
        interior, its scaled multiplier then stays near the inverse root of this share of mu."""
        scale, own = self.objective_scale, self.own
        is_suspect = own.regularisation.is_elastic & ~self.is_g & (self.state.scales.bend > 0)
        share = jnp.where(own.complementary, 1, jnp.where(is_suspect, MODERATE**-2, 0))
        amount = share * own.mu * (scale / self.weights) ** 2
        return jnp.where(self.restoring | self.estimating, 0, amount)

    def residual(self, constraints: Array, iterate: Iterate) -> Array:
        """Of g + slack = 0 and h = 0. The margin makes g end inside, in any order of evaluation."""
        plain = self.softened(constraints) + self.padded(iterate.slacks + self.margin[: self.m])
        return plain - self.relaxation * iterate.duals

    def violation(self, residual: Array) -> Array:
        """θ, which leaves out rounding."""
        return jnp.sum(self.weights * jnp.maximum(jnp.abs(residual) - self.margin, 0))
