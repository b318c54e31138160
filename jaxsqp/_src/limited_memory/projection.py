"""The nearest step that keeps the bounds and the linearised constraints.

For given multipliers it is a clip, so this is Newton's method on the dual, whose unknowns are few.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.algebra.dense import indices, linear_solve, max_abs
from jaxsqp._src.control import loop, record, repeat, run_if
from jaxsqp._src.limited_memory.pairs import restricted
from jaxsqp._src.model.stopping import RESIDUAL_ULPS

# Newton's method ends within a few steps once the free variables are known; this bounds the rest.
MOST_STEPS = 50
# Dependent constraints make the dual flat, so its Hessian gets eps to this power on its diagonal.
DUAL_REGULARISATION = 3 / 4
# Multipliers that outgrow the data by 1/eps to this power owe their size to that alone.
EXPLOSION = 5 / 8
# A search ends where the dual's slope is within this share of its first.
LEVEL_SHARE = 0.3
# Until it has a point short of the dual's maximum, it cuts the step by this factor.
SEARCH_CUT = 8
# Enough for those cuts to undo the regularisation's step, and for halving to find a kink after.
MOST_TRIALS = 60
# This many variables' entries of the pairs fit into a CPU's second-level cache.
BLOCK = 2000


def _masked_products(rows: Array, free: Array) -> Array:
    """On a CPU in blocks, so that the masked copy stays in the cache. Each device that the
    variables may be sharded over takes a block from its own part."""
    parts = math.gcd(free.size, jax.device_count())
    rows, free = rows.reshape(len(rows), parts, -1), free.reshape(parts, -1)
    width = free.shape[1]
    length = min(BLOCK, width) if jax.default_backend() == "cpu" else width

    def add_block(k: Array, total: Array) -> Array:
        first = jnp.minimum(k * length, width - length)  # so the last overlaps the one before
        own, counted = (lax.dynamic_slice_in_dim(a, first, length, -1) for a in (rows, free))
        kept = jnp.where(counted & (indices(length) >= k * length - first), own, 0)
        return total + jnp.einsum("ipk,jpk->ij", kept, kept)

    return repeat(-(-width // length), add_block, jnp.zeros((len(rows),) * 2, rows.dtype))


def on_free(products: Array, rows: Array, free: Array) -> Array:
    """The products of these rows over the free variables alone, given those over all."""
    if not products.size:
        return products
    return run_if(~jnp.all(free), lambda _: _masked_products(rows, free), products)


@record
class Polytope:
    """values + normals·d <= 0, or = 0, and low <= d <= high. Normals have length 1 or 0."""

    normals: Array
    products: Array  # of the normals with one another
    values: Array
    equality: Array
    rounding: Array  # of the values
    low: Array
    high: Array

    def is_free(self, step: Array) -> Array:
        return (step > self.low) & (step < self.high)

    def excess(self, residual: Array) -> Array:
        return jnp.where(self.equality, jnp.abs(residual), residual)

    def gram(self, free: Array) -> Array:
        """The dual's curvature while these variables are free."""
        count, eps = self.values.size, float(jnp.finfo(self.values.dtype).eps)
        gram = on_free(self.products, self.normals, free)
        return gram + eps**DUAL_REGULARISATION * jnp.eye(count, dtype=gram.dtype)


@record
class Projection:
    step: Array
    unclipped: Array  # target − duals·normals
    duals: Array
    residual: Array  # of the linearised constraints


@record
class _Bracket:
    found: Projection
    short: Array  # the longest length known to be short of the maximum
    past: Array  # the shortest known to be past it; inf if none is
    trials: Array


def _moved(polytope: Polytope, unclipped: Array, duals: Array, change: Array) -> Projection:
    """With the duals changed. The step follows that change and not their sum, whose rounding would
    move every free variable the same way, and add up in a budget."""
    unclipped -= change @ polytope.normals
    step = jnp.clip(unclipped, polytope.low, polytope.high)
    return Projection(step, unclipped, duals + change, polytope.values + polytope.normals @ step)


def _newton_step(polytope: Polytope, here: Projection) -> Array:
    """Bertsekas's projected Newton step: a multiplier that is heading for zero goes there alone."""
    gram = polytope.gram(polytope.is_free(here.step))
    moves = polytope.equality | (here.duals * jnp.diagonal(gram) + here.residual > 0)
    step = linear_solve(restricted(gram, moves), jnp.where(moves, here.residual, 0))
    return jnp.where(moves, step, -here.duals)


def _search(polytope: Polytope, here: Projection, change: Array) -> Projection:
    """Near the maximum of the dual, which is concave and piecewise quadratic."""

    def attempt(last: _Bracket) -> _Bracket:
        length = jnp.where(last.short > 0, (last.short + last.past) / 2, last.past / SEARCH_CUT)
        length = jnp.minimum(length, 1)
        moved = length * change
        moved = jnp.where(polytope.equality, moved, jnp.maximum(moved, -here.duals))
        found = _moved(polytope, here.unclipped, here.duals, moved)
        slope, level = moved @ found.residual, LEVEL_SHARE * (moved @ here.residual)
        ends = ~(slope < -level) & ((slope <= level) | (length == 1)) & (level >= 0)
        is_short = (slope > 0) & (level > 0)
        short = jnp.where(is_short, length, last.short)
        past = jnp.where(is_short, last.past, length)
        return _Bracket(found, short, past, jnp.where(ends, MOST_TRIALS, last.trials + 1))

    zero = jnp.zeros((), change.dtype)
    first = _Bracket(here, zero, zero + jnp.inf, jnp.int32(0))
    return loop(lambda last: last.trials < MOST_TRIALS, attempt, first).found


def project(polytope: Polytope, target: Array, duals: Array) -> Projection:
    """From these multipliers on. If there is no such step, some residual is left."""
    first, eps = _moved(polytope, target, 0 * duals, duals), float(jnp.finfo(target.dtype).eps)
    if not duals.size:
        return first
    most = eps**-EXPLOSION * (max_abs(first.residual) + max_abs(target) + max_abs(duals))
    uncancelled = 2 * target.size**0.5 * max_abs(target)

    def is_unmet(carry: tuple[Projection, Array]) -> Array:
        here, count = carry
        # Duals that outgrow the target cancel one another, and their rounding is left.
        size = jnp.sqrt(here.step @ here.step) + jnp.maximum(max_abs(here.duals) - uncancelled, 0)
        unmet = jnp.where(here.duals != 0, jnp.abs(here.residual), polytope.excess(here.residual))
        return jnp.any(unmet > polytope.rounding + RESIDUAL_ULPS * eps * size) & (
            count < MOST_STEPS
        )

    def improve(carry: tuple[Projection, Array]) -> tuple[Projection, Array]:
        here, count = carry
        there = _search(polytope, here, _newton_step(polytope, here))
        # Where the constraints conflict, the multipliers explode, or grow and change nothing.
        changed = jnp.abs(there.residual - here.residual) > eps**0.5 * jnp.abs(here.residual)
        grows = jnp.abs(there.duals) >= jnp.abs(here.duals)
        is_idle = ~jnp.any(changed & (there.duals != 0)) & jnp.all(grows) & (count > 0)
        return there, jnp.where(is_idle | (max_abs(there.duals) > most), MOST_STEPS, count + 1)

    return loop(is_unmet, improve, (first, jnp.int32(0)))[0]
