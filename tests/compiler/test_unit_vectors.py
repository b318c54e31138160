import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp._src.compiler import unit_vectors
from jaxsqp._src.compiler.jaxprs import equations
from jaxsqp._src.releases import jaxpr_of

N = 72
random = np.random.default_rng(0)
A, TALL, CUBE = (random.normal(size=shape) for shape in ((N, N), (90, N), (3, N, 4)))
X = random.uniform(1, 2, N)

# Each with the number of its Jacobian's products of matrices that must remain.
FUNCTIONS = {
    "on the right": (lambda x: TALL @ x, 0),
    "on the left": (lambda x: x @ TALL.T, 0),
    "scaled": (lambda x: TALL @ (-jnp.sin(x) * x / X - x**2), 0),
    "in a call": (jax.jit(lambda x: A @ jax.jit(jnp.exp)(x)), 0),
    "a slice": (lambda x: TALL[:, :30] @ x[11:41], 0),
    "an empty slice": (lambda x: A @ x + A[:, :0] @ -x[5:5], 1),
    "split": (lambda x: sum(A[:, : p.size] @ p for p in jnp.split(x, [5, 40])), 0),
    "as a matrix": (lambda x: A[:5, :9] @ x.reshape(8, 9).T, 0),
    "three axes": (lambda x: jnp.einsum("ijk,j->ki", CUBE, x), 0),
    "in a cube": (lambda x: jnp.einsum("ijk,lj->lki", CUBE[:, :6], x.reshape(12, 6)), 0),
    "with itself": (lambda x: x.reshape(8, 9) @ x.reshape(9, 8), 0),
    "two layers": (lambda x: TALL @ jnp.tanh(A @ x), 1),
    "neighbours": (lambda x: A[:, 1:] @ (x[1:] - x[:-1]), 1),
    "strided": (lambda x: A[:, ::2] @ x[::2], 1),
    "reversed": (lambda x: A @ x[::-1], 1),
    "by columns": (lambda x: A @ jax.lax.reshape(x.reshape(8, 9), (N,), (1, 0)), 1),
    "repeated": (lambda x: A @ jnp.tile(x[:36], 2), 1),
    "spread by a product": (lambda x: A @ (x[:1] * X), 1),
    "normalised": (lambda x: A @ (x / x.sum()), 1),
    "batched": (lambda x: jnp.einsum("ijk,ij->ik", CUBE[:, :24], x.reshape(3, 24)), 1),
}


def jacobian(function, x):
    columns = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1], out_axes=-1)
    return unit_vectors.through(columns, jnp.eye(N, dtype=x.dtype))


def products_over_seeds(function):
    used = equations(jaxpr_of(jax.make_jaxpr(function)(X)).eqns)
    products = (step for step in used if step.primitive.name == "dot_general")
    sums = (step for step in products if step.params["dimension_numbers"][0][0])
    return sum(step.outvars[0].aval.size > 2 * N for step in sums)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_jacobian_is_jaxs_own_with_fewer_products(name):
    function, remaining = FUNCTIONS[name]
    ours = lambda x: jacobian(function, x)
    np.testing.assert_allclose(jax.jit(ours)(X), jax.jit(jax.jacrev(function))(X), atol=1e-12)
    assert products_over_seeds(ours) == remaining


def test_a_quadratic_forms_hessian_needs_no_product(float32):
    matrix = A.astype(np.float32)
    hessian = lambda x: jacobian(jax.grad(lambda x: 3 * x @ matrix @ x), x)
    np.testing.assert_allclose(jax.jit(hessian)(X), 3 * (A + A.T), atol=1e-5)
    assert products_over_seeds(hessian) == 0


def test_the_result_can_be_differentiated_and_batched():
    total = lambda matrix, x: jnp.sum(jacobian(lambda x: matrix @ x**2, x) * A)
    slopes = jax.jit(jax.vmap(jax.grad(total), (0, None)))(np.stack([A, A.T]), X)
    np.testing.assert_allclose(slopes, [2 * X * A] * 2)
