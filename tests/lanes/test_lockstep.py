"""The replay that runs lanes side by side, against plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_programs
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp._src.lanes import lockstep, schedule, stragglers


def side_by_side(function):
    return schedule.in_lockstep(jax.jit(function))


@pytest.mark.parametrize("seeds", [range(0, 4), range(5, 9), range(10, 14), range(15, 19)])
def test_random_programs_and_their_gradients(seeds):
    def function(x, table):
        return [jax.value_and_grad(random_programs.program(s))(x, table, None) for s in seeds]

    x, table = np.random.default_rng(0).normal(size=(2, 5, 4))
    found, expected = (
        jax.jit(jax.vmap(f, (0, None)))(x, table[0]) for f in (side_by_side(function), function)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-6), found, expected)


def test_a_slope_that_the_lanes_share_adds_to_one_that_they_do_not():
    slope = side_by_side(jax.grad(lambda x: x**3 - 10 * x))
    assert jax.vmap(slope)(jnp.array([1.0, 2.0])).tolist() == [-7, 2]


def collatz_steps(start, limit):
    step = lambda c: (lax.cond(c[0] % 2, lambda n: 3 * n + 1, lambda n: n // 2, c[0]), c[1] + 1)
    return lax.while_loop(lambda c: (c[0] != 1) & (c[1] < limit), step, (start, 0))[1]


def test_a_lane_in_another_branch_does_not_drive_a_loop():
    """From 0 the sequence never reaches 1, so under a plain `vmap` this would not end."""
    guarded = lambda n: lax.cond(n > 0, lambda: collatz_steps(n, 2**62), lambda: -1)
    assert jax.vmap(side_by_side(guarded))(jnp.array([27, 0, 6])).tolist() == [111, -1, 8]


def test_stragglers_finish_in_the_pool_and_nested_batches_are_one():
    starts, limits = np.arange(1, stragglers.WIDE_BATCH // 2 + 1), np.array([150, 999])
    nested = lambda f: jax.jit(jax.vmap(jax.vmap(f, (0, None)), (None, 0)))
    ours = nested(side_by_side(collatz_steps))
    assert "sort" in str(ours.trace(starts, limits).jaxpr)
    np.testing.assert_array_equal(ours(starts, limits), nested(collatz_steps)(starts, limits))


def test_a_finished_lane_keeps_what_inner_branches_and_loops_would_change():
    """Some results need no select of their own: those that only masked steps write."""

    def function(count):
        def one_pass(carry):
            k, kept, left, right, total = carry
            kept, left, right = lax.cond(
                k % 2, lambda a, b, c: (a, c, b), lambda a, b, c: (a + 1, b, c), kept, left, right
            )
            total = lax.while_loop(lambda t: t < 5 * k, lambda t: t + 3, total)
            return k + 1, kept, right, left, total

        return lax.while_loop(lambda c: c[0] < count, one_pass, (0, count, 10 * count, -count, 0))

    counts = jnp.arange(6)
    found = jax.vmap(side_by_side(function))(counts)
    np.testing.assert_array_equal(np.transpose(found), [function(count) for count in counts])


def test_lanes_write_at_a_place_that_they_share():
    def powers(x):
        write = lambda k, table: lax.dynamic_update_slice(table, x[None] ** k, (k, 1))
        return lax.fori_loop(1, 4, write, jnp.zeros((4, 3)))

    x = np.arange(10.0).reshape(5, 2)
    np.testing.assert_array_equal(jax.vmap(side_by_side(powers))(x), jax.vmap(powers)(x))


def test_spare_lanes_reach_neither_the_results_nor_a_callback():
    starts, seen = np.arange(1, lockstep.COLLIDING_LANES + 1), []
    steps = lambda n: collatz_steps(n, 999)
    np.testing.assert_array_equal(jax.vmap(side_by_side(steps))(starts), jax.vmap(steps)(starts))

    def watched(n):
        jax.debug.callback(lambda n: seen.append(int(n)), n)
        return n + 1

    jax.block_until_ready(jax.vmap(side_by_side(watched))(starts))
    jax.effects_barrier()
    assert sorted(seen) == starts.tolist()
