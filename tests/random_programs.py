"""Seeded random programs, for testing jaxsqp as a compiler is tested.

A program maps x and a table to a scalar through a few random steps. Each step takes two vectors and
a source of choices. `variant` changes the numbers that it closes over, and nothing else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special

N = 4


class Choices:
    """Structure depends on the seed alone, and data on the variant too."""

    def __init__(self, seed, variant):
        self.shape, self.data = np.random.default_rng(seed), np.random.default_rng([*seed, variant])

    def among(self, *options):
        return options[self.shape.integers(len(options))]

    def number(self):
        return float(self.data.uniform(0.5, 1.5))

    def array(self, *shape):
        return self.data.normal(size=shape) / 2

    def places(self, count=N):
        """They may repeat, be negative, or fall outside."""
        return self.data.integers(-N, N + 2, count)


def elementwise(a, b, c):
    unary = c.among(jnp.sin, jnp.arctan, special.erf, jax.nn.softplus, jax.nn.gelu, jnp.cumsum)
    return c.among(jnp.add, jnp.multiply, jnp.logaddexp)(unary(c.number() * a), b)


def powers(a, b, c):
    return (2 + a) ** c.number() * jnp.sqrt(2 + b) + jax.nn.relu(a) ** 3 / c.number()


def reductions(a, b, c):
    reduce = c.among(jnp.sum, jnp.prod, jnp.max, jnp.var, special.logsumexp, jnp.linalg.norm)
    return reduce(a + c.array(N)) * c.among(jnp.flip, jnp.sort, jnp.cumprod, jax.nn.softmax)(b)


def products(a, b, c):
    return c.among(
        lambda: c.array(N, N) @ a + b @ c.array(N, N),
        lambda: (jnp.outer(a, b) @ c.array(N, N)).sum(axis=1),
        lambda: jnp.einsum("bi,bij->jb", a.reshape(2, 2), c.array(2, 2, 2) * b[0]).ravel(),
        lambda: jnp.tensordot(a.reshape(2, 2), c.array(2, 2, N), 2),
        lambda: (jnp.outer(a, b)[:, :0] @ jnp.zeros((0, N))).sum(axis=0) + a,
    )()


def other_dtypes(a, b, c):
    def long_sum(dtype):  # exact if it is accumulated in float32, and not otherwise
        ones = jnp.asarray(c.data.integers(1, 3) * np.ones((N, 320)), dtype)
        return jnp.diag(ones @ ones.T).astype(a.dtype) / 320

    whole = jnp.asarray(c.data.integers(-3, 4, (N, N)))
    return c.among(
        lambda: a * long_sum(jnp.bfloat16),
        lambda: a * long_sum(jnp.float16),
        lambda: (whole @ whole) @ a / 9,
        lambda: ((whole > 0) @ (whole < 0)) @ a,
        lambda: jnp.real(jnp.outer(a + 1j * b, b - 1j) @ c.array(N, N)).sum(axis=0),
        lambda: (jnp.outer(a, b).astype(np.float32) @ np.eye(N, dtype="f")).sum(0).astype(a.dtype),
    )()


def gathers(a, b, c):
    return c.among(
        lambda: a.at[c.places()].get(mode=c.among("clip", "fill"), fill_value=0.5) * b,
        lambda: a[jnp.argsort(c.array(N))] * b,
        lambda: jnp.pad(lax.dynamic_slice(a, [int(c.places(1)[0])], [2]), 1) * b,
        lambda: jnp.stack([a[1] * b[2], a[0], b[3] ** 2, a[-1]]),
        lambda: jnp.interp(a, np.linspace(-2, 2, 7), c.array(7)) + b,
        lambda: jnp.convolve(a, b[:3], "same"),
    )()


def scatters(a, b, c):
    distinct, mode = c.data.permutation(N + 1)[:2], c.among("drop", "clip")
    return c.among(
        lambda: a.at[c.places()].add(b**2, mode=mode),
        lambda: a.at[distinct].set(b[:2] ** 2, mode="drop"),
        lambda: a.at[distinct].multiply(b[:2], mode="drop", unique_indices=True),
        lambda: a * jnp.asarray(2 + c.array(N) ** 2).at[distinct].apply(jnp.sqrt),
        lambda: a * jnp.asarray(c.array(N)).at[c.places()].max(c.array(N)),
        lambda: a * jnp.zeros(N, int).at[c.places()].add(1),
        lambda: jnp.zeros((N, N)).at[1].set(a).at[:, 2].add(b * a) @ b,
        lambda: jax.ops.segment_sum(a * b, c.places() % N, N),
    )()


def factorisations(a, b, c):
    matrix = 5 * jnp.eye(N) + jnp.outer(a, a)
    return c.among(
        lambda: jnp.linalg.solve(matrix, b),
        lambda: linalg.solve_triangular(jnp.linalg.cholesky(matrix), b, lower=True),
        lambda: jnp.linalg.slogdet(matrix)[1] * b,
    )()


def _simple(c):
    """A step to nest. It makes the same choices however often it is traced."""
    seed, variant = c.shape.integers(2**31, size=1), c.data.integers(2**31)
    step = c.among(elementwise, powers, products, gathers, scatters, factorisations, other_dtypes)
    return lambda a, b: jnp.tanh(step(a, b, Choices(seed, variant)))


def scans(a, b, c):
    inner, scale, rows = _simple(c), c.number(), c.array(c.among(0, 1, 3), N)

    def one_pass(carry, row):
        moving, constant, _ = carry
        return (inner(moving, b) * scale + row / 9, constant, row), (moving * constant, row)

    options = {"reverse": c.among(False, True), "unroll": c.among(1, 2)}
    (last, *_), (stack, _) = lax.scan(one_pass, (a, c.number(), b), rows, **options)
    return c.among(last, stack.sum(axis=0) + a)


def loops(a, b, c):
    inner, limit = _simple(c), 3 * c.number()
    return c.among(
        lambda: lax.fori_loop(0, 2, lambda i, value: inner(value, b) / (1 + i), a),
        lambda: a * lax.while_loop(lambda v: v < limit, lambda v: v + 0.75, 0.0),
        lambda: jax.vmap(inner, (0, None))(jnp.stack([a, b]), b).sum(axis=0),
    )()


def branches(a, b, c):
    first, second, scale = _simple(c), _simple(c), c.number()
    options = [first, second, lambda a, _: scale * jnp.ones_like(a)]
    return c.among(
        lambda: lax.cond(a[0] > 0, first, second, a, b),
        lambda: lax.switch(int(c.data.integers(4)), options, a, b),
        lambda: jnp.where(b > 0, first(a, b), scale),
    )()


def calls(a, b, c):
    return c.among(jax.jit, jax.checkpoint)(_simple(c))(a, b)


def custom_rules(a, b, c):
    """The rules are not the true derivatives, so that losing one, or a stale one, shows."""
    slope = c.number()
    forward = jax.custom_jvp(jnp.sin)
    forward.defjvp(lambda p, t: (forward(*p), slope * jnp.cos(*p) * t[0]))
    reverse = jax.custom_vjp(lambda k, v: jnp.sin(k * v), nondiff_argnums=(0,))
    reverse.defvjp(lambda k, v: (jnp.sin(k * v), v), lambda k, v, w: (slope * jnp.cos(k * v) * w,))
    return c.among(lambda: forward(a), lambda: reverse(2, a), lambda: a * lax.stop_gradient(b))()


def unused(a, b, c):
    c.among(jnp.std, jnp.sort, lambda v: _simple(c)(v, b), lambda v: jnp.sqrt(0 * v))(b)
    noise = jax.random.normal(jax.random.key(int(c.data.integers(99))), (N,))
    return c.among(a, 0 * a + b, jnp.zeros_like(a), a * noise)


def long_loop(a, b, c):
    """A Python loop to roll. Passes differ in their numbers, indices and data."""
    seed = c.shape.integers(2**31, size=1)
    step = c.among(elementwise, reductions, products, gathers, scatters, factorisations)
    kept = []
    for index in range(5):
        moved = step(a, b, Choices(seed, c.data.integers(2**31)))
        a = 0.9 * a + jnp.tanh(moved + b[index % N]) * (0.1 * c.number()) / (1 + a * a)
        kept.append(a[index % N])
    return c.among(a, a * jnp.mean(jnp.stack(kept)))


STEPS = [elementwise, powers, reductions, products, other_dtypes, gathers, scatters]
STEPS += [factorisations, scans, loops, branches, calls, custom_rules, unused]


def program(seed, variant=0):
    def function(x, table, _unused):
        c = Choices([seed], variant)
        values = [jnp.tanh(table), jnp.tanh(x)]
        steps = [c.among(*STEPS) for _ in range(c.among(1, 2, 2))]
        for step in steps + [long_loop] * (seed % 5 == 4):
            values.append(jnp.tanh(step(values[-1], c.among(*values), c)))
        return values[-1] @ c.array(N)

    return function
