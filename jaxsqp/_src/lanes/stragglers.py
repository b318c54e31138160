"""Finishing the few slow lanes of a wide batch in a narrow pool."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import loop

# Which lanes are still running, and what they carry. The lanes lie along the last axis.
Lanes = tuple[Array, list[Any]]

# The pool compiles the loop a second time, which pays only where arithmetic outweighs launches.
WIDE_BATCH = 8192
# The batch hands over once one lane in this many is left, to a pool with room for one in that many.
HANDOVER, POOL = 16, 64


def run(
    one_pass: Callable[[list[Any], Lanes], Lanes], fixed: list[Any], wide: list[bool], state: Lanes
) -> list[Any]:
    """Apply `one_pass(fixed, state)` until no lane runs. The `wide` fixed values have lanes."""

    def until(left: Any, fixed: list[Any], state: Lanes) -> Lanes:
        return loop(lambda s: jnp.sum(s[0]) > left, functools.partial(one_pass, fixed), state)

    lanes = state[0].size
    if not isinstance(lanes, int) or lanes < WIDE_BATCH:  # an export may leave it open
        return loop(lambda s: jnp.any(s[0]), functools.partial(one_pass, fixed), state)[1]
    width = lanes // POOL

    def refill(state: Lanes) -> Lanes:
        # Running lanes come first, and finished ones fill any room that is left.
        chosen = jnp.argsort(~state[0], stable=True)[:width]
        own = [a[..., chosen] if has else a for a, has in zip(fixed, wide, strict=True)]
        left = jnp.where(jnp.sum(state[0]) > width, width // 2, 0)
        pool = until(left, own, jax.tree.map(lambda a: a[..., chosen], state))
        return jax.tree.map(lambda a, b: a.at[..., chosen].set(b, unique_indices=True), state, pool)

    return loop(lambda s: jnp.any(s[0]), refill, until(lanes // HANDOVER, fixed, state))[1]
