"""A start or data that are sharded over explicit mesh axes. The solver slices and joins its vectors
freely, so it runs with those axes left to the compiler. What the user sees is given them back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsqp._src.control import mesh_of, outside_any_trace
from jaxsqp._src.interface.watcher import Watcher
from jaxsqp._src.options import Options
from jaxsqp._src.solution import Solution
from jaxsqp._src.tracing.layout import PyTree

Solve = Callable[[Any, PyTree], Solution]


def is_explicit(tree: PyTree) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(any(jax.typeof(leaf).sharding.spec) for leaf in arrays)


def adapted(options: Options, tree: PyTree) -> Options:
    """Without kernels, which cannot talk to other devices, if any of these arrays is divided."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    placed = (leaf for leaf in arrays if not isinstance(leaf, jax.core.Tracer))
    is_divided = is_explicit(tree) or not all(leaf.is_fully_replicated for leaf in placed)
    return replace(options, single_kernel=False) if is_divided else options


def _on(mesh: Mesh, tree: Any) -> Any:
    def relabelled(leaf: Any) -> Any:
        known = getattr(leaf, "sharding", None)
        if not isinstance(known, NamedSharding):
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, known.spec))

    return jax.tree.map(relabelled, tree)


def _directly(solve: Solve, inputs: Any, x0: PyTree, watcher: Watcher) -> Solution:
    mesh = next(filter(is_explicit, jax.tree.leaves((x0, inputs)))).sharding.mesh
    auto = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    outer, callback = jax.sharding.get_mesh(), watcher.callback

    def as_outside(iterate: Solution) -> Any:
        with jax.set_mesh(None if outer.empty else outer):
            return callback and callback(_on(mesh, iterate))

    watcher.callback = callback and as_outside
    try:
        with jax.set_mesh(auto):
            found = solve(*_on(auto, (inputs, x0)))
    except KeyboardInterrupt as interrupt:
        vars(interrupt).update(_on(mesh, vars(interrupt)))
        raise
    return _on(mesh, found)


def with_auto_axes(solve: Solve, inputs: Any, x0: PyTree, watcher: Watcher) -> Solution:
    if outside_any_trace():
        return _directly(solve, inputs, x0, watcher)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, x0)

    def apart(*args: Any) -> tuple[PyTree, Solution]:
        found = solve(*args)
        return found.x, replace(found, x=None)

    with mesh_of((x0, inputs)):
        x, rest = jax.sharding.auto_axes(apart, out_sharding=(specs, PartitionSpec()))(inputs, x0)
    return replace(rest, x=x)
