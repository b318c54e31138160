"""The derivative of a solution, by implicit differentiation of the KKT equations.

On the final active set, ∇L(x, λ; θ) = 0 and the active rows are zero. Differentiating gives

    [H  N] [dx]     [∂∇L/∂θ · dθ]
    [Nᵀ 0] [dλ] = − [∂rows/∂θ · dθ]

with H the exact Hessian of L. The loop itself is never differentiated.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp._src.algebra.dense import full_precision
from jaxsqp._src.control import record, vary_with
from jaxsqp._src.derivative import kkt_system
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model.method import Outcome
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.options import Settings
from jaxsqp._src.status import Status


@record
class _Root:
    x: Array
    multipliers: Array
    fun: Array


def differentiable(settings: Settings, problem: Problem, outcome: Outcome) -> Outcome:
    """`outcome`, with x, f and the multipliers made functions of the problem's parameters."""
    report = outcome.report
    converged = outcome.status == int(Status.CONVERGED)
    root = _Root(report.x, report.multipliers, report.fun)
    root = _attach(settings, problem, root, report.active, outcome.size, converged)
    report = replace(report, x=root.x, multipliers=root.multipliers, fun=root.fun)
    return replace(outcome, report=report)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    settings: Settings, problem: Problem, root: _Root, active: Array, size: Array, converged: Array
) -> _Root:
    return root


def _jvp(
    problem: Problem,
    function: Callable[..., Any],
    primals: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> Any:
    """A directional derivative, even of functions that define reverse mode only."""
    if problem.functions.has_forward_mode:
        return jax.jvp(function, primals, tangents)[1]
    result, pullback = jax.vjp(function, *primals)
    return jax.vjp(pullback, jax.tree.map(jnp.zeros_like, result))[1](tangents)[0]


def _kkt_terms(problem: Problem, x: Array, multipliers: Array, active: Array) -> Array:
    """∇L and the active rows."""
    gradient = problem.weighted_gradient(x, jnp.ones((), x.dtype), multipliers)
    if problem.bounded:
        lower, upper = jnp.split(multipliers[problem.functions.row_count :], 2)
        gradient = gradient + upper - lower
    return jnp.concatenate([gradient, jnp.where(active, problem.values(x)[1], 0)])


def _attach_jvp(
    settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Root, _Root]:
    problem, root, active, size, converged = primals
    root = _attach(settings, *primals)  # so that this rule can be differentiated in turn
    leaves, structure = jax.tree.flatten(problem)
    directions = {
        i: t
        for i, t in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }

    def on_failure(tangent: Array) -> Array:
        """Applied to outputs and to inputs, which are the outputs of reverse mode."""
        if settings.failed_derivative == "zero":
            return jnp.where(converged, tangent, 0)
        return tangent * jnp.where(converged, jnp.ones((), tangent.dtype), jnp.nan)

    moving = {i: leaves[i] for i in directions}
    for i, leaf in moving.items():
        # Under `shard_map`, a value that the devices share cannot be masked for one of them.
        if vary_with([jax.typeof(leaf)], [jax.typeof(converged)]):
            directions[i] = on_failure(directions[i])
            moving[i] = jnp.where(converged, leaf, lax.stop_gradient(leaf))

    def with_parameters(moved: dict[int, Array]) -> Problem:
        return jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])

    solution = lax.stop_gradient((problem, root.x, root.multipliers, active, size))
    system = run_lanes(kkt_system.factorise, settings.options, *solution)
    with full_precision():

        def in_parameters(moved: dict[int, Array]) -> tuple[Array, Array]:
            shifted = with_parameters(moved)
            fun, rows = shifted.values(root.x)
            lagrangian = fun + jnp.sum(jnp.where(active, root.multipliers * rows, 0))
            return _kkt_terms(shifted, root.x, root.multipliers, system.active), lagrangian

        def in_unknowns(change: Array) -> Array:
            d_x, d_multipliers = jnp.split(change, [root.x.size])
            terms = functools.partial(_kkt_terms, with_parameters(moving), active=system.active)
            return _jvp(
                problem,
                terms,
                (root.x, root.multipliers),
                (d_x, jnp.where(system.active, d_multipliers, 0)),
            )

        # By the envelope theorem, the change of f is that of L at fixed x and multipliers.
        forcing, d_fun = _jvp(problem, in_parameters, (moving,), (directions,))
        change = lax.custom_linear_solve(
            in_unknowns,
            -forcing,
            solve=lambda _, right: system.solve(right),
            transpose_solve=lambda _, right: jax.linear_transpose(system.solve, right)(right)[0],
        )
    d_x, d_multipliers = jnp.split(change, [root.x.size])
    return root, jax.tree.map(on_failure, _Root(d_x, d_multipliers, d_fun))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
