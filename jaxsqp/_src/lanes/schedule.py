"""How the lanes of a `vmap` are scheduled.

In lockstep every loop runs until its slowest lane is done, and nested loops multiply that wait.
A wide accelerator is worth it. A CPU is not: there the lanes run one after another, each taking
only its own branches, with its matrices in the first-level cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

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
