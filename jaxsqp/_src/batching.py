"""How the lanes of a `vmap` are scheduled. No mathematics.

In lockstep every loop runs until its slowest lane is done, and nested loops multiply that wait.
A wide accelerator is worth it. A CPU is not: there the lanes run one after another, each taking
only its own branches, with its matrices in the first-level cache.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jaxsqp._src import kernel
from jaxsqp._src.linalg import full_precision
from jaxsqp._src.options import Options
from jaxsqp._src.problem import Problem

T = TypeVar("T")


def _at_full_precision(lane: Callable[..., T], *args: Any) -> T:
    with full_precision():
        return lane(*args)


def run_lanes(lane: Callable[..., T], options: Options, problem: Problem, *args: Any) -> T:
    """`lane(problem, *args)`, scheduled under any enclosing `vmap`. Not differentiable."""
    # Set inside the lane, because a vmap rule may trace it again outside any caller's context.
    lane = functools.partial(_at_full_precision, lane)
    on_cpu = jax.default_backend() == "cpu"
    if options.schedule == "lockstep" or (options.schedule == "auto" and not on_cpu):
        return lane(problem, *args)
    with_kernels = options.single_kernel and kernel.is_available()
    if with_kernels and problem.functions.is_small:
        problem = replace(problem, functions=problem.functions.for_kernel)
    leaves, structure = jax.tree.flatten((problem, *args))
    flat_lane = jax.jit(lambda *leaves: lane(*jax.tree.unflatten(structure, leaves)))
    each, fused = kernel.arrange(flat_lane, leaves) if with_kernels else (flat_lane, False)
    return _sequential(each, fused)(*leaves)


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


def _sequential(function: Callable[..., T], fused: bool) -> Callable[..., T]:
    scheduled = custom_vmap(kernel.as_kernel(function) if fused else function)

    @scheduled.def_vmap
    def in_turn(_: int, is_batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def over_lanes(*leaves: Any) -> T:
            def one_lane(own: dict[int, Any]) -> T:
                return function(*(own.get(i, shared) for i, shared in enumerate(leaves)))

            return lax.map(one_lane, {i: leaf for i, leaf in enumerate(leaves) if is_batched[i]})

        results = _per_device(_sequential(over_lanes, fused), is_batched, leaves)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return scheduled
