import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    HS71_SOLUTION,
    HS71_START,
    distance,
    hs71_f,
    hs71_g,
    hs71_h,
    output_of,
    rosenbrock,
    start_python,
    unit_ball,
)
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Options, Status, solve


def test_pytree_start_and_rows_keep_their_structure():
    def f(p):
        return jnp.sum((p["w"] - 2) ** 2) + (p["b"] - 3) ** 2 + (p["c"] + 1) ** 2

    sol = solve(
        f,
        lambda p: {"cap": p["w"] - 1, "slack": [p["b"] - 9]},
        {"w": np.zeros((2, 3), int), "b": 0, "c": 1.0},
        h=lambda p: p["b"] - 1,
        bounds=({"w": None, "b": None, "c": 0.0}, None),
        history=True,
        max_iter=9,
    )
    ones = np.ones((2, 3))
    close = lambda a, b: chex.assert_trees_all_close(a, b, atol=1e-8)
    close(sol.x, {"w": ones, "b": 1.0, "c": 0.0})
    close(sol.multipliers.g, {"cap": 2 * ones, "slack": [0.0]})
    close(sol.multipliers.h, 4.0)
    close(sol.multipliers.lower, {"w": 0 * ones, "b": 0.0, "c": 2.0})
    close(sol.multipliers.upper, {"w": 0 * ones, "b": 0.0, "c": 0.0})
    assert sol.x["w"].dtype == np.float64
    assert sol.history.x["w"].shape == (10, 2, 3)
    assert sol.history.fun[0] == 37
    assert np.isnan(sol.history.fun).tolist() == [k > sol.iterations for k in range(10)]


@pytest.mark.parametrize(("x0", "shape"), [(3, ()), ([1, 2.5], (2,)), ([[1, 2], [3, 4]], (2, 2))])
def test_numbers_and_lists_become_float_arrays(x0, shape):
    sol = solve(lambda x: jnp.sum(jnp.cosh(x - 1)), None, x0)
    assert sol.x.shape == shape
    assert sol.multipliers.g is None
    assert_allclose(sol.x, 1, atol=1e-7)


def test_float32_with_default_settings(float32, hessian):
    sol = solve(hs71_f, hs71_g, HS71_START, h=hs71_h, bounds=(1, 5), hessian=hessian)
    assert sol.success
    assert sol.x.dtype == sol.fun.dtype == np.float32
    assert_allclose(sol.x, HS71_SOLUTION, atol=2e-4)
    assert not jax.config.jax_enable_x64


def test_float32_start_stays_float32_beside_float64_data():
    sol = solve(distance, unit_ball, np.zeros(2, np.float32), args=(np.array([3.0, 4.0]),))
    assert sol.success
    assert sol.x.dtype == np.float32
    assert_allclose(sol.x, [0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize("method", ["active-set", "luo2011"])
def test_strict_promotion_and_leak_checks(method):
    def first(y):
        return solve(
            distance,
            unit_ball,
            jnp.zeros(2, jnp.float32),
            bounds=(-2, 2),
            args=(y,),
            method=method,
            history=True,
        ).x[0]

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        assert jax.eval_shape(jax.grad(first), jnp.ones(2, jnp.float32)).dtype == np.float32


@pytest.mark.parametrize("x0", [[np.nan, 1.0], [np.inf, 1.0], [-1.0, 1.0]])
def test_non_finite_start(x0):
    sol = solve(_log_objective, None, x0)
    assert sol.status == Status.NON_FINITE
    assert not sol.success
    assert sol.iterations == 0


def _log_objective(x):
    return jnp.sum(x - jnp.log(x))


@pytest.mark.parametrize("upper", [[1.0, -1.0], [1.0, np.nan], [1.0, -np.inf]])
def test_invalid_bounds_name_the_variable(upper):
    sol = solve(rosenbrock, None, [0.0, 0.0], bounds=(0.0, upper))
    assert sol.status == Status.INVALID_BOUNDS
    assert "x[1]" in sol.message


def test_an_unreachable_tolerance_is_not_claimed():
    sol = solve(
        lambda x: jnp.sum(jnp.exp(x) - np.array([3.1, 0.7, 11.3]) * x) + x[0] * x[1] / 9,
        None,
        [0.0, 0, 0],
        tol=1e-30,
    )
    assert sol.status == Status.STALLED
    assert sol.optimality < 1e-12


square = lambda x: jnp.sum(x**2)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"f": lambda x: x}, ValueError, "f must return a scalar.*jnp.sum"),
        ({"f": lambda x: None}, TypeError, "f returned NoneType"),
        ({"f": lambda x: np.exp(x[0])}, TypeError, "f passes .* NumPy.*jax.numpy"),
        ({"f": lambda x: math.exp(x[0])}, TypeError, "f needs the value of x"),
        (
            {"g": lambda x: x[0] if x[0] > 0 else x[1]},
            TypeError,
            "g needs the value of x.*jnp.where",
        ),
        ({"g": lambda x: x <= 1}, TypeError, "g returned booleans"),
        ({"h": lambda x: x * 1j}, TypeError, "h returned complex"),
        ({"g": [square]}, TypeError, "g is a list, not a function"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": np.ones(2, complex)}, TypeError, "x0 is complex"),
        ({"x0": np.ones(2, np.float16)}, TypeError, "float16"),
        ({"x0": "start"}, TypeError, "x0.* is a str"),
        ({"x0": np.ones(100_000), "hessian": "bfgs"}, ValueError, "960 GB"),
        ({"method": "slsqp"}, ValueError, "'interior' or 'limited-memory' or 'luo2011'"),
        ({"hessian": "newton"}, ValueError, "'bfgs' or 'lbfgs' or 'exact'"),
        ({"failed_derivative": 0}, ValueError, "'nan' or 'zero'"),
        ({"method": "luo2011", "h": square}, ValueError, "luo2011.*equalities"),
        ({"bounds": [(0, 1), (0, 1)]}, ValueError, "SciPy's list"),
        ({"bounds": (np.zeros(3), None)}, ValueError, "lower bound has shape"),
        ({"bounds": ("0", None)}, TypeError, "real numbers"),
        ({"args": np.ones(2)}, TypeError, "must be a tuple"),
        ({"tol": -1}, ValueError, "tol=-1"),
        ({"max_iter": 2.5}, ValueError, "max_iter=2.5"),
        ({"warm_start": np.ones(2)}, TypeError, "not a Solution"),
        ({"options": {"alpha": 0.1}}, TypeError, "jaxsqp.Options"),
    ],
)
def test_mistakes_name_cause_and_remedy(changes, error, words):
    with pytest.raises(error, match=words):
        solve(**{"f": square, "g": None, "x0": np.ones(2)} | changes)


@pytest.mark.parametrize(
    "setting", [{"alpha": 0.5}, {"tau": 3}, {"epsilon0": 0}, {"schedule": "fast"}]
)
def test_options_are_checked(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Options(**setting)


def test_warm_start_must_fit_the_problem():
    other = jax.eval_shape(lambda: solve(square, None, np.ones(3)))
    with pytest.raises(ValueError, match="warm_start has x, g and h of shapes"):
        solve(square, None, np.ones(2), warm_start=other)


def test_everything_public_is_listed():
    assert sorted(name for name in vars(jaxsqp) if not name.startswith("_")) == sorted(
        jaxsqp.__all__
    )


def test_a_second_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    script = """
import jax, jaxsqp
jax.monitoring.register_event_listener(lambda event, **_: print(event))
assert jaxsqp.solve(lambda x: (x - 1) ** 2, None, 0.0).success
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (output_of(start_python("-c", script, **settings)) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second and "cache_misses" not in second
