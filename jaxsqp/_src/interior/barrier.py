"""The barrier problem: its objective, its error, and when its parameter mu falls."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, loop, record
from jaxsqp._src.interior.state import Iterate, Memory
from jaxsqp._src.interior.view import View

# A barrier problem is solved once its error is within this many times mu (κ_ε of the paper).
SOLVED_WITHIN = 10.0
# Then mu falls by this factor, or to the power 3/2 if that is lower (κ_μ and θ_μ).
DECREASE = 0.2
# Multipliers above this, on average, scale the errors that they are part of (s_max).
LARGE_MULTIPLIER = 100.0
# A lone bound or an inequality would push x away for ever where f is level. So a linear term
# cancels its barrier from this scaled distance on (1/κ_d).
FARTHEST = 1e5
# Scaled errors within this many ulps are rounding, and no reason to keep mu up. A gap that small
# beside x is not read from it.
ROUNDING_ULPS = 1e3
# mu first aims at this share of the summed gap that the test allows, and only then goes lower.
AIM = 1e-2


@record
class Residuals:
    """Of the KKT equations. The errors are scaled."""

    constraints: Array
    gradient: Array  # of the Lagrangian, without the bounds
    error: Array  # of these two
    products: tuple[Array, Array]  # the least and the largest of gap × multiplier

    @property
    def kkt_error(self) -> Array:
        return jnp.maximum(self.error, self.products[1])

    def barrier_error(self, mu: Array) -> Array:
        return jnp.maximum(self.products[1] - mu, mu - self.products[0])


def pairs(view: View, iterate: Iterate) -> tuple[Array, Array]:
    """The gaps and the multipliers of all inequalities. An absent bound has 1 and 0."""
    gaps = jnp.concatenate([iterate.slacks, iterate.gaps.ravel()])
    return gaps, jnp.concatenate([iterate.duals[: view.m], iterate.bound_duals.ravel()])


def _pull(view: View) -> Array:
    """Restoration has no f to hold x, so there the barrier pushes no further than x's scale."""
    lone, of_x = view.binding & ~view.binding[::-1], view.own.scaling.of_x[None]
    farthest = jnp.where(view.restoring, of_x, FARTHEST * of_x)
    return jnp.where(lone, 1 / jnp.maximum(view.own.iterate.gaps, farthest), 0)


def slack_pull(view: View) -> Array:
    farthest = FARTHEST / view.own.scaling.of_constraints[: view.m]
    return 1 / jnp.maximum(view.own.iterate.slacks, farthest)


def value(view: View, iterate: Iterate) -> Array:
    """The barrier, over mu."""
    logs = jnp.log(jnp.append(iterate.slacks, jnp.prod(iterate.gaps, axis=0)))
    return jnp.sum(_pull(view) * iterate.gaps) + slack_pull(view) @ iterate.slacks - jnp.sum(logs)


def gradient(view: View) -> Array:
    """That of the barrier in x, over mu."""
    return view.on_x(_pull(view) - jnp.where(view.binding, 1 / view.own.iterate.gaps, 0))


def residuals(view: View) -> Residuals:
    own, point, scale, weights = view.own, view.local.point, view.objective_scale, view.weights
    iterate, binding = own.iterate, view.binding
    constraints = view.residual(point.constraints, iterate)
    duals = iterate.duals - view.padded(own.mu * slack_pull(view))
    gradient = jnp.where(view.restoring, 0, point.gradient) + point.jacobian.combine(duals)
    total = jnp.sum(jnp.abs(iterate.duals) / weights) + jnp.sum(iterate.bound_duals)
    count = view.problem.general + jnp.sum(binding, dtype=total.dtype)
    weight = scale / jnp.maximum(scale * total / jnp.maximum(count, 1) / LARGE_MULTIPLIER, 1)
    dual = (gradient - view.on_x(iterate.bound_duals)) * own.scaling.of_x
    unmet = jnp.abs(constraints - jnp.where(view.restoring, iterate.duals / weights**2, 0))
    primal = max_abs(jnp.maximum(unmet - view.margin, 0) * weights)
    error = jnp.maximum(weight * max_abs(jnp.where(view.free, dual, 0)), primal)
    gaps, duals = pairs(view, iterate)
    products = scale * gaps * duals
    least = jnp.min(jnp.where(duals > 0, products, jnp.inf), initial=jnp.inf)
    return Residuals(constraints, gradient, error, (least, max_abs(products)))


def lowered(view: View, found: Residuals, goal: Array, stuck: Array) -> Memory:
    """With mu below every barrier problem that is solved. `goal` is the summed gap to end with."""
    own, scale = view.own, view.objective_scale
    before, count = scale * own.mu, view.m + jnp.sum(view.binding, dtype=scale.dtype)
    aim = scale * AIM * goal / jnp.maximum(count, 1)
    # Any lower, and the range of the pivots would overflow the arithmetic.
    least = jnp.maximum(jnp.minimum(aim, DECREASE**2 * before), jnp.finfo(scale.dtype).eps ** 1.5)

    def is_solved(mu: Array) -> Array:
        error = jnp.where(found.error > ROUNDING_ULPS * view.problem.eps, found.error, 0)
        within = jnp.maximum(error, found.barrier_error(mu)) <= SOLVED_WITHIN * mu
        return (within | (stuck & (mu == before))) & (mu > least) & ~view.estimating

    def lower(mu: Array) -> Array:
        # Where the problem curves down, a small error does not show that a minimum is near.
        factor = jnp.where(own.regularisation.is_recent, DECREASE, jnp.minimum(DECREASE, mu**0.5))
        return jnp.maximum(factor * mu, least)

    mu = loop(is_solved, lower, before)
    fell = mu < before
    return replace(
        own,
        mu=jnp.where(fell, mu / scale, own.mu),
        filter=choose(fell & ~view.restoring, own.filter.cleared(), own.filter),
    )
