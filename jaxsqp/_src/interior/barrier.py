"""The barrier problem: its objective, its error, and when its parameter mu falls."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, loop, record
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.state import Iterate, State
from jaxsqp._src.interior.view import View

# A barrier problem is solved once its error is within this many times mu. Then mu falls by this
# factor or to this power, whichever is lower. These are Wächter and Biegler's.
SOLVED_WITHIN, DECREASE, SUPERLINEAR = 10.0, 0.2, 1.5
# Multipliers above this, on average, scale the errors that they are part of.
LARGE_MULTIPLIER = 100.0
# A lone bound or a row would push x away for ever where f is level, so it pulls by this times mu.
PULL = 1e-5
# Scaled errors within this many ulps are rounding, and no reason to keep mu up.
ERROR_ULPS = 1e3
# mu first aims at this share of the summed gap that the test allows, and only then goes lower.
AIM = 1e-2
# Below eps to this power, the pivots' range would overflow the arithmetic.
LEAST_EXPONENT = 3 / 2


@record
class Residuals:
    """Of the KKT equations. The errors are scaled."""

    rows: Array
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
    return gaps, jnp.concatenate([iterate.duals[: view.inequalities], iterate.bound_duals.ravel()])


def pair_count(view: View) -> Array:
    return view.inequalities + jnp.sum(view.binding, dtype=view.dtype)


def _pull(view: View, state: State) -> Array:
    lone = view.binding & ~view.binding[::-1]
    return jnp.where(lone, PULL / state.scaling.unit, 0)


def slack_pull(view: View, state: State) -> Array:
    return PULL * state.scaling.of_rows[: view.inequalities]


def value(view: View, state: State, iterate: Iterate) -> Array:
    """The barrier, over mu."""
    logs = jnp.log(jnp.append(iterate.slacks, jnp.prod(iterate.gaps, axis=0)))
    pulls = jnp.sum(_pull(view, state) * iterate.gaps) + slack_pull(view, state) @ iterate.slacks
    return pulls - jnp.sum(logs)


def slope(view: View, state: State) -> Array:
    """The gradient of the barrier in x, over mu."""
    return view.on_x(_pull(view, state) - jnp.where(view.binding, 1 / state.iterate.gaps, 0))


def residuals(view: View, state: State, local: Local) -> Residuals:
    point, iterate, scale = local.point, state.iterate, state.objective_scale
    rows, of_rows = local.residual(view, point.rows, iterate.slacks), state.scaling.of_rows
    weights = iterate.duals - view.padded(state.mu * slack_pull(view, state))
    gradient = jnp.where(state.restoring, 0, point.gradient) + point.jacobian.combine(weights)
    forces = jnp.sum(jnp.abs(iterate.duals) / of_rows) + jnp.sum(iterate.bound_duals)
    average = scale * forces / jnp.maximum(view.count + jnp.sum(view.binding), 1)
    weight = scale / jnp.maximum(average / LARGE_MULTIPLIER, 1)
    dual = max_abs((gradient - view.on_x(iterate.bound_duals)) * state.scaling.unit * view.free)
    unmet = jnp.abs(rows - jnp.where(state.restoring, iterate.duals / of_rows**2, 0))
    primal = max_abs(jnp.maximum(unmet - local.margin, 0) * of_rows)
    gaps, duals = pairs(view, iterate)
    products = scale * gaps * duals
    least = jnp.min(jnp.where(duals > 0, products, jnp.inf), initial=jnp.inf)
    return Residuals(rows, gradient, jnp.maximum(weight * dual, primal), (least, max_abs(products)))


def lowered(view: View, state: State, found: Residuals, goal: Array, stuck: Array) -> State:
    """Lower mu past every barrier problem that is solved. `goal` is the summed gap to end with."""
    scale = state.objective_scale
    before = scale * state.mu
    aim = scale * AIM * goal / jnp.maximum(pair_count(view), 1)
    least = jnp.maximum(
        jnp.minimum(aim, DECREASE**2 * before), jnp.finfo(view.dtype).eps ** LEAST_EXPONENT
    )

    def is_solved(mu: Array) -> Array:
        error = jnp.where(found.error > ERROR_ULPS * view.problem.eps, found.error, 0)
        within = jnp.maximum(error, found.barrier_error(mu)) <= SOLVED_WITHIN * mu
        return (within | (stuck & (mu == before))) & (mu > least) & ~state.estimating

    mu = loop(
        is_solved,
        lambda mu: jnp.maximum(jnp.minimum(DECREASE * mu, mu**SUPERLINEAR), least),
        before,
    )
    fell = mu < before
    return replace(
        state,
        mu=jnp.where(fell, mu / scale, state.mu),
        filter=choose(fell & ~state.restoring, state.filter.cleared(), state.filter),
    )
