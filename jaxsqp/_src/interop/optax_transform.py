"""Constraints for optax."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import choose, record
from jaxsqp._src.solution import Solution
from jaxsqp._src.tools.projection import solve_projection
from jaxsqp._src.tracing.layout import PyTree
from jaxsqp._src.tracing.trace import UserFunction

if TYPE_CHECKING:
    import optax


@record
class KeepFeasibleState:
    """Attributes:
    success: whether the last projection succeeded. If not, the parameters were kept.
    status: the last projection's `Status`.
    failures: how many projections have failed so far.
    """

    success: Array
    status: Array
    failures: Array
    _last: Solution


def _step_to(target: Array, start: Array) -> Array:
    """target − start, shortened if rounding would carry start + step past a bound at target."""
    step = target - start
    overshoots = jnp.sign(start + step - target) * jnp.sign(step) > 0
    return jnp.where(overshoots, step * (1 - 2 * float(jnp.finfo(step.dtype).eps)), step)


def keep_feasible(
    g: UserFunction | None,
    h: UserFunction | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> "optax.GradientTransformation":
    """An optax transformation that projects each update onto g <= 0, h = 0 and the bounds.

    Put it last in the chain, and pass `params` to `update`. g and h take the parameter pytree.
    If a projection fails, the update is zero and the state's `success` is False.
    """
    import optax  # here, so that importing jaxsqp does not wait for it

    def nearest(target: PyTree, warm_start: Solution | None) -> Solution:
        return solve_projection(target, target, g, h, (), bounds=bounds, warm_start=warm_start)

    def init(params: PyTree) -> KeepFeasibleState:
        shapes = jax.eval_shape(lambda p: nearest(p, None), params)
        cold = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return KeepFeasibleState(jnp.bool_(True), cold.status, jnp.int32(0), cold)

    def update(
        updates: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError(
                "keep_feasible cannot tell where the updates lead without the parameters. "
                "Call update(updates, state, params)."
            )
        solution = nearest(optax.apply_updates(params, updates), state._last)
        steps = jax.tree.map(_step_to, solution.x, params)
        steps = choose(solution.success, steps, jax.tree.map(jnp.zeros_like, steps))
        failures = state.failures + (~solution.success).astype(jnp.int32)
        last = choose(solution.success, solution, state._last)
        return steps, KeepFeasibleState(solution.success, solution.status, failures, last)

    return optax.GradientTransformation(init, update)
