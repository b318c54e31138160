import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src.compiler import kernel
from jaxsqp._src.compiler.inlining import inlinable
from jaxsqp._src.compiler.jaxprs import equations
from jaxsqp._src.tools.table1 import TABLE_1

pytestmark = pytest.mark.skipif(not kernel.is_available(), reason="kernels are off here")
RANDOM = np.random.default_rng(0)


def many_primitives(x):
    unary = (
        *(
            jnp.abs,
            jnp.acos,
            jnp.asin,
            jnp.asinh,
            jnp.atan,
            jnp.atanh,
            jnp.cbrt,
            jnp.ceil,
            jnp.cos,
            jnp.cosh,
            jnp.exp,
        ),
        *(
            jnp.exp2,
            jnp.expm1,
            jnp.floor,
            jnp.log,
            jnp.log1p,
            jnp.round,
            jnp.sign,
            jnp.sin,
            jnp.sinh,
            jnp.sqrt,
            jnp.square,
        ),
        *(
            jnp.tan,
            jnp.tanh,
            jnp.cumsum,
            jnp.cumprod,
            jnp.flip,
            lax.rsqrt,
            lax.logistic,
            lax.stop_gradient,
            jax.nn.relu,
        ),
        *(special.erf, special.erfc, special.digamma, special.gammaln),
    )
    others = [
        jnp.acosh(1 + x),
        jnp.atan2(x, 1 - x),
        x**x,
        x % 0.3,
        lax.clamp(x / 2, 1 - x, x),
        x[jnp.argmax(x) - np.arange(x.size) % 2],
    ]
    scalars = [
        jnp.prod(x),
        jnp.min(x),
        jnp.max(x),
        x[jnp.argmin(x)],
        x @ x,
        jnp.any((x > 0.5) ^ (x < 0.7)).astype(x.dtype),
        jnp.tile(x[:2], 2)[3],
    ]
    return [function(x) for function in unary] + others + scalars + list(jnp.split(x, [1]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, kernel.ARRAY_LIMIT - 1])
def test_inlinable_primitives_compile_in_a_kernel_up_to_the_size_limit(size, dtype):
    x = RANDOM.uniform(0.1, 0.9, size).astype(dtype)
    assert kernel.fits(jax.make_jaxpr(many_primitives)(x).eqns)
    for fused, plain in zip(
        jax.jit(kernel.as_kernel(many_primitives))(x), many_primitives(jnp.asarray(x)), strict=True
    ):
        assert_allclose(fused, plain, rtol=1e3 * np.finfo(dtype).eps, atol=1e-30)


def test_unread_constant_and_empty_arguments_do_not_crash_xla():
    table = RANDOM.normal(size=3000)

    def walk(x, table, *_):
        return lax.fori_loop(0, 5, lambda i, total: total + table[i] * x, x)

    fused = jax.jit(
        lambda x: kernel.as_kernel(walk)(
            x, jnp.asarray(table), x * table, jnp.zeros(0), jax.random.key(0)
        )
    )
    assert_allclose(fused(1.0), 1 + table[:5].sum())


MATRIX, CUBE, PLACES = (
    RANDOM.normal(size=(6, 6)),
    RANDOM.normal(size=(2, 3, 4)),
    np.array([4, 0, 4, 2]),
)
REWRITTEN = {
    "quadratic form": lambda x: x @ MATRIX @ x,
    "batched product": lambda x: jnp.sum(jnp.einsum("bi,bij->jb", x.reshape(2, 3), CUBE) ** 2),
    "two summed axes": lambda x: jnp.sum(jnp.tensordot(x.reshape(2, 3), CUBE, 2) ** 3),
    "gather": lambda x: jnp.sum(x[PLACES] ** 3 * np.arange(4)),
    "set": lambda x: jnp.sum(
        jnp.zeros((3, 6)).at[1].set(x).at[2, np.array([1, 9])].set(x[:2] ** 2) ** 3
    ),
    "in a scan": lambda x: jnp.sum(
        lax.scan(lambda c, _: (jnp.sin(MATRIX @ c), None), x, length=3)[0]
    ),
    "in a branch": lambda x: lax.cond(
        x[0] > 0, lambda: jnp.sum(x[PLACES] ** 3), lambda: x @ MATRIX @ x
    ),
}


@pytest.mark.parametrize("name", REWRITTEN)
def test_rewriting_keeps_values_and_fits(name):
    x, second = RANDOM.normal(size=6), jax.hessian(REWRITTEN[name])
    assert not kernel.fits(jax.make_jaxpr(second)(x).eqns)
    assert kernel.fits(jax.make_jaxpr(inlinable(second))(x).eqns)
    assert_allclose(jax.jit(kernel.as_kernel(inlinable(second)))(x), second(x), atol=1e-11)


def test_a_small_solve_is_one_kernel_with_no_callback(hessian):
    problem = TABLE_1["HS113"]
    traced = jax.make_jaxpr(jax.vmap(lambda x: solve(problem.f, problem.g, x, hessian=hessian).x))(
        np.ones((2, 10))
    )
    names = [equation.primitive.name for equation in equations(traced.eqns)]
    assert names.count("xla_metadata_value") == 1
    assert not any("callback" in name for name in names)


def test_a_function_that_needs_the_runtime_is_solved_in_pieces():
    """The D-optimal weights of three orthogonal experiments are equal."""
    basis = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
    f = lambda w: -jnp.linalg.slogdet((basis * w) @ basis.T)[1] + 0 * jnp.sort(w)[0]
    sol = jax.jit(jax.vmap(lambda w: solve(f, lambda w: w.sum() - 1, w, bounds=(0, 1))))(
        RANDOM.uniform(0.1, 1, (3, 3))
    )
    assert_allclose(sol.x, 1 / 3, atol=1e-7)
