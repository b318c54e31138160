"""Pytree records and the control flow that the solver is written in."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a record's field as part of its structure rather than a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def serialisable(cls: type[T]) -> type[T]:
    """Let `jax.export` store functions that return this record, which has no static fields."""
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxsqp.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


def outside_any_trace() -> bool:
    """Whether this is plain Python, not under `jit`, `vmap`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current == get_opaque_trace_state())


def is_staging() -> bool:
    """Whether operations are being recorded to be compiled, as under `jit` or in a `scan`."""
    return not outside_any_trace() and isinstance(lax.iota(jnp.int32, 1), jax.core.Tracer)


def has_float64() -> bool:
    """Whether the default backend computes in float64, even while JAX's setting hides it."""
    return jax.default_backend() in ("cpu", "gpu")


def in_float64() -> contextlib.AbstractContextManager[Any]:
    """A context in which arrays may have the `widest` dtype, whatever JAX's setting is outside."""
    return jax.enable_x64(jax.enable_x64.value or has_float64())


def widest(dtype: Any) -> Any:
    return jnp.float64 if has_float64() else dtype


def mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays have the mesh that these arrays are typed with, if any."""
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)),
    ]
    return jax.sharding.use_abstract_mesh(
        next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    )


def on_one_device() -> bool:
    """Whether XLA is sure not to divide the work that is being traced."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays belong to no mesh."""
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX refuses under a named axis, of `shard_map` or `vmap`
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def vary_with(results: Sequence[Any], sources: Sequence[Any]) -> bool:
    """Under `shard_map`, whether these types differ between devices wherever those sources do."""
    axes = {axis for source in sources for axis in source.manual_axis_type.varying}
    return all(axes <= result.manual_axis_type.varying for result in results)


def device_varying(tree: T) -> T:
    """Under `shard_map`, mark every leaf as differing between devices; otherwise do nothing."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Array) -> Array:
        varying = jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(a for a in axes if a not in varying), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` whose carry may start constant under `shard_map`."""
    return lax.while_loop(
        condition, lambda carry: device_varying(body(carry)), device_varying(start)
    )


def repeat(times: int | Array, body: Callable[[Array, T], T], start: T) -> T:
    """Apply `body(index, carry)` for each index below `times`."""
    return loop(lambda c: c[0] < times, lambda c: (c[0] + 1, body(*c)), (jnp.int32(0), start))[1]


def run_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Apply `change` if `condition` holds."""
    return lax.cond(condition, lambda v: device_varying(change(v)), device_varying, value)


def run_in_place(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`run_if` as a loop of one pass or none, since a branch copies what it passes on."""
    return loop(lambda c: c[0], lambda c: (jnp.bool_(False), change(c[1])), (condition, value))[1]


def cast(tree: T, dtype: Any) -> T:
    """With every array of real numbers in this dtype."""

    def convert(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def computed_once(value: Array) -> Array:
    """The same small array. XLA copies a chain of cheap operations into every result that depends
    on it, which for a decision or a formula can be most of the program. It stops at a reduction."""
    twice = jnp.broadcast_to(value, (2, *jnp.shape(value)))
    padded = jnp.where(
        lax.broadcasted_iota(jnp.int32, twice.shape, 0) == 0, twice, jnp.zeros_like(twice)
    )
    return (
        jnp.any(padded, axis=0)
        if twice.dtype == bool
        else jnp.sum(padded, axis=0, dtype=twice.dtype)
    )


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
