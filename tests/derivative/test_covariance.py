"""Standard errors and robust losses, beside SciPy and beside the spread of many fits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxsqp import Fit, least_squares
from jaxsqp._src.interface.loss import robust

T, TRUTH, NOISE = np.linspace(0, 4, 80), np.array([3, 0.8, 0.5]), 0.02
CLEAN = TRUTH[0] * np.exp(-TRUTH[1] * T) + TRUTH[2]
COPIES = CLEAN + NOISE * np.random.default_rng(0).normal(size=(1000, T.size))
OUTLIERS = 2.0 * (np.arange(T.size) % 9 == 4)


def model(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def residuals(p, y):
    return model(T, *p) - y


@pytest.mark.parametrize(("loss", "shift"), [("linear", 0), ("cauchy", OUTLIERS)])
def test_errors_match_the_spread_of_many_fits(loss, shift):
    given = {"loss": loss, "f_scale": 0.05, "covariance": True}
    fit = jax.vmap(lambda y: least_squares(residuals, None, TRUTH, args=(y,), **given))(
        COPIES + shift
    )
    assert fit.success.all()
    assert_allclose(fit.standard_errors.mean(0), fit.x.std(0), rtol=0.08)


@pytest.mark.parametrize("absolute", [False, True])
def test_covariance_is_that_of_curve_fit(absolute):
    scaled = lambda p: residuals([p["height"], *p["rest"]], COPIES[0]) / NOISE
    start = {"height": 1.0, "rest": [1.0, 1.0]}
    fit = least_squares(scaled, None, start, covariance=True, absolute_sigma=absolute)
    _, expected = scipy.optimize.curve_fit(model, T, COPIES[0], TRUTH, 0 * T + NOISE, absolute)
    assert_allclose(fit.covariance, expected, rtol=1e-4)
    assert_allclose(fit.standard_errors["rest"], np.diag(expected)[1:] ** 0.5, rtol=1e-4)
    assert isinstance(pickle.loads(pickle.dumps(fit)), Fit)


def test_constraints_bounds_undetermined_parameters_and_failure():
    """Two shares add up to one, two factors count only as a product, and the last is on a bound."""
    shares, levels = np.random.default_rng(0).normal([[0.3], [2]], 0.05, (2, 40))
    misses = lambda p, shares: [p[0] - shares, p[2] * p[3] + p[4] - levels, p[4] + 1]
    given = {"h": lambda p, _: p[0] + p[1] - 1, "bounds": (0, None), "covariance": True}
    fit, failed = (
        least_squares(misses, None, np.full(5, 0.5), args=(data,), **given)
        for data in (shares, shares * np.nan)
    )
    error = np.sqrt((40 * shares.var() + 40 * levels.var() + 1) / (81 - 2) / 40)
    assert_allclose(fit.standard_errors, [error, error, np.inf, np.inf, 0], rtol=1e-6, atol=1e-12)
    assert_allclose(fit.covariance[0, 1], -(error**2), rtol=1e-6)
    assert np.isnan(failed.standard_errors).all()


def test_the_derivative_of_an_error():
    """That of a slope through the origin is 1/‖t‖."""

    def error(t):
        given = {"covariance": True, "absolute_sigma": True}
        return least_squares(lambda p: p * t - 1, None, 1.0, **given).standard_errors

    assert_allclose(jax.jit(jax.grad(error))(T), -T / np.linalg.norm(T) ** 3, atol=1e-12)


def fair(z):
    return [jnp.log1p(2 * z) / 2, 1 / (1 + 2 * z), -2 / (1 + 2 * z) ** 2]


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "arctan", fair])
def test_losses_are_those_of_scipy(loss):
    given = {"loss": loss, "f_scale": 0.1, "args": (COPIES[0] + OUTLIERS,)}
    found = least_squares(residuals, None, TRUTH, **given)
    given["loss"] = (lambda z: np.array(loss(z))) if callable(loss) else loss
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    peer = scipy.optimize.least_squares(residuals, TRUTH, "3-point", **given, **tight)
    assert found.success
    assert_allclose([*found.x, found.fun], [*peer.x, peer.cost], rtol=1e-6)


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_the_error_of_a_slope_ignores_the_origin_in_float32(loss, float32):
    """Beside NumPy's sandwich, with the years centred."""
    years, rng = np.linspace(-10, 10, 200), np.random.default_rng(0)
    data = 0.5 * years + 0.5 * rng.normal(size=(8, 200)) + 8 * (np.arange(200) % 20 == 0)
    line = lambda p, t, y: p[0] + p[1] * t - y

    def fitted(origin, y):
        given = {"args": (years + origin, y), "loss": loss, "covariance": True}
        return least_squares(line, None, jnp.array([-0.5 * origin, 0.5]), **given)

    design, fit_all = np.c_[np.ones(200), years], jax.jit(jax.vmap(fitted, (None, 0)))
    expected = []
    for y in data:
        r = scipy.optimize.least_squares(line, [0, 0.5], loss=loss, args=(years, y)).fun
        scores, curvatures = {
            "linear": (np.full(200, r.std()), np.ones(200)),
            "huber": (np.clip(r, -1, 1), 1.0 * (abs(r) < 1)),
            "cauchy": (r / (1 + r**2), (1 - r**2) / (1 + r**2) ** 2),
        }[loss]
        response = np.linalg.solve(design.T * curvatures @ design, design.T * scores)
        expected.append(np.linalg.norm(response[1]) * np.sqrt(200 / 198))
    for origin in (0.0, 100.0, 2000.0):
        assert_allclose(fit_all(origin, data).standard_errors[:, 1], expected, rtol=0.02)


def test_what_only_outliers_speak_of_has_an_infinite_error():
    """Between two points that are far apart, Huber's cost is level."""
    misses = lambda p: [p[0] - COPIES[0], p[1] - jnp.array([-5.0, 5.0])]
    for start in np.linspace(-3, 3, 25):  # the slope's rounding differs with it
        fit = least_squares(misses, None, [0.0, start], loss="huber", covariance=True)
        assert np.isfinite(fit.standard_errors[0]) and fit.standard_errors[1] == np.inf


@pytest.mark.parametrize("constant", [0, 2])
def test_a_loss_of_ones_own_may_turn_anywhere_and_need_not_vanish_at_zero(constant, float32):
    """Huber's, turning at 5 mm. The residuals, clipped there, cancel at 3 mm."""

    def huber(z):
        far = jnp.maximum(z, 0.005**2)
        outer = 0.01 * far**0.5 - 0.005**2, 0.005 * far**-0.5, -0.0025 * far**-1.5
        parts = jnp.where(z < far, jnp.stack([z, 1 + 0 * z, 0 * z]), jnp.stack(outer))
        return parts.at[0].add(constant * 0.005**2)

    lengths = np.array([-2, -1, 0, 1, 2, 20, 30, 40]) / 1000
    fit = jax.vmap(lambda p: least_squares(lambda p: p - lengths, None, p, loss=huber))
    assert_allclose(fit(jnp.linspace(-0.01, 0.05, 13)).x, 0.003, rtol=1e-3)


def own_cost(loss):
    return lambda r: robust(lambda r: r, loss, 1.0, has_aux=False)(r)[0] ** 2


def test_a_residual_on_the_knee_has_the_slope_that_the_loss_gives():
    def huber(z):
        root = jnp.maximum(z, 0.25) ** 0.5
        outer = jnp.stack([root - 0.25, 0.5 / root, -0.25 / root**3])
        return jnp.where(z < 0.25, jnp.stack([z, 1 + 0 * z, 0 * z]), outer)

    assert_allclose(jax.grad(own_cost(huber))(0.5), 1)


def test_a_loss_of_ones_own_has_the_higher_derivatives_of_its_formula():
    cauchy = lambda z, k: (jnp.log1p(k * z), k / (1 + k * z), -((k / (1 + k * z)) ** 2))
    ours = lambda r, k: own_cost(lambda z: cauchy(z, k))(r)
    exact = lambda r, k: jnp.log1p(k * r**2)
    for argument in (0, 0, 1, 0):
        ours, exact = jax.grad(ours, argument), jax.grad(exact, argument)
        assert_allclose(jax.jit(ours)(0.7, 1.3), exact(0.7, 1.3), rtol=1e-10)
