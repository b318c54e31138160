"""A function computes inside the solver what it computes outside, at every call."""

import collections
import dataclasses
import enum
import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src.tracing import trace
from jaxsqp._src.tracing.layout import Layout

X = np.array([0.5, 2.0])


def check(f, *args):
    """Compare f's value and gradient with those of a plain call."""
    x = jnp.asarray(X)
    traced, parameters = trace.trace(f, None, None, Layout.of(x), args)
    functions = traced.functions.for_kernel
    found = functions.values(x, parameters)[0], functions.gradient(x, parameters)
    for ours, theirs in zip(found, jax.value_and_grad(f)(x, *args), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)
    return traced


def scaled(x, factor):
    return jnp.sum(factor * x**2)


def through_attribute(make):
    holder = make()
    holder.value = 2.0
    return lambda x: scaled(x, holder.value), lambda: setattr(holder, "value", 3.0)


def through_entry(container):
    return lambda x: scaled(x, container[0]), lambda: container.__setitem__(0, 3.0)


def through_global(source):
    scope = {"value": 2.0, "jax": jax, "scaled": scaled, "collections": collections}
    exec(source, scope)
    return scope["f"], lambda: scope.update(value=3.0)


def through_rule(kind):
    slope = [2.0]
    if kind is jax.custom_jvp:
        square = kind(jnp.square)
        square.defjvp(lambda p, t: (square(*p), slope[0] * p[0] * t[0]))
    else:
        square = kind(jnp.square)
        square.defvjp(lambda x: (x * x, x), lambda x, bar: (slope[0] * x * bar,))
    return lambda x: square(x).sum(), lambda: slope.__setitem__(0, 3.0)


def through_numpy_state():
    np.random.seed(0)
    state = np.random.get_state()

    def f(x):
        before = np.random.get_state()
        value = np.random.uniform()
        np.random.set_state(before)
        return scaled(x, value)

    return f, lambda: np.random.set_state((state[0], state[1][::-1], *state[2:]))


def through_reference():
    reference = jax.new_ref(jnp.array(2.0))
    return lambda x: scaled(x, reference[...]), lambda: reference.__setitem__(..., 3.0)


CHANGES = {
    "module": lambda: through_attribute(lambda: types.ModuleType("config")),
    "class": lambda: through_attribute(lambda: type("Config", (), {})),
    "slots": lambda: through_attribute(type("Slots", (), {"__slots__": ["value"]})),
    "function attribute": lambda: through_attribute(lambda: lambda: None),
    "list": lambda: through_entry([2.0]),
    "dict": lambda: through_entry({0: 2.0}),
    "deque": lambda: through_entry(collections.deque([2.0])),
    "small array": lambda: through_entry(np.full(3, 2.0)),
    "large array": lambda: through_entry(np.full(10**5, 2.0)),
    "global": lambda: through_global("f = lambda x: scaled(x, value)"),
    "globals()": lambda: through_global("f = lambda x: scaled(x, globals()['value'])"),
    "behind vmap": lambda: through_global(
        "g = jax.vmap(lambda e: value * e)\nf = lambda x: g(x)[0]"
    ),
    "in a loop": lambda: through_global(
        "f = lambda x: jax.lax.fori_loop(0, 2, lambda _, y: value * y, x).sum()"
    ),
    "property of a named tuple": lambda: through_global(
        "class P(collections.namedtuple('P', 'a')):\n  b = property(lambda _: value)\n"
        "p = P(1)\nf = lambda x: scaled(x, p.b)"
    ),
    "custom_jvp": lambda: through_rule(jax.custom_jvp),
    "custom_vjp": lambda: through_rule(jax.custom_vjp),
    "NumPy's generator": through_numpy_state,
    "reference": through_reference,
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_second_call_sees_what_has_changed(name):
    f, change = CHANGES[name]()
    check(f)
    change()
    check(f)


def test_a_second_call_sees_a_changed_object_in_args():
    data = dataclasses.make_dataclass("Data", ["value"], slots=True)(2.0)
    f = lambda x, data: scaled(x, data.value)
    first = check(f, data)
    data.value = 3.0
    assert check(f, data) is first


@jax.tree_util.register_pytree_node_class
class Converting:
    def __init__(self, array):
        self.array = jnp.asarray(array)

    def tree_flatten(self):
        return [self.array], None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


Mode = enum.IntEnum("Mode", ["LOW", "HIGH"])
VALUES = {
    "negative power": (lambda k: 10**-k, 1),
    "large product": (lambda n: n * n / 1e10, 100_000),
    "large power": (lambda n: n**9 / 1e45, 100_000),
    "tiny float": (lambda a: a * a * 1e60, 1e-30),
    "is True": (lambda flag: 1.0 if flag is True else 2.0, True),
    "enum": (lambda mode: 1.0 if mode is Mode.LOW else 2.0, Mode.LOW),
    "isinstance": (lambda a: 1.0 if isinstance(a, float) else 2.0, 3.0),
    "math on a float": (math.sqrt, 4.0),
    "NumPy on an array": (lambda a: np.sqrt(a[a > 2]), np.array([1.0, 4.0])),
    "NumPy integer in a slice": (lambda k: np.arange(9)[:k].sum(), np.int64(4)),
    "integers beyond 32 bits": (lambda a: a[0] / 1e10, np.array([10**10])),
    "strings in an array": (lambda a: len(a[0]), np.array(["abc"])),
    "order of a dict": (lambda d: next(iter(d.values())), {"z": np.ones(2), "a": np.zeros(2)}),
    "keys that do not sort": (lambda d: d[1] + d["a"], {1: np.ones(2), "a": 2.0}),
    "pytree that converts": (lambda node: node.array, Converting(np.ones(2, np.float32))),
    "masked array": (lambda a: a.sum(), np.ma.array([1.0, 5.0], mask=[False, True])),
}


@pytest.mark.parametrize("name", VALUES)
def test_values_in_args_keep_their_meaning(name, float32):
    use, value = VALUES[name]
    check(lambda x, value: scaled(x, use(value)), value)


def test_a_number_in_args_may_be_used_as_an_array():
    f = lambda x, a: scaled(x, a[None].astype(x.dtype))
    traced, parameters = trace.trace(f, None, None, Layout.of(X), (3.0,))
    assert_allclose(traced.functions.values(X, parameters)[0], 3 * X @ X)


def test_numbers_in_loops_and_branches_are_data():
    def f(x, a, k):
        grown = lax.while_loop(lambda v: v < 9 * a, lambda v: v + (k + 2), 0.0)
        return lax.cond(x[0] > a, lambda: a * x[k], lambda: scaled(x, grown * k) + x[k])

    assert check(f, 0.25, 0) is check(f, 2.0, 1) is check(f, 0.125, -1)


@pytest.mark.parametrize(
    ("f", "args", "culprit"),
    [
        (lambda x, a: x[0] if a > 0 else x[1], (jnp.ones(()),), "of a JAX array in args"),
        (lambda x, a: x[0] if x[0] > a else x[1], (jnp.ones(()),), "of x in"),
        (lambda x, a: np.sqrt(a) * np.sqrt(x[0]), (np.ones(()),), "on x to NumPy"),
    ],
)
def test_errors_blame_the_value_that_is_traced(f, args, culprit):
    with pytest.raises(TypeError, match=culprit):
        trace.trace(f, None, None, Layout.of(X), args)


Weights = collections.namedtuple("Weights", "first rest")
TABLE = jnp.arange(2.0)


def plain(x, weights, *, power=2):
    terms = [math.pi * np.sqrt(2) * entry**power for entry in x]
    return (
        weights.first @ jnp.sin(x + TABLE + jnp.array([1.0, 2.0]))
        + sum(terms) * weights.rest["scale"]
    )


def test_plain_functions_of_new_arrays_are_not_traced_again(monkeypatch):
    check(functools.partial(plain, power=3), Weights(np.ones(2), {"scale": jnp.ones(())}))
    monkeypatch.setattr(trace, "_programs", None)
    check(functools.partial(plain, power=3), Weights(X, {"scale": jnp.array(X[0])}))


def test_a_callback_reaches_its_own_list_and_not_an_equal_one():
    def run(seen):
        def f(x):
            jax.debug.callback(lambda x: seen.append(x), x)
            return jnp.sum(x)

        traced, parameters = trace.trace(f, None, None, Layout.of(X), ())
        traced.functions.values(X, parameters)
        jax.effects_barrier()
        return seen

    assert [len(run([])), len(run([]))] == [1, 1]


def test_a_random_stream_that_f_chooses_for_itself():
    def draws():
        with jax.threefry_partitionable(False):
            return jax.random.uniform(jax.random.key(1), (3,))

    sol = solve(lambda x: jnp.sum((x - draws()) ** 2), None, jnp.zeros(3))
    assert_allclose(sol.x, jax.jit(draws)(), atol=1e-6)
