"""The derivative of a solution, by implicit differentiation of the KKT equations.

There ∇L(x, λ; θ) = 0, and each constraint c that counts has c + s = 0 with a constant s·λ. So

    [H  Aᵀ] [dx]     [∂∇L/∂θ · dθ]
    [A  −C] [dλ] = − [∂c/∂θ · dθ]

with H the exact Hessian of L, and C = s/λ. Without smoothing, only the active constraints count,
and s = 0. The loop itself is never differentiated.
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
from jaxsqp._src.derivative import barrier_system, central_path, dense_system, iterative_system
from jaxsqp._src.derivative.local_model import Anchor
from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.driver.state import Report
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model.differentiation import directional, forward_directional
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.options import Settings
from jaxsqp._src.status import Status

_SOLVERS: dict[type, Callable[..., Array]] = {
    barrier_system.BarrierSystem: barrier_system.solve,
    dense_system.DenseSystem: dense_system.solve,
    iterative_system.IterativeSystem: iterative_system.solve,
}


@record
class _Root:
    x: Array
    multipliers: Array
    fun: Array


@record
class _Equations:
    """The KKT equations near an anchor."""

    oracle: Oracle
    x: Array
    multipliers: Array
    anchor: Anchor


def has_derivative(settings: Settings, status: Array) -> Array:
    """A solution has. In real time, so has an iterate at which the steps have ended."""
    statuses = [Status.CONVERGED, *[Status.MAX_ITER, Status.STALLED] * settings.real_time]
    return functools.reduce(jnp.logical_or, (status == int(own) for own in statuses))


def differentiable(
    settings: Settings, oracle: Oracle, outcome: Outcome, smoothing: Array | None
) -> Outcome:
    """`outcome`, with x, f and the multipliers made functions of the problem's parameters."""
    report = outcome.report
    plain = replace(oracle, problem=replace(oracle.problem, residual_count=0, limits=None))  # type: ignore[arg-type]
    root = _attach(settings, plain, report, outcome.status, smoothing)
    report = replace(report, x=root.x, multipliers=root.multipliers, fun=root.fun)
    return replace(outcome, report=report)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    settings: Settings, oracle: Oracle, report: Report, status: Array, smoothing: Array | None
) -> _Root:
    return _Root(report.x, report.multipliers, report.fun)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _anchored(settings: Settings, oracle: Oracle, anchor: Anchor, system: Any) -> _Root:
    """The anchor as a function of the parameters, for higher derivatives. They never read f."""
    return _Root(anchor.x, anchor.multipliers, jnp.zeros_like(anchor.x[0]))


def _gaps(at: _Equations) -> Array:
    """s, such that s·λ is as at the anchor."""
    anchor, is_open = at.anchor, (at.anchor.gaps > 0) & (at.anchor.multipliers > 0)
    growth = jnp.where(is_open, at.multipliers / jnp.where(is_open, anchor.multipliers, 1), 1)
    return anchor.gaps / growth


def _residuals(at: _Equations, has_bounds: bool) -> tuple[Array, Array]:
    """∇L; and c + s, followed by L. One summand of the functions has the bounds and s."""
    oracle, problem, x = at.oracle, at.oracle.problem, at.x
    weights = jnp.ones((), x.dtype), at.multipliers[: problem.general]
    gradient, (fun, general) = oracle.functions.gradient_and_values(x, oracle.parameters, *weights)
    constraints = problem.with_bounds(x, general) if has_bounds else problem.padded(general)
    if has_bounds and problem.bounded:
        lower, upper = jnp.split(at.multipliers[problem.general :], 2)
        gradient += upper - lower
    constraints = jnp.where(at.anchor.included, constraints, 0)
    lagrangian = fun + jnp.sum(at.multipliers * constraints)
    return gradient, jnp.append(constraints + _gaps(at) if has_bounds else constraints, lagrangian)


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
        tangent = d_x, jnp.where(at.anchor.included, d_multipliers, 0)

        def at_unknowns(share: _Equations, unknowns: tuple[Array, Array]) -> _Equations:
            return replace(share, x=unknowns[0], multipliers=unknowns[1])

        return _change(own, at_unknowns, (own.x, own.multipliers), tangent)[:-1]

    directions, leaves = _moving((tangents[0], tangents[2])), jax.tree.leaves((at, change))
    with solver_settings():
        return jax.jvp(product, ({i: leaves[i] for i in directions},), (directions,))


_kkt_product.defjvp(_kkt_product_jvp, symbolic_zeros=True)


def _factorised(
    settings: Settings, oracle: Oracle, report: Report, status: Array, smoothing: Array | None
) -> tuple[Anchor, Any]:
    """From the solution alone: nothing that a method measured on its way there."""
    wanted = has_derivative(settings, status)
    if (
        settings.method == "interior"
        or smoothing is not None
        or (settings.real_time and settings.is_dense)
    ):
        converged = status == int(Status.CONVERGED)
        return run_lanes(
            central_path.follow, settings, oracle, report, wanted, converged, smoothing
        )
    factorise = dense_system.factorise if settings.is_dense else iterative_system.factorise
    return run_lanes(factorise, settings, oracle, report, wanted)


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


def _unchecked(oracle: Oracle) -> Oracle:
    """The solve has already made the user's checks at its solution."""
    return replace(oracle, functions=oracle.functions.unchecked)


def _tangent(
    settings: Settings, oracle: Oracle, anchor: Anchor, system: Any, of_oracle: Any
) -> tuple[_Root, _Root]:
    """The anchor, and how it moves with the parameters."""
    root, found = _anchored(settings, oracle, anchor, system), anchor.found
    leaves, directions = jax.tree.leaves(oracle), _moving(of_oracle)
    moving = {i: leaves[i] for i in directions}
    for i, leaf in moving.items():
        # Under `shard_map`, a value that the devices share cannot be masked for one of them.
        if vary_with([jax.typeof(leaf)], [jax.typeof(found)]):
            directions[i] = _on_failure(settings, found, directions[i])
            moving[i] = jnp.where(found, leaf, lax.stop_gradient(leaf))
    at = _Equations(_with_leaves(oracle, moving), root.x, root.multipliers, anchor)

    def at_parameters(share: _Equations, moved: dict[int, Array]) -> _Equations:
        return replace(share, oracle=_with_leaves(share.oracle, moved))

    def solve(_: Any, right: Array) -> Array:
        fixed = lax.stop_gradient(at.oracle)
        return run_lanes(_SOLVERS[type(system)], settings, fixed, system, right)

    changes = _change(at, at_parameters, moving, directions)
    product = functools.partial(_kkt_product, at, system)
    change = lax.custom_linear_solve(product, -changes[:-1], solve, symmetric=True)
    d_x, d_multipliers = jnp.split(change, [root.x.size])
    # df = ∂L/∂θ·dθ + λ·ds, which is the envelope theorem if s = 0. And λ·ds = −s·dλ.
    d_fun = changes[-1]
    if settings.smooths:
        d_fun -= _gaps(at) @ d_multipliers
    on_failure = functools.partial(_on_failure, settings, found)
    return root, jax.tree.map(on_failure, _Root(d_x, d_multipliers, d_fun))


@solver_settings()
def _attach_jvp(
    settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Root, _Root]:
    oracle = _unchecked(primals[0])
    anchor, system = _factorised(
        settings, lax.stop_gradient(oracle), *lax.stop_gradient(primals[1:])
    )
    return _attach(settings, *primals), _tangent(settings, oracle, anchor, system, tangents[0])[1]


@solver_settings()
def _anchored_jvp(
    settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Root, _Root]:
    oracle, anchor, system = primals
    return _tangent(settings, oracle, anchor, system, tangents[0])


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
_anchored.defjvp(_anchored_jvp, symbolic_zeros=True)
