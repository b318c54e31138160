"""Between the user's problem and the one with a slack for each soft constraint."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.softening import Softened


def bounds(parameters: list[Any], lower: Array, upper: Array) -> tuple[Array, Array]:
    """With the slacks'. One that is not to move has both at 0, and an invalid weight leaves no
    room, which ends the solve before it begins."""
    weights = lax.stop_gradient(parameters[-1])
    most = jnp.where(weights >= 0, jnp.where((weights > 0) & (weights < jnp.inf), jnp.inf, 0), -1)
    return jnp.pad(lower, (0, weights.size)), jnp.append(upper, most.astype(upper.dtype))


def _excess(soft: Softened, parameters: list[Any], x: Array) -> tuple[Array, Array]:
    """f and the soft constraints' max(g, 0)."""
    fun, general = soft.hard.functions.unchecked.values(x, parameters[:-1])
    return fun, jnp.maximum(soft.soft_part(general), 0)


def start(soft: Softened, parameters: list[Any], x0: Array) -> Array:
    """With slacks that meet their constraints."""
    return jnp.append(x0, jnp.nan_to_num(_excess(soft, parameters, x0)[1], posinf=0))


def multipliers(soft: Softened, parameters: list[Any], given: Array) -> Array:
    """A warm start's, with the slacks' bounds taking what is left of each weight."""
    weights, count = parameters[-1], soft.hard.functions.constraint_count
    general, (lower, upper) = given[:count], given[count:].reshape(2, -1)
    own = jnp.minimum(soft.soft_part(general), weights)
    left = jnp.where(jnp.isfinite(weights) & jnp.any(given != 0), weights - own, 0)
    return jnp.concatenate([soft.by_constraint(own, general), lower, left, upper, 0 * left])


def _with_value(differentiable: Array, value: Array) -> Array:
    constant = lax.stop_gradient(differentiable)
    change = jnp.where(jnp.isfinite(constant), differentiable - constant, 0)
    return lax.stop_gradient(value) + change


def removed(soft: Softened, parameters: list[Any], outcome: Outcome) -> Outcome:
    """The outcome in the user's variables. f and the violations are those of x itself, whatever
    the slacks had come to."""
    report, history, n = outcome.report, outcome.history, soft.hard.x.size
    count, x, given = soft.hard.functions.constraint_count, report.x[:n], parameters[-1]
    fun, excess = _excess(soft, *lax.stop_gradient((parameters, x)))
    weights = lax.stop_gradient(given)

    def without(by_constraint: Array) -> Array:
        return jnp.append(by_constraint[:count], by_constraint[count:].reshape(2, -1)[:, :n])

    # A violated constraint's multiplier is its weight, even where 0 has made it drop out.
    own = jnp.where((weights == 0) & (excess > 0), given, soft.soft_part(report.multipliers))
    own = _with_value(own, jnp.clip(own, 0, weights))
    report = replace(
        report,
        x=x,
        fun=_with_value(report.fun, fun + jnp.where(jnp.isinf(weights), 0, weights) @ excess),
        violations=without(soft.by_constraint(excess, report.violations)),
        multipliers=without(soft.by_constraint(own, report.multipliers)),
        active=without(report.active),
    )
    status = jnp.where(jnp.all(weights >= 0), outcome.status, int(Status.INVALID_PENALTY))
    history = history and replace(history, x=history.x[:, :n])
    return replace(outcome, report=report, status=status, history=history)
