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
from jax import Array

from jaxsqp._src.tracing.mistakes import UserFunction, check_callable

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Array], Any]

# Below eps to this power, two terms of its series give ρ(z)/z to rounding, and no 0/0.
SERIES_EXPONENT = 1 / 2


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


def _softened(loss: Loss, f_scale: Any, residuals: Any) -> Array:
    residuals = jnp.ravel(residuals)
    z = (residuals / jnp.asarray(f_scale, jnp.result_type(residuals, 1.0))) ** 2
    is_small = z < float(jnp.finfo(z.dtype).eps) ** SERIES_EXPONENT
    clear = jnp.where(is_small, 1, z)
    if callable(loss):  # which gives ρ and two derivatives
        value, (_, slope, curvature) = loss(clear)[0], loss(jnp.zeros_like(z))
    else:
        value, slope, curvature = _NAMED[loss][0](clear), 1, _NAMED[loss][1]
    return residuals * jnp.sqrt(jnp.where(is_small, slope + curvature * z / 2, value / clear))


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
