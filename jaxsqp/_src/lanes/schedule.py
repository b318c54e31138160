"""How the lanes of a `vmap` are scheduled.

In lockstep every loop runs until its slowest live lane is done, and nested loops add up that wait.
A wide accelerator is worth it. A CPU is not: there the lanes run one after another, each taking
only its own branches, with its matrices in the first-level cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.control import in_float64
from jaxsqp._src.lanes import lockstep
from jaxsqp._src.options import Schedule

T = TypeVar("T")


def is_sequential(schedule: Schedule) -> bool:
    return schedule == "sequential" or (schedule == "auto" and jax.default_backend() == "cpu")


def _per_device(
    over_lanes: Callable[..., T], is_batched: list[bool], leaves: tuple[Any, ...]
) -> Callable[..., T]:
    """If the lanes are explicitly sharded, let each device loop over its own."""
    shardings = [
        jax.typeof(leaf).sharding
        for leaf, batched in zip(leaves, is_batched, strict=True)
        if batched
    ]
    sharded = next((sharding for sharding in shardings if sharding.spec[0] is not None), None)
    if sharded is None:
        return over_lanes
    divided = PartitionSpec(sharded.spec[0])
    specs = tuple(divided if batched else PartitionSpec() for batched in is_batched)
    return jax.shard_map(
        over_lanes, mesh=sharded.mesh, in_specs=specs, out_specs=divided, check_vma=False
    )


def sequential(function: Callable[..., T], enclose: Callable[..., Any]) -> Callable[..., T]:
    """`function`, whose lanes run in turn. `enclose` wraps the outermost loop over them."""
    scheduled = custom_vmap(enclose(function))

    @scheduled.def_vmap
    def in_turn(_: int, is_batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def over_lanes(*leaves: Any) -> T:
            def one_lane(own: dict[int, Any]) -> T:
                return function(*(own.get(i, shared) for i, shared in enumerate(leaves)))

            return lax.map(one_lane, {i: leaf for i, leaf in enumerate(leaves) if is_batched[i]})

        results = _per_device(sequential(over_lanes, enclose), is_batched, leaves)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return scheduled


def in_lockstep(jitted: Any) -> Callable[..., Any]:
    """A jitted function of arrays, whose lanes run side by side."""
    scheduled = custom_vmap(jitted)

    @scheduled.def_vmap
    def side_by_side(lanes: int, is_batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        results = _per_device(_together(jitted, is_batched), is_batched, leaves)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return scheduled


def _together(jitted: Any, is_batched: list[bool]) -> Callable[..., Any]:
    """The function over one axis of lanes. A further `vmap` lengthens that axis."""

    @custom_vmap
    def over_lanes(*leaves: Any) -> Any:
        pairs = zip(leaves, is_batched, strict=True)
        traced = jitted.trace(*(jnp.zeros_like(a, shape=a.shape[1:]) if b else a for a, b in pairs))
        # The lane may be using float64.
        with in_float64(), solver_settings():
            results = lockstep.over_lanes(traced.jaxpr, is_batched, *leaves)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    @over_lanes.def_vmap
    def merged(outer: int, in_outer: list[bool], *leaves: Any) -> tuple[Any, Any]:
        both = list(zip(leaves, in_outer, is_batched, strict=True))
        inner = next(leaf.shape[int(a)] for leaf, a, b in both if b)

        def flat(leaf: Any, has_outer: bool, has_inner: bool) -> Any:
            leaf = jnp.expand_dims(leaf, [0] * (not has_outer) + [1] * (not has_inner))
            own = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, inner, *own)).reshape(outer * inner, *own)

        over_both = _together(jitted, [a or b for _, a, b in both])
        results = over_both(*(flat(leaf, a, b) if a or b else leaf for leaf, a, b in both))
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return over_lanes
