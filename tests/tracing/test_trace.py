import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from helpers import compilations
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src.tracing.layout import Layout
from jaxsqp._src.tracing.trace import trace


def test_new_values_compile_nothing():
    def f(x, target, table, row, scale):
        walk = lambda total, _: (total + scale * (row + 1), None)
        return jnp.sum((x - target - table[row] - jax.lax.scan(walk, 0.0, length=2)[0]) ** 2)

    def run(shift):
        args = shift, shift * np.arange(3), int(shift), shift / 2
        limits = {"bounds": (-9 * shift, None), "tol": shift * 1e-9, "max_iter": int(50 * shift)}
        return solve(f, None, np.full(2, shift), args=args, **limits)

    with compilations() as first:
        run(1.0)
    with compilations() as second:
        sol = run(2.0)
    assert first
    assert not second
    assert_allclose(sol.x, 2 + 4 + 6)


def test_a_new_lambda_over_new_data_compiles_once():
    def run(data, level):
        f = lambda x: jnp.sum(jax.nn.relu(level - x) ** 3 + (x - data) ** 2)
        return solve(f, lambda x: x[0] - level, np.zeros(2)).x

    run(np.array([5.0, 6.0]), 1.0)
    with compilations() as later:
        found = [run(np.array([9.0, 7.0 + k]), float(k)) for k in range(3)]
    assert not later
    assert_allclose(found, [[0, 7], [1, 8], [2, 9]], atol=1e-7)


def distance_to(x, target):
    return jnp.sum((x - target) ** 2)


def test_arrays_are_read_at_the_call():
    """JAX shares the memory of an aligned NumPy array, and solves after the call has returned."""
    spare = np.zeros(4 * 48 + 8)
    start, upper, target, offset = spare[-spare.ctypes.data % 64 // 8 :][: 4 * 48].reshape(4, 48)
    found = []
    for level in range(1, 9):
        start[:], upper[:], target[:], offset[:] = level, level, 3 * level, -level
        f = lambda x, target: distance_to(x[1:], (target + offset)[1:] / 4)
        found.append(solve(f, None, start, bounds=(None, upper), args=(target,)))
    spare[:] = np.nan
    assert_allclose([sol.x[:2] for sol in found], np.outer(range(1, 9), [1, 0.5]))


def test_dropped_data_is_freed():
    def fit(data):
        traced = trace(lambda x: distance_to(x, data), None, None, Layout.of(np.zeros(2)), ())
        return traced[0], weakref.ref(data)

    kept = [fit(make((7, 2))) for make in (jnp.ones, np.ones)]
    gc.collect()
    assert [data() for _, data in kept] == [None, None]


def test_a_changed_closure_is_solved_afresh():
    target = np.array([1.0, 2.0])
    f = lambda x: jnp.sum((x - target) ** 2)
    assert_allclose(solve(f, None, [0.0, 0.0]).x, [1, 2])
    target[0] = 5
    assert_allclose(solve(f, None, [0.0, 0.0]).x, [5, 2])


def test_args_may_be_strings_and_shapes():
    f = lambda x, count, kind: (
        jnp.sum((x[:count] - {"high": 3}[kind]) ** 2) + jnp.sum(x[count:] ** 2)
    )
    assert_allclose(solve(f, None, np.ones(3), args=(2, "high")).x, [3, 3, 0], atol=1e-8)


def test_closure_over_integer_and_batched_tracers_under_grad_of_jit():
    @jax.jit
    def chosen(table, index):
        return solve(lambda x: (x - table[index] ** 2) ** 2, None, 0.0).x

    total = lambda table: jax.vmap(chosen, (None, 0))(table, jnp.array([0, 2])).sum()
    assert_allclose(jax.grad(total)(jnp.array([1.0, 2.0, 3.0])), [2, 0, 6], atol=1e-8)
