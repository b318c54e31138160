"""The derivative of a solution, by implicit differentiation of the KKT equations.

On the final active set, ∇L(x, λ; θ) = 0 and the active constraints c are zero. So

    [H  N] [dx]     [∂∇L/∂θ · dθ]
    [Nᵀ 0] [dλ] = − [∂c/∂θ · dθ]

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

from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.control import record, vary_with
from jaxsqp._src.derivative import iterative_system, kkt_system, sparse_system
from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model.differentiation import directional, forward_directional
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.options import Settings
from jaxsqp._src.status import Status


@record
class _Root:
    x: Array
    multipliers: Array
    fun: Array


@record
class _Equations:
    """The KKT equations at a solution."""

    oracle: Oracle
    x: Array
    multipliers: Array
    active: Array
    held: Array  # the independent ones among those


def differentiable(settings: Settings, oracle: Oracle, outcome: Outcome) -> Outcome:
    """`outcome`, with x, f and the multipliers made functions of the problem's parameters."""
    report = outcome.report
    converged = outcome.status == int(Status.CONVERGED)
    root = _Root(report.x, report.multipliers, report.fun)
    plain = replace(oracle, problem=replace(oracle.problem, residual_count=0, limits=None))  # type: ignore[arg-type]
    root = _attach(settings, plain, root, report.active, outcome.size, converged)
    report = replace(report, x=root.x, multipliers=root.multipliers, fun=root.fun)
    return replace(outcome, report=report)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    settings: Settings, oracle: Oracle, root: _Root, active: Array, size: Array, converged: Array
) -> _Root:
    return root


def _residuals(at: _Equations, has_bounds: bool) -> tuple[Array, Array]:
    """∇L; and the held constraints, followed by L."""
    oracle, problem, x = at.oracle, at.oracle.problem, at.x
    weights = jnp.ones((), x.dtype), at.multipliers[: problem.general]
    gradient, (fun, general) = oracle.functions.gradient_and_values(x, oracle.parameters, *weights)
    constraints = problem.with_bounds(x, general) if has_bounds else problem.padded(general)
    if has_bounds and problem.bounded:
        lower, upper = jnp.split(at.multipliers[problem.general :], 2)
        gradient += upper - lower
    constraints = jnp.where(at.active, constraints, 0)
    lagrangian = fun + jnp.sum(at.multipliers * constraints)
    return gradient, jnp.append(jnp.where(at.held, constraints, 0), lagrangian)


def _change(
    given: _Equations, moved: Callable[[_Equations, Any], _Equations], primals: Any, tangents: Any
) -> Array:
    """The directional derivative of `_residuals`, stacked, in the arguments that `moved` sets.

    They add up over f, g and h. Each of these, and its gradient, may support a mode of its own.
    """
    functions = given.oracle.functions

    def residuals(summand: Functions, has_bounds: bool, primals: Any) -> tuple[Array, Array]:
        share = replace(given, oracle=replace(given.oracle, functions=summand))
        return _residuals(moved(share, primals), has_bounds)

    def of_summand(summand: Functions, has_bounds: bool) -> Array:
        halves = (lambda p, k=k: residuals(summand, has_bounds, p)[k] for k in (0, 1))
        complaint = summand.no_second_derivative
        return jnp.concatenate([directional(own, complaint, primals, tangents) for own in halves])

    try:
        whole = functools.partial(residuals, functions, True)
        return forward_directional(lambda p: jnp.concatenate(whole(p)), primals, tangents)
    except TypeError:
        each = (of_summand(own, own is functions.summands[0]) for own in functions.summands)
        return functools.reduce(jnp.add, each)


def _with_leaves(tree: Any, moved: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])


def _moving(tangents: Any) -> dict[int, Array]:
    """By position, the leaves that are not known to be zero."""
    return {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


@jax.custom_jvp
def _kkt_product(at: _Equations, system: Any, change: Array) -> Array:
    """The KKT matrix times (dx, dλ). The stored matrices give its value. Only a higher derivative
    needs to know how they depend on `at`, so only that traces the functions again."""
    return system.times(change)


def _kkt_product_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    at, system, change = primals

    def product(moved: dict[int, Array]) -> Array:
        own, own_change = _with_leaves((at, change), moved)
        d_x, d_multipliers = jnp.split(own_change, [at.x.size])
        tangent = d_x, jnp.where(at.held, d_multipliers, 0)

        def at_unknowns(share: _Equations, unknowns: tuple[Array, Array]) -> _Equations:
            return replace(share, x=unknowns[0], multipliers=unknowns[1])

        return _change(own, at_unknowns, (own.x, own.multipliers), tangent)[:-1]

    directions, leaves = _moving((tangents[0], tangents[2])), jax.tree.leaves((at, change))
    with solver_settings():
        return jax.jvp(product, ({i: leaves[i] for i in directions},), (directions,))


_kkt_product.defjvp(_kkt_product_jvp, symbolic_zeros=True)


def _inverse(settings: Settings, oracle: Oracle, *solution: Array) -> tuple[Any, Any, Any]:
    """The factorised KKT matrix, and solvers with it and with its transpose."""
    if settings.is_dense:
        dense = run_lanes(kkt_system.factorise, settings, oracle, *solution)
        return dense, dense.solve, lambda b: jax.linear_transpose(dense.solve, b)(b)[0]
    module = sparse_system if settings.method == "interior" else iterative_system
    system = run_lanes(module.factorise, settings, oracle, *solution)
    solve = functools.partial(run_lanes, module.solve, settings, oracle, system)
    return system, solve, solve


def masked(settings: Settings, converged: Array, value: Any) -> Any:
    """The same value. If a failed solve is to have a zero derivative, none passes through it."""
    kind = jax.typeof(value)
    is_real = isinstance(kind, jax.core.ShapedArray) and jnp.issubdtype(kind.dtype, jnp.inexact)
    if settings.failed_derivative != "zero" or not is_real:
        return value
    # Under `shard_map`, a value that the devices share cannot be masked for one of them.
    is_own = vary_with([kind], [jax.typeof(converged)])
    return jnp.where(converged, value, lax.stop_gradient(value)) if is_own else value


def _on_failure(settings: Settings, converged: Array, tangent: Array) -> Array:
    """Applied to outputs and to inputs, which are the outputs of reverse mode."""
    if settings.failed_derivative == "zero":
        return jnp.where(converged, tangent, 0)
    return tangent * jnp.where(converged, jnp.ones((), tangent.dtype), jnp.nan)


@solver_settings()
def _attach_jvp(
    settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Root, _Root]:
    oracle, root, active, size, converged = primals
    root = _attach(settings, *primals)  # so that this rule can be differentiated in turn
    leaves, directions = jax.tree.leaves(oracle), _moving(tangents[0])
    moving = {i: leaves[i] for i in directions}
    for i, leaf in moving.items():
        # Under `shard_map`, a value that the devices share cannot be masked for one of them.
        if vary_with([jax.typeof(leaf)], [jax.typeof(converged)]):
            directions[i] = _on_failure(settings, converged, directions[i])
            moving[i] = jnp.where(converged, leaf, lax.stop_gradient(leaf))

    # The solve has already made the user's checks at this point.
    oracle = _with_leaves(replace(oracle, functions=oracle.functions.unchecked), moving)
    solution = lax.stop_gradient((oracle, root.x, root.multipliers, active, size))
    system, solve, solve_transposed = _inverse(settings, *solution)
    at = _Equations(oracle, root.x, root.multipliers, active | system.active, system.active)

    def at_parameters(share: _Equations, moved: dict[int, Array]) -> _Equations:
        return replace(share, oracle=_with_leaves(share.oracle, moved))

    # By the envelope theorem, the change of f is that of L at fixed x and multipliers.
    changes = _change(at, at_parameters, moving, directions)
    forcing, d_fun = changes[:-1], changes[-1]
    change = lax.custom_linear_solve(
        functools.partial(_kkt_product, at, system),
        -forcing,
        solve=lambda _, right: solve(right),
        transpose_solve=lambda _, right: solve_transposed(right),
        symmetric=True,
    )
    d_x, d_multipliers = jnp.split(change, [root.x.size])
    on_failure = functools.partial(_on_failure, settings, converged)
    return root, jax.tree.map(on_failure, _Root(d_x, d_multipliers, d_fun))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
