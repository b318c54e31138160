"""Constraints for optax."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import choose
from jaxsqp._src.interface.execution import execute
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tools.projection import prepare_projection
from jaxsqp._src.tracing.layout import (
    Layout,
    PyTree,
    as_bounds,
    as_variables,
    flatten,
    spread_bound,
)
from jaxsqp._src.tracing.mistakes import UserFunction

if TYPE_CHECKING:
    import optax

WarmStart = tuple[Array, Array]


class KeepFeasibleState(NamedTuple):
    """A tuple of arrays whose structure does not depend on the parameters, as optax's tools expect.

    Attributes:
        success: whether the last projection succeeded. If not, the parameters were kept.
        status: the last projection's `Status`.
        failures: how many projections have failed so far.
        warm_start: private.
    """

    success: Array
    status: Array
    failures: Array
    warm_start: WarmStart


def _of_leaves(function: UserFunction, outline: PyTree, leaves: tuple[Array, ...]) -> Any:
    return function(jax.tree.unflatten(jax.tree.structure(outline), leaves))


def _warm_start(solution: Solution) -> WarmStart:
    return flatten(solution.multipliers, solution.fun.dtype), solution._hessian_basis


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

    def nearest(params: PyTree, warm_start: WarmStart | None) -> Solution:
        """Solved over the leaves, since `solve` would take a list of scalars for one vector."""
        target = as_variables(tuple(jax.tree.leaves(params)), "params")
        outline = jax.tree.map(lambda _: "", params)
        constraints = [
            functools.partial(_of_leaves, c, outline) if callable(c) else c for c in (g, h)
        ]
        variables = jax.tree.unflatten(jax.tree.structure(params), target)
        sides = zip(as_bounds(bounds, variables), ("lower", "upper"), strict=True)
        limits = tuple(
            None if side is None else tuple(jax.tree.leaves(spread_bound(side, variables, name)))
            for side, name in sides
        )
        program, inputs = prepare_projection(target, constraints[0], constraints[1], limits, ())
        earlier = warm_start and (*warm_start, int(Status.CONVERGED))
        return execute(program, dataclasses.replace(inputs, warm_start=earlier), target)

    def init(params: PyTree) -> KeepFeasibleState:
        cold = jnp.zeros(0), jnp.zeros((0, 0))
        if Layout.of(params).size:  # optax also asks about placeholders, and about masked parts
            shapes = jax.eval_shape(lambda p: _warm_start(nearest(p, None)), params)
            cold = jax.tree.map(jnp.zeros_like, shapes)
        return KeepFeasibleState(jnp.bool_(True), jnp.int32(0), jnp.int32(0), cold)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError(
                "keep_feasible cannot tell where the updates lead without the parameters. "
                "Call update(updates, state, params)."
            )
        if not Layout.of(params).size:
            return updates, state
        solution = nearest(optax.apply_updates(params, updates), state.warm_start)
        reached = jax.tree.unflatten(jax.tree.structure(params), solution.x)
        steps = jax.tree.map(_step_to, reached, params)
        steps = choose(solution.success, steps, jax.tree.map(jnp.zeros_like, steps))
        failures = state.failures + (~solution.success).astype(jnp.int32)
        multipliers, basis = _warm_start(solution)
        if basis.shape != state.warm_start[1].shape:  # a stored state, from another method
            basis = jnp.zeros_like(state.warm_start[1])
        warm_start = choose(solution.success, (multipliers, basis), tuple(state.warm_start))
        return steps, KeepFeasibleState(solution.success, solution.status, failures, warm_start)

    return optax.GradientTransformation(init, update)
