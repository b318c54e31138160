"""Complementarity conditions: x·y = 0 or x·y <= 0, for variables that their bounds keep positive.

They leave no interior, so the barrier could meet them only with unbounded multipliers, and would
choose a side of each far too early. Instead they give way in proportion to mu (`View.relaxation`).
Once mu is negligible, the smaller factor of each is pinned to its bound, which meets them exactly.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import ratio
from jaxsqp._src.control import run_if
from jaxsqp._src.interior.state import Memory
from jaxsqp._src.interior.view import View
from jaxsqp._src.sparse.matrix import Matrix


def _oriented(view: View) -> Matrix:
    """The Jacobian of the constraints' magnitudes."""
    point = view.local.point
    signs = jnp.sign(point.constraints[: view.problem.general])
    return point.jacobian.scaled(signs, jnp.ones_like(point.x))


def recognised(view: View) -> Array:
    """The constraints that are sums of products of two gaps, by Euler's identity for a function
    that is homogeneous of degree 2."""
    problem, point, rates = view.problem, view.local.point, _oriented(view)
    rising = rates.with_entries(jnp.maximum(rates.entries, 0))
    total = rising.times(jnp.minimum(point.x - problem.lower, problem.far))
    total += (rising - rates).times(jnp.minimum(problem.upper - point.x, problem.far))
    violations = view.local.violations[: problem.general]
    holds = jnp.abs(total - 2 * violations) < problem.eps**0.5 * violations
    return holds & (view.state.scales.bend > 0)


def extents(view: View, of_x: Array) -> Array:
    """What each product would be if its factors were as large as their scales."""
    point = view.local.point
    value = jnp.abs(point.constraints[: view.problem.general])
    return ratio(abs(point.jacobian).times(of_x) ** 2, 4 * value)


def _with_pins(view: View) -> Memory:
    """With the factor pinned that has the most part in each product: the one nearer its bound."""
    own, of_x = view.own, view.own.scaling.of_x
    rates = abs(view.local.point.jacobian).only_rows(own.complementary & recognised(view))
    totals = rates.times(of_x)
    shares = of_x * rates.T.largest_in_rows(jnp.where(totals > 0, 1 / totals, 0))
    pins = view.free & (shares > 1 / 2)
    gaps = jnp.where(pins[None], 1, own.iterate.gaps)
    duals = jnp.where(pins[None], 0, own.iterate.bound_duals)
    iterate = replace(own.iterate, gaps=gaps, bound_duals=duals)
    return replace(own, iterate=iterate, pinned=own.pinned | pins)


def after_barrier_update(view: View, updated: Memory) -> Memory:
    """With pins, if a barrier problem has just been solved whose mu is within the tolerance."""
    problem, mu = view.problem, view.own.mu
    if not (problem.bounded and problem.general):
        return updated
    is_late = (updated.mu < mu) & (view.objective_scale * mu <= problem.limits.tol)
    pins = is_late & jnp.any(updated.complementary) & ~view.restoring
    return run_if(pins, lambda own: _with_pins(view.having(own)), updated)


def with_holding_multipliers(view: View, gradient: Array, duals: Array) -> tuple[Array, Array]:
    """∇L and the multipliers, with the products' raised until no pinned factor is pulled away."""
    jacobian, own = view.local.point.jacobian, view.own

    def raised(_: object) -> tuple[Array, Array]:
        inward = jnp.where(view.nearest_bounds == view.problem.lower, -gradient, gradient)
        pull = jnp.where(own.pinned & (inward > 0), gradient, 0)
        rates = jacobian.only_rows(own.complementary).entries
        gain = -jacobian.with_entries(jnp.where(rates != 0, 1 / rates, 0)).times(pull)
        return gradient + jacobian.combine(gain), duals + gain

    return run_if(jnp.any(own.pinned), raised, (gradient, duals))
