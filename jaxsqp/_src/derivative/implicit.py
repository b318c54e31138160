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
from jaxsqp._src.derivative import kkt_system, sparse_system
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model.differentiation import directional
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


def _gradient(problem: Problem, x: Array, multipliers: Array, *_: Array) -> Array:
    """∇L."""
    gradient = problem.weighted_gradient(x, jnp.ones((), x.dtype), multipliers)
    if not problem.bounded:
        return gradient
    lower, upper = jnp.split(multipliers[problem.functions.row_count :], 2)
    return gradient + upper - lower


def _values(problem: Problem, x: Array, multipliers: Array, active: Array, held: Array) -> Array:
    """The held rows, and then L."""
    fun, rows = problem.values(x)
    rows = jnp.where(active, jnp.pad(rows, (0, active.size - rows.size)), 0)
    return jnp.append(jnp.where(held, rows, 0), fun + jnp.sum(multipliers * rows))


def _change(problem: Problem, at: Callable[..., Any], primals: Any, tangents: Any) -> Array:
    """The directional derivative of `_gradient` and `_values`, whose arguments `at` gives.

    Both add up over f, g and h. Each summand, and its gradient, may support a mode of its own.
    """
    functions, changes = problem.functions, []
    for index, summand in enumerate(functions.summands):
        share = replace(problem, functions=summand, bounded=problem.bounded and index == 0)

        def change(terms: Callable[..., Array], share: Problem = share) -> Array:
            def function(primals: Any) -> Array:
                return terms(*at(share, primals))

            if functions.is_regular:
                return jax.jvp(function, (primals,), (tangents,))[1]
            return directional(function, share.functions.no_second_derivative, primals, tangents)

        changes.append(jnp.concatenate([change(_gradient), change(_values)]))
    return functools.reduce(jnp.add, changes)


def _inverse(settings: Settings, problem: Problem, *solution: Array) -> tuple[Array, Any, Any]:
    """The rows that are held, and solvers with the KKT matrix and with its transpose."""
    if problem.structure is None:
        dense = run_lanes(kkt_system.factorise, settings.options, problem, *solution)
        return dense.active, dense.solve, lambda b: jax.linear_transpose(dense.solve, b)(b)[0]
    system = run_lanes(sparse_system.factorise, settings.options, problem, *solution)
    solve = functools.partial(run_lanes, sparse_system.solve, settings.options, problem, system)
    return system.active, solve, solve


def _attach_jvp(
    settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Root, _Root]:
    problem, root, active, size, converged = primals
    root = _attach(settings, *primals)  # so that this rule can be differentiated in turn
    leaves = jax.tree.leaves(problem)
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

    def with_parameters(share: Problem, moved: dict[int, Array]) -> Problem:
        values = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(jax.tree.structure(share), values)

    # The solve has already made the user's checks at this point.
    problem = replace(problem, functions=problem.functions.unchecked)
    solution = lax.stop_gradient((problem, root.x, root.multipliers, active, size))
    held, solve, solve_transposed = _inverse(settings, *solution)

    rows = active | held, held  # only independent ones can be held

    def at_parameters(share: Problem, moved: dict[int, Array]) -> tuple[Any, ...]:
        return with_parameters(share, moved), root.x, root.multipliers, *rows

    def at_unknowns(share: Problem, unknowns: tuple[Array, Array]) -> tuple[Any, ...]:
        return with_parameters(share, moving), *unknowns, *rows

    def in_unknowns(change: Array) -> Array:
        d_x, d_multipliers = jnp.split(change, [root.x.size])
        tangent = d_x, jnp.where(held, d_multipliers, 0)
        return _change(problem, at_unknowns, (root.x, root.multipliers), tangent)[:-1]

    with full_precision():
        # By the envelope theorem, the change of f is that of L at fixed x and multipliers.
        changes = _change(problem, at_parameters, moving, directions)
        forcing, d_fun = changes[:-1], changes[-1]
        change = lax.custom_linear_solve(
            in_unknowns,
            -forcing,
            solve=lambda _, right: solve(right),
            transpose_solve=lambda _, right: solve_transposed(right),
        )
    d_x, d_multipliers = jnp.split(change, [root.x.size])
    return root, jax.tree.map(on_failure, _Root(d_x, d_multipliers, d_fun))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
