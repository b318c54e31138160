import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxsqp import least_squares, multistart, solve

TIMES = np.linspace(0, 4, 30)
TRUTH = np.array([3.0, 0.4, -2.0, 2.5])


def decays(p, data):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES) - data


DATA = np.asarray(decays(TRUTH, 0)) + np.random.default_rng(0).normal(size=(8, 30)) / 100


def by_scipy(residuals, start, **keywords):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    jacobian = jax.jit(jax.jacfwd(residuals))
    return optimize.least_squares(jax.jit(residuals), start, jacobian, **tight, **keywords).x


def test_a_batch_of_bounded_fits_with_exact_derivatives():
    upper = np.array([9, 9, 9, 2.4])

    def rate(data):
        pair = lambda p, data: (decays(p, data), {"lifetime": data[0] / p[1]})
        fit = least_squares(pair, None, [2, 0.1, -1, 2], None, (None, upper), (data,), has_aux=True)
        return fit.aux["lifetime"], fit

    slopes, fits = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(DATA)
    assert fits.success.all()
    peer = lambda data: by_scipy(lambda p: decays(p, data), [3, 0.4, -2, 2], bounds=(-9, upper))
    assert_allclose(fits.x[0], peer(DATA[0]), rtol=1e-6)
    ahead, behind = (DATA[0] + step * np.cos(TIMES) for step in (1e-3, -1e-3))
    expected = (ahead[0] / peer(ahead)[1] - behind[0] / peer(behind)[1]) / 2e-3
    assert_allclose(slopes[0] @ np.cos(TIMES), expected, rtol=1e-4)


def test_a_start_at_equal_rates_is_not_left_on_its_saddle():
    fit = least_squares(decays, None, np.ones(4), args=(decays(np.abs(TRUTH), 0),), tol=1e-12)
    assert fit.success and fit.fun < 1e-20


def test_the_jacobian_is_not_squared():
    """Its condition number is 4e9, so the normal equations would have no digits."""
    powers = np.linspace(0, 1, 40)[:, None] ** np.arange(14)
    fit = least_squares(lambda p: powers @ (p - 1), None, np.zeros(14))
    assert fit.success
    assert_allclose(fit.x, 1, atol=1e-5)


def test_large_residuals_do_not_crawl():
    """Brown and Dennis's problem, on which Gauss–Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    residuals = lambda x: (
        (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    fit = least_squares(residuals, None, [25.0, 5, -5, -1])
    assert fit.success and fit.iterations < 30
    assert_allclose(2 * fit.fun, 85822.2, rtol=1e-6)  # Moré, Garbow and Hillstrom (1981)


def test_a_curved_constraint_a_redundant_parameter_and_a_pytree():
    residuals = lambda p: {"a": p["x"][0] + p["spare"] * 0 - 30, "b": [p["x"][1] - 40]}
    fit = least_squares(residuals, lambda p: p["x"] @ p["x"] - 1, {"x": jnp.zeros(2), "spare": 1.0})
    assert fit.success and fit.iterations < 20
    assert_allclose([*fit.x["x"], fit.x["spare"], fit.fun], [0.6, 0.8, 1, 49**2 / 2], rtol=1e-7)


def test_a_sparse_fit():
    noisy = np.random.default_rng(0).normal(size=300)
    fit = least_squares(lambda x: [x - noisy, 3 * jnp.diff(x)], None, noisy)
    steps = np.diff(np.eye(300), axis=0)
    assert fit.method == "interior"
    assert_allclose(fit.x, np.linalg.solve(np.eye(300) + 9 * steps.T @ steps, noisy), atol=1e-8)


def test_aux_in_multistart():
    well = lambda x: (x**4 - 2 * x**2 + x / 2, {"square": x**2, "left": x < 0})
    result = multistart(well, None, [-2.0, 2.0], has_aux=True)
    assert_allclose(result.all.aux["square"], result.all.x**2)
    assert result.best.aux["left"] and result.all.aux["left"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(jnp.sum, None, [1.0], has_aux=True), "not a pair"),
        (lambda: solve(lambda x: (x @ x, "text"), None, [1.0], has_aux=True), "aux contains"),
        (lambda: solve(lambda x: (x @ x, x), None, [1.0]), "has_aux=True"),
        (lambda: least_squares(lambda x: x[:0], None, [1.0]), "nothing to fit"),
        (lambda: least_squares(jnp.sin, None, [1.0], xtol=1e-3), "unexpected keyword argument"),
        (lambda: least_squares(jnp.sin, None, [1.0], loss="hubert"), "not a known loss"),
        (lambda: least_squares(jnp.sin, None, [1.0], f_scale=0), "positive number"),
        (lambda: solve(jnp.sum, None, {"net": [np.ones(2), jnp.tanh]}), r"x0\['net'\]\[1\].*eqx"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_rates_that_start_far_too_fast_are_not_thrown_onto_a_plateau():
    times, truth = np.arange(0, 330, 10.0), np.array([0.375, 1.94, -1.46, 0.0129, 0.0221])
    model = lambda b: b[0] + b[1] * jnp.exp(-times * b[3]) + b[2] * jnp.exp(-times * b[4])
    fit = least_squares(lambda b: model(b) - model(truth), None, [50, 150, -100, 1, 2.0])
    assert fit.success and fit.fun < 1e-16
