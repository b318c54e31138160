import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
)

from jaxsqp import scipy_method

pytestmark = pytest.mark.filterwarnings("error:jaxsqp")
START, A = [2, 0, 1], np.array([[1.0, 1, 1], [1, -2, 0]])


def fun(x, shift=0.0):
    return (x[0] - 1 - shift) ** 2 + (x[1] - 2.5) ** 2 + jnp.cosh(x[2] + 1)


STYLES = {
    "dicts, args and pairs": {
        "constraints": [
            {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (5,)},
            {"type": "EQ", "fun": lambda x: x[0] - x[1]},
        ],
        "bounds": [(0, None), (None, None), (-0.5, 3)],
        "args": 0.5,
    },
    "one dict": {"constraints": {"type": "ineq", "fun": lambda x: 1 - x}},
    "linear and Bounds": {
        "constraints": LinearConstraint(A, [2, -1], [2, np.inf]),
        "bounds": Bounds(-0.5, [3, 3, 3]),
    },
    "nonlinear and sparse": {
        "constraints": (
            NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [10, -np.inf], [12, 2]),
            LinearConstraint(sparse.csr_array(A), ub=5),
        )
    },
    "jac=True": {"fun": jax.value_and_grad(fun), "jac": True, "bounds": Bounds([0, 0, 0], 2)},
}


# Found by SLSQP in SciPy 1.17. They are recorded, since in other releases it gives up on some.
OPTIMA = {
    "dicts, args and pairs": [(19 / 8) ** 0.5, (19 / 8) ** 0.5, -0.5],
    "one dict": [1, 1, -1],
    "linear and Bounds": [4 / 3, 7 / 6, -0.5],
    "nonlinear and sparse": [0.7226559, 2.76756892, -1.34845493],
    "jac=True": [1, 2, 0],
}


@pytest.mark.parametrize("style", STYLES)
def test_same_optimum_as_slsqp(style):
    call = {"fun": fun, "x0": START, "tol": 1e-10} | STYLES[style]
    ours, x, shift = (
        minimize(**call, method=scipy_method),
        np.array(OPTIMA[style], float),
        call.get("args", 0),
    )
    assert isinstance(ours, OptimizeResult)
    assert ours.success
    assert_allclose(ours.x, x, atol=1e-6)
    assert_allclose(ours.fun, fun(x, shift), atol=1e-7)
    assert_allclose(ours.jac, jax.grad(fun)(x, shift), atol=1e-5)


def test_callbacks_maxiter_and_stopping():
    points, results = [], []
    full = minimize(fun, START, method=scipy_method, callback=points.append)
    assert len(points) == full.nit
    assert_allclose(points[-1], [1, 2.5, -1], atol=1e-7)

    def stop_at_two(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 2:
            raise StopIteration

    stopped = minimize(fun, START, method=scipy_method, callback=stop_at_two)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
    assert_allclose(stopped.x, points[1])
    assert_allclose(stopped.fun, fun(points[1]))


def test_what_is_not_honoured_is_named():
    row = NonlinearConstraint(lambda x: x[0], -9, 9, jac=lambda x: [1, 0, 0], keep_feasible=True)
    with pytest.warns(
        OptimizeWarning, match="hess .*'ftol'.*keep_feasible of constraint 0.*jac of constraint 0"
    ):
        result = minimize(
            fun,
            START,
            method=scipy_method,
            hess=jax.hessian(fun),
            constraints=row,
            options={"ftol": 1e-3, "maxiter": 1},
        )
    assert (result.success, result.nit) == (False, 1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": {"type": "less", "fun": fun}}, "'eq' or 'ineq'"),
        ({"constraints": [fun]}, "not a constraint"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 1)}, "3 values"),
        ({"bounds": [(0, 1), (0, 1)]}, "each of the 3 variables"),
    ],
)
def test_mistakes(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(fun, START, method=scipy_method, **keywords)


def test_a_callback_costs_memory_by_the_steps_taken(monkeypatch):
    monkeypatch.setattr("jaxsqp._src.interop.scipy_adapter.DEFAULT_MAX_ITER", 1)
    points, options = [], {"maxiter": 10**9}
    result = minimize(fun, START, method=scipy_method, callback=points.append, options=options)
    assert len(points) == result.nit > 1
    assert_allclose(points[-1], [1, 2.5, -1], atol=1e-7)


def test_any_iterable_of_constraints_and_a_forward_only_objective():
    def f(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] ** 2), (0, x))[1].sum()

    rows = ({"type": "ineq", "fun": lambda x, k=k: x[k] - k - 1} for k in range(2))
    result = minimize(f, [5, 5], method=scipy_method, constraints=rows)
    assert_allclose([*result.x, *result.jac], [1, 2, 2, 4])


def test_a_trace_counts_only_if_it_agrees_with_a_plain_call():
    def guarded(x):
        try:
            return float(x[0] - 2) ** 2
        except TypeError:  # which a tracer raises
            return 1e10

    with pytest.warns(OptimizeWarning, match="on the host"):
        assert_allclose(minimize(guarded, [0.0], method=scipy_method).x, 2, atol=1e-6)
    with pytest.raises(IndexError):
        minimize(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, [1.0], method=scipy_method)


def test_multipliers_of_a_constraint_with_both_kinds_are_in_slsqps_order():
    rows = [LinearConstraint(np.eye(3)[:2], [1, 2], [np.inf, 2]), LinearConstraint([0, 0, 1], 3)]
    with warnings.catch_warnings(action="ignore"):  # SLSQP's advice to split the constraint
        peer = minimize(lambda x: x @ x, np.zeros(3), method="SLSQP", constraints=rows)
    ours = minimize(lambda x: x @ x, np.zeros(3), method=scipy_method, constraints=rows)
    assert_allclose(ours.multipliers, peer.multipliers, atol=1e-6)
