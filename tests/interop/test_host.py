"""Functions that JAX cannot trace. All have three variables, so that most share a compilation."""

import math
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, minimize, rosen, rosen_der

from jaxsqp import scipy_method
from jaxsqp._src.interop import differences

BOX = [(0, 2)] * 3


def on_host(fun, x0=(0.0, 0.5, 2.0), **keywords):
    with pytest.warns(OptimizeWarning, match="jax.numpy") as caught:
        result = minimize(fun, x0, method=scipy_method, bounds=BOX, **keywords)
    assert len(caught) == 1
    return result


def test_differences_keep_to_the_bounds_and_are_counted_in_float64(float32):
    seen = []

    def fun(x, scale):
        seen.append(np.array(x))
        return scale * (math.sqrt(x[0]) ** 3 + x[0] + (x[1] - 1 / 3) ** 2 - np.exp(x[2]))

    result = on_host(fun, args=(2.0,))
    assert result.success and result.message.startswith("Optimization terminated successfully")
    assert_allclose(result.x, [0, 1 / 3, 2], atol=1e-8)
    assert result.nfev == len(seen) > result.njev > 0
    assert np.min(seen) >= 0 and np.max(seen) <= 2 and not jax.config.jax_enable_x64


def test_the_users_jac_beside_a_constraint_that_traces():
    row = {"type": "eq", "fun": lambda x: x[0] - 0.5}
    pair = lambda x: (rosen(np.asarray(x)), rosen_der(x))
    result = on_host(pair, jac=True, constraints=row)
    peer = minimize(pair, [0.5] * 3, jac=True, constraints=row, method="SLSQP", tol=1e-15)
    assert_allclose(result.x, peer.x, atol=1e-6)
    assert_allclose(result.multipliers, result.jac[0], rtol=1e-6)


def test_of_a_sphere_of_minima_it_finds_the_one_that_steepest_descent_leads_to():
    start = np.array([0.3, 0.5, 1.5])
    result = on_host(lambda x: (math.hypot(*x) - 1) ** 2, start)
    assert_allclose(result.x, start / np.linalg.norm(start), atol=1e-6)


def test_the_users_exception_comes_through():
    def fun(x):
        if x[1] > 0.9:
            raise KeyError("out of the table")
        return -x[1]

    with pytest.raises(KeyError, match="out of the table"):
        on_host(fun)


@pytest.mark.parametrize("at", [0.0, 1e-13, 0.5, 1.0])
def test_differences_are_of_second_order_on_and_off_the_bounds(at):
    x, sides = np.array([at]), (np.zeros(1), np.ones(1))
    assert_allclose(
        differences.jacobian(np.exp, x, np.exp(x), x, *sides),
        [np.exp(x)],
        rtol=1e-4 if at == 1e-13 else 1e-9,
    )


def test_it_runs_in_the_callers_thread_and_keeps_subnormal_numbers():
    seen = set()

    def fun(x):
        seen.add((threading.get_ident(), float(np.float64(1e-320) * np.asarray(x + 1)[0]) > 0))
        return np.sum((x - 1) ** 2)

    assert_allclose(on_host(fun).x, 1, atol=1e-7)
    assert seen == {(threading.get_ident(), True)}
