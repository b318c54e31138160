"""Patterns against dense Jacobians by autodiff, at a point where nothing vanishes by chance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_programs
from jax import lax
from jax.experimental import sparse as jax_sparse
from scipy import sparse

from jaxsqp._src.sparse import colouring
from jaxsqp._src.sparse.limits import TooDenseError
from jaxsqp._src.tracing import sparsity
from jaxsqp._src.tracing.layout import Layout
from jaxsqp._src.tracing.trace import trace

N = 40
RANDOM = np.random.default_rng(0)
X, PLACES = RANDOM.uniform(0.5, 1.5, N), RANDOM.integers(-N, N, 25)
BAND = np.eye(N) * 2 - np.eye(N, k=3)
SMALL_BAND = jax_sparse.BCOO.fromdense(BAND[:10, :10])
PAIRS = np.column_stack([np.arange(25), PLACES % N])


@jax.custom_vjp
def reverse_only(x):
    return x[1:] * x[:-1]


reverse_only.defvjp(
    lambda x: (reverse_only(x), x),
    lambda x, w: (jnp.pad(w * x[1:], (0, 1)) + jnp.pad(w * x[:-1], (1, 0)),),
)
mirrored = jax.custom_jvp(lambda x: x)
mirrored.defjvp(lambda primals, tangents: (primals[0], tangents[0][::-1]))


def walk(carry, row):
    return jnp.stack([row[0], carry[0]]), carry[1] * row[1]


EXACT = {
    "slices": lambda x: [x[::3] * x[1], jnp.diff(x, 2), jnp.roll(x, 5), jnp.flip(x) ** 2],
    "shapes": lambda x: jnp.tile(x.reshape(5, 8).T[1:3], (2, 1)) * jnp.stack([x[:5]] * 4),
    "padding": lambda x: lax.pad(x, x[0], [(-2, 3, 1)]),
    "sums": lambda x: [x.reshape(4, 10).sum(1), jnp.cumsum(x[:6]), jnp.prod(x[7:10])],
    "gathers": lambda x: [
        x[PLACES],
        x.reshape(8, 5)[PLACES % 8, 1:3],
        x.at[PLACES * 2].get(mode="fill"),
    ],
    "scatters": lambda x: [x.at[PLACES].add(x[:25] ** 2), x.at[np.array([4, 9])].set(x[:2])],
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [7], [3]), [20]),
    "masks": lambda x: [jnp.where(np.arange(N) % 2, x, x[::-1]), jnp.tril(x[:36].reshape(6, 6))],
    "convolution": lambda x: [jnp.convolve(x, np.array([1.0, 2, 3]), "same")],
    "image": lambda x: jax.scipy.signal.convolve2d(x.reshape(5, 8), np.ones((2, 3)), "valid"),
    "pooling": lambda x: lax.reduce_window(x, 0.0, lax.add, [4], [3], [(1, 2)]),
    "constant matrix": lambda x: [BAND @ x, x @ (3 * BAND), (BAND * x).sum(1)],
    "batched product": lambda x: jnp.einsum(
        "bij,bj->ib", x[:24].reshape(4, 3, 2), x[24:32].reshape(4, 2)
    ),
    "BCOO": lambda x, a=jax_sparse.BCOO.fromdense(BAND): [a @ x, x @ a],  # noqa: B008
    "BCSR": lambda x, a=jax_sparse.BCSR.fromdense(BAND): a @ x**2,  # noqa: B008
    "vmap and jit": lambda x: jax.vmap(jax.jit(lambda i: x[i] * x[i + 2]))(jnp.arange(30)),
    "map": lambda x: lax.map(lambda row: row[0] * row[1:] * x[0], x.reshape(10, 4)),
    "scan": lambda x: [lax.scan(walk, x[:2], x.reshape(20, 2), reverse=r) for r in (False, True)],
    "counted loop": lambda x: lax.fori_loop(0, 9, lambda i, y: y.at[i].set(x[2 * i] * x[i]), x),
    "python loop": lambda x: [jnp.sin(x[k % N] * x[(3 * k) % N]) + 0.1 * k for k in range(130)],
    "small solves": lambda x: jnp.linalg.solve(
        x[:32].reshape(8, 2, 2) + 3 * np.eye(2), x[:16].reshape(8, 2, 1)
    ),
    "custom rules": lambda x: [mirrored(x), jax.checkpoint(jax.nn.softplus)(x)],
    "reverse only": reverse_only,
    "assembled matrix": lambda x: (
        functools.reduce(
            lambda a, k: a.at[k : k + 2 + k % 3, k : k + 2].add(1.0), range(N - 4), jnp.eye(N)
        )
        @ x
    ),
    "index in a loop": lambda x: lax.fori_loop(
        0, N - 1, lambda i, y: y.at[i].set(x[i + 1] - x[i]), jnp.zeros(N)
    ),
    "index in a branch": lambda x: lax.cond(x[0] > 0, lambda: x[PLACES], lambda: x[PLACES] ** 2),
    "BCOO under vmap": lambda x: jax.vmap(lambda row: SMALL_BAND @ row)(x.reshape(4, 10)),
    "BCOO of variables": lambda x: jax_sparse.BCOO((x[:25], PAIRS), shape=(N, N)) @ x,
}


def flat(function):
    return lambda x, *args: jnp.concatenate(
        [a.ravel() for a in jax.tree.leaves(function(x, *args))]
    )


def found(g, args=(), f=lambda x, *_: x[0], x=X):
    return sparsity.find(*trace(f, g, None, Layout.of(x), args))


@pytest.mark.parametrize("name", EXACT)
def test_jacobian_patterns_are_exact(name):
    expected = np.asarray(jax.jit(jax.jacrev(flat(EXACT[name])))(X)) != 0
    np.testing.assert_array_equal(found(EXACT[name]).jacobian.toarray() != 0, expected)


@pytest.mark.parametrize(
    "name", ["slices", "gathers", "convolution", "BCOO", "scan", "reverse only"]
)
def test_hessian_patterns_are_exact(name):
    f = lambda x: jnp.sum(jnp.sin(jnp.nan_to_num(flat(EXACT[name])(x))))
    expected = np.asarray(jax.jit(jax.jacrev(jax.grad(f)))(X)) != 0
    np.testing.assert_array_equal(found(None, f=f).hessian.toarray() != 0, expected)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_hide_nothing(seed):
    x, args = X[:4], (X[4:8], X[:3])
    f = random_programs.program(seed)
    hessian = np.asarray(jax.jit(jax.jacrev(jax.grad(f)))(x, *args))
    assert found(None, args, f, x).hessian.toarray()[hessian != 0].all()


def test_values_that_happen_to_be_zero_and_branches_not_taken_hide_nothing():
    def g(x, weights):
        either = lax.cond(x[0] > 0, lambda: x[1:3], lambda: x[5:7])
        return [weights * x[:2], either, jnp.maximum(x[8], x[9]), x[:3][jnp.argmax(x[:3])]]

    expected = [[0], [1], [1, 5], [2, 6], [8, 9], [0, 1, 2]]
    assert found(g, (np.zeros(2),)).jacobian.tolil().rows.tolist() == expected


def test_an_index_that_rounding_decides_counts_both_ways():
    held = lambda x: x[jnp.linspace(0, N - 1, 196).astype(int)]
    pattern = found(held).jacobian.toarray() != 0
    assert pattern.sum(1).max() == 2
    for jacobian in (jax.jacrev(held), jax.jit(jax.jacrev(held))):
        assert pattern[np.asarray(jacobian(X)) != 0].all()


def test_new_indices_and_new_zeros_give_a_new_pattern():
    for places in ([1, 2], [3, 30]):
        assert found(lambda x, i: x[i], (np.array(places),)).jacobian.indices.tolist() == places
    product = lambda x, matrix: matrix @ x
    assert found(product, (BAND,)) is found(product, (2 * BAND,))
    assert found(product, (BAND.T,)).jacobian[3, 0]


def test_a_dense_term_is_named_before_it_takes_the_memory():
    with pytest.raises(TooDenseError, match="Hessian of f is dense.*400,000,000 entries"):
        found(jnp.diff, f=lambda x: jnp.sum(x) ** 2, x=np.ones(20_000))


def test_a_few_dense_rows_and_columns_take_few_products():
    arrow = sparse.lil_array(sparse.eye_array(500) + sparse.eye_array(500, k=1))
    arrow[0], arrow[:, 7] = 1, 1
    matrix = sparse.csr_array(arrow).multiply(RANDOM.normal(size=(500, 500))).tocsr()
    colours, long_rows, places = colouring.for_jacobian(matrix)
    assert (colours.max(), long_rows.tolist()) == (2, [0])
    products = [matrix @ (colours == k) for k in range(3)] + [matrix[[0]].toarray()[0]]
    np.testing.assert_allclose(np.concatenate(products)[places], matrix.data)

    matrix = (matrix + matrix.T).tocsr()
    colours, places = colouring.for_hessian(matrix, matrix.tocoo().row, matrix.tocoo().col)
    assert colours.max() < 6
    products = [matrix @ (colours == k) for k in range(6)]
    np.testing.assert_allclose(np.concatenate(products)[places], matrix.data)
