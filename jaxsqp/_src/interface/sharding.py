"""A start that is sharded over explicit mesh axes. The solver slices and joins its vectors freely,
so it runs with those axes left to the compiler, and its result is given them back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsqp._src.control import mesh_of, outside_any_trace
from jaxsqp._src.solution import Solution
from jaxsqp._src.tracing.layout import PyTree


def is_explicit(x0: PyTree) -> bool:
    return any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(x0))


def _on(mesh: Mesh, tree: Any) -> Any:
    def relabelled(leaf: Any) -> Any:
        known = getattr(leaf, "sharding", None)
        if not isinstance(known, NamedSharding):
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, known.spec))

    return jax.tree.map(relabelled, tree)


def with_auto_axes(solve: Callable[[Any, PyTree], Solution], inputs: Any, x0: PyTree) -> Solution:
    if outside_any_trace():
        mesh = next(leaf for leaf in jax.tree.leaves(x0) if is_explicit(leaf)).sharding.mesh
        auto = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        with jax.set_mesh(auto):
            found = solve(*_on(auto, (inputs, x0)))
        return _on(mesh, found)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, x0)

    def apart(*args: Any) -> tuple[PyTree, Solution]:
        found = solve(*args)
        return found.x, replace(found, x=None)

    with mesh_of(x0):
        x, rest = jax.sharding.auto_axes(apart, out_sharding=(specs, PartitionSpec()))(inputs, x0)
    return replace(rest, x=x)
