"""Dividing lanes among chunks and devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxsqp._src import releases
from jaxsqp._src.control import outside_any_trace
from jaxsqp._src.tracing.layout import PyTree

T = TypeVar("T")


def _length(lanes: PyTree) -> int:
    return len(jax.tree.leaves(lanes)[0])


def _resized(lanes: PyTree, length: int) -> PyTree:
    """Cut to a length, or padded to it with copies of the last lane."""

    def resize(leaf: jax.Array) -> jax.Array:
        padding = [(0, max(length - len(leaf), 0))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge")[:length]

    return lanes if length == _length(lanes) else jax.tree.map(resize, lanes)


def _in_chunks(
    function: Callable[[Any, PyTree], T], shared: Any, lanes: PyTree, chunk_size: int
) -> T:
    """Equal chunks, so that the solver is compiled once."""
    count, batched = _length(lanes), jax.vmap(lambda lane: function(shared, lane))
    chunks = math.ceil(count / chunk_size)
    if chunks == 1:
        return batched(lanes)
    padded = math.ceil(count / chunks) * chunks
    stacked = jax.tree.map(
        lambda leaf: leaf.reshape(chunks, padded // chunks, *leaf.shape[1:]),
        _resized(lanes, padded),
    )
    return _resized(
        jax.tree.map(lambda leaf: leaf.reshape(padded, *leaf.shape[2:]), lax.map(batched, stacked)),
        count,
    )


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def with_automatic_axes(mesh: Mesh | None, function: Callable[[PyTree], T], lanes: PyTree) -> T:
    """`function(lanes)`, free to pad and index across lanes even on a mesh with explicit axes."""
    if mesh is None:
        return function(lanes)
    typed = any(jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in jax.tree.leaves(lanes))
    if not (typed or jax.sharding.get_abstract_mesh().explicit_axes):
        return function(lanes)
    with (
        jax.set_mesh(mesh)
        if outside_any_trace()
        else jax.sharding.use_abstract_mesh(mesh.abstract_mesh)
    ):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(lanes)


def map_lanes(
    function: Callable[[Any, PyTree], T],
    shared: Any,
    lanes: PyTree,
    chunk_size: int,
    mesh: Mesh | None,
) -> T:
    """`function(shared, lane)` for each lane. Each device loops over its share on its own."""
    if mesh is None:
        return _in_chunks(function, shared, lanes, chunk_size)
    count, divided = _length(lanes), PartitionSpec(mesh.axis_names)
    per_device = jax.shard_map(
        lambda shared, lanes: _in_chunks(function, shared, lanes, chunk_size),
        mesh=_automatic(mesh),
        in_specs=(PartitionSpec(), divided),
        out_specs=divided,
        check_vma=False,
    )
    return _resized(
        per_device(shared, _resized(lanes, math.ceil(count / mesh.size) * mesh.size)), count
    )


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies. Arrays spread over hosts are gathered, so every host must call this."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return releases.experimental("multihost_utils").process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)
