"""Losses that forgive outliers, as residuals whose squares they are.

With z = (r / f_scale)², the cost ½·f_scale²·ρ(z) is half the square of r·√(ρ(z)/z). That is smooth
in r, so a robust fit is an ordinary one.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._src.tracing.mistakes import UserFunction, check_callable

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Array], Any]

# Below eps to this power, two terms of its series give ρ(z)/z to rounding, and no 0/0.
SERIES_EXPONENT = 1 / 2
# If ρ′ has changed by eps to this power, a difference and a rule lose a third of the digits.
STRAIGHT_EXPONENT = 1 / 3


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1)


def _soft_l1(z: Array) -> Array:
    return 2 * z / (jnp.sqrt(1 + z) + 1)


# ρ, and its second derivative at zero. The first is 1 there.
_NAMED = {
    "soft_l1": (_soft_l1, -1 / 2),
    "huber": (_huber, 0),
    "cauchy": (jnp.log1p, -1),
    "arctan": (jnp.arctan, 0),
}


def _named_mean(name: str, z: Array) -> Array:
    """ρ(z)/z."""
    (loss, curvature), eps = _NAMED[name], float(jnp.finfo(z.dtype).eps)
    is_small = z < eps**SERIES_EXPONENT
    clear = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 + curvature * z / 2, loss(clear) / clear)


def _own_value(loss: Callable[[Array], Any], z: Array) -> Array:
    """ρ(z), with the derivatives that the loss gives. Autodiff would halve the slope at a knee that
    is written with `maximum`. Simpson's rule for the remainder keeps the next two orders right."""
    fixed = lax.stop_gradient(z)
    change, (value, slope, curvature) = z - fixed, jnp.asarray(loss(fixed), z.dtype)
    halfway = jnp.asarray(loss(fixed + change / 2), z.dtype)[2]
    return value + change * (slope + change * (curvature + 2 * halfway) / 6)


def _own_mean(loss: Callable[[Array], Any], z: Array) -> Array:
    """(ρ(z) − ρ(0))/z, for a loss that gives ρ and two derivatives, and may turn at any z.

    That is the mean of ρ′ over [0, z]. Where ρ′ has hardly changed, the difference would cancel, so
    the mean comes from Hermite's rule on both ends. The loss is not differentiated there, since its
    formula may be singular at zero in a branch that is not taken.
    """
    end, eps = lax.stop_gradient(z), float(jnp.finfo(z.dtype).eps)
    first, last = (jnp.asarray(loss(at), z.dtype) for at in (jnp.zeros_like(z), end))
    turn = jnp.abs(last[1] - first[1]) + end * jnp.abs(last[2] - first[2])
    is_straight = turn <= eps**STRAIGHT_EXPONENT * jnp.abs(first[1])
    by_ends = (first[1] + last[1]) / 2 + end * (first[2] - last[2]) / 12
    by_ends += (z - end) * (first[2] + 2 * last[2]) / 6
    clear = jnp.where(is_straight, 1, z)
    return jnp.where(is_straight, by_ends, (_own_value(loss, clear) - first[0]) / clear)


def _softened(loss: Loss, f_scale: Any, residuals: Any) -> Array:
    residuals = jnp.ravel(residuals)
    z = (residuals / jnp.asarray(f_scale, jnp.result_type(residuals, 1.0))) ** 2
    return residuals * jnp.sqrt(_own_mean(loss, z) if callable(loss) else _named_mean(loss, z))


def _with_loss(function: UserFunction, loss: Loss, f_scale: Any, has_aux: bool, *args: Any) -> Any:
    result, soften = function(*args), functools.partial(_softened, loss, f_scale)
    if not has_aux:
        return jax.tree.map(soften, result)
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    return (jax.tree.map(soften, result[0]), result[1]) if is_pair else result


def robust(residuals: UserFunction, loss: Loss, f_scale: Any, has_aux: bool) -> UserFunction:
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *_NAMED))):
        names = ", ".join(map(repr, ("linear", *_NAMED)))
        raise ValueError(f"loss={loss!r} is not a known loss. Use {names} or a function.")
    if np.ndim(f_scale) or not (isinstance(f_scale, jax.core.Tracer) or 0 < f_scale < np.inf):
        raise ValueError(f"f_scale={f_scale!r} is no size of a residual. Give a positive number.")
    if loss == "linear":
        return residuals
    check_callable("residuals", residuals)
    return functools.partial(_with_loss, residuals, loss, f_scale, has_aux)
