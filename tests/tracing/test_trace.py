import functools

import jax
import jax.numpy as jnp
import numpy as np
from helpers import compilations
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src.tracing.fingerprint import Fingerprint


def test_a_second_call_neither_traces_nor_compiles():
    calls = []

    def f(x, target, power):
        calls.append(x)
        return jnp.sum((x - target) ** 2) * power

    def run(shift):
        return solve(
            f,
            None,
            np.full(2, shift),
            args=(shift, int(shift)),
            bounds=(-9 * shift, None),
            tol=shift * 1e-9,
            max_iter=int(50 * shift),
        )

    with compilations() as first:
        run(1.0)
    with compilations() as second:
        sol = run(2.0)
    assert first
    assert not second
    assert len(calls) == 1
    assert_allclose(sol.x, 2)


def test_a_changed_closure_is_solved_afresh():
    target = np.array([1.0, 2.0])
    f = lambda x: jnp.sum((x - target) ** 2)
    assert_allclose(solve(f, None, [0.0, 0.0]).x, [1, 2])
    target[0] = 5
    assert_allclose(solve(f, None, [0.0, 0.0]).x, [5, 2])


class Model:
    def __init__(self):
        self.weights = {"scale": 1.0}

    def __call__(self, x):
        return self.weights["scale"] * x


def test_fingerprint_sees_globals_helpers_and_attributes():
    scope = {"shift": 1.0, "model": Model()}
    exec("def helper(x): return model(x) - shift\ndef f(x): return [helper(v) for v in x]", scope)
    key = lambda: Fingerprint(functools.partial(scope["f"])).key
    keys = [key(), key()]
    scope["shift"] = 2.0
    keys.append(key())
    scope["model"].weights["scale"] = 3.0
    keys.append(key())
    assert keys[0] == keys[1]
    assert len(set(keys)) == 3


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


def test_objective_with_a_while_loop_uses_forward_mode():
    def f(x):
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        return jnp.sum((doubled - 1) ** 2)

    assert_allclose(solve(f, None, np.zeros(20)).x, 0.25, atol=1e-8)


def test_function_with_only_a_first_reverse_derivative():
    on_host = lambda function, x: jax.pure_callback(
        function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
    )
    exp = jax.custom_vjp(lambda x: on_host(np.exp, x))
    exp.defvjp(lambda x: (exp(x), x), lambda x, bar: (bar * on_host(np.exp, x),))
    sol = solve(lambda x: -jnp.sum(x), lambda x: jnp.sum(exp(x)) - 6, np.zeros(2))
    assert sol.success
    assert_allclose(sol.x, np.log(3), atol=1e-7)
