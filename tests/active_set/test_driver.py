"""The paper's problems, and the rate of convergence."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock, visited
from numpy.testing import assert_allclose
from scipy import optimize

from jaxsqp import Status, solve
from jaxsqp._src.tools.table1 import TABLE_1

METHODS = ["active-set", "luo2011"]


@pytest.mark.parametrize("method", METHODS)
def test_table_1(method, hessian):
    iterations = 0
    for name, problem in TABLE_1.items():
        sol = solve(
            problem.f, problem.g, list(problem.start), method=method, hessian=hessian, history=True
        )
        assert sol.success, name
        assert_allclose(sol.fun, problem.optimum, rtol=1e-7, err_msg=name)
        assert all(max(problem.g(x)) <= 0 for x in visited(sol, "x")), name
        assert np.all(np.diff(visited(sol, "fun")) <= 1e-13 * abs(problem.optimum)), name
        iterations += sol.iterations
    assert method == "luo2011" or iterations <= {"bfgs": 70, "exact": 40}[hessian]


def maratos(x):
    return 2 * (x @ x - 1) - x[0], jnp.stack([1 - x @ x, x[0] - 9])


def weakly_active(x):
    """At (1, 0) both rows are active, and the second has multiplier 0."""
    f = (x[0] - 2) ** 2 + x[1] ** 2 + x[1] ** 3 / 3 + (x[0] - 1) * x[1]
    return f, jnp.stack([x @ x - 1, x[1] + (x[0] - 1) ** 2 + x[1] ** 2])


def _part(which, x, is_maratos):
    return jnp.where(is_maratos, maratos(x)[which], weakly_active(x)[which])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("is_maratos", "x0"), [(True, [np.cos(0.8) + 0.01, np.sin(0.8)]), (False, [0.7, -0.4])]
)
def test_superlinear_convergence_with_unit_steps(is_maratos, x0, method, hessian):
    f, g = functools.partial(_part, 0), functools.partial(_part, 1)
    sol = solve(
        f, g, x0, args=(np.bool_(is_maratos),), method=method, hessian=hessian, history=True
    )
    errors = np.linalg.norm(visited(sol, "x") - [1, 0], axis=1)
    rates = (errors[1:] / errors[:-1])[errors[:-1] > 1e-10]
    assert sol.success
    assert errors[-1] < 1e-7
    assert np.prod(rates[-2:]) < 1e-3
    assert visited(sol, "step_size")[-2:].tolist() == [1, 1]


def test_maratos_with_an_equality(hessian):
    sol = solve(
        lambda x: maratos(x)[0],
        None,
        [np.cos(0.5), np.sin(0.5)],
        h=lambda x: x @ x - 1,
        hessian=hessian,
        history=True,
    )
    assert_allclose(sol.x, [1, 0], atol=1e-8)
    assert_allclose(sol.multipliers.h, -1.5)
    assert visited(sol, "step_size")[-3:].tolist() == [1, 1, 1]


def test_warm_start_in_a_scan_saves_iterations():
    problem = TABLE_1["HS100"]
    f, g = lambda x, t: problem.f(x) + t * x[2], lambda x, t: jnp.stack(problem.g(x)) + t
    first = solve(f, g, list(problem.start), args=(0.0,))

    def step(last, t):
        cold, warm = (solve(f, g, last.x, args=(t,), warm_start=start) for start in (None, last))
        return warm, (cold, warm)

    _, (cold, warm) = jax.lax.scan(step, first, jnp.linspace(0.02, 0.4, 20))
    assert warm.success.all()
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert warm.iterations.sum() <= 0.7 * cold.iterations.sum()


def test_a_failed_or_misleading_warm_start_does_no_harm():
    f = lambda x, scale: scale * rosenbrock(x)
    for earlier in (
        solve(f, None, [np.nan, 0], args=(1.0,)),
        solve(f, None, [0.0, 0], args=(1e8,)),
    ):
        sol = solve(f, None, [-1.2, 1], args=(1e-8,), warm_start=earlier)
        assert sol.status == Status.CONVERGED
        assert_allclose(sol.x, 1, atol=1e-6)


def test_large_problem_uses_the_blocked_factorisations(hessian):
    """Projection onto the simplex, whose answer is found by sorting."""
    y = np.random.default_rng(0).normal(size=150) / 20
    levels = (np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, y.size + 1)
    expected = np.maximum(y - levels.max(), 0)
    sol = solve(
        lambda x: jnp.sum(jnp.cosh(x - y)),
        None,
        np.zeros(y.size),
        h=lambda x: [x.sum() - 1, 2 - 2 * x.sum()],
        bounds=(0, None),
        method="active-set",
        hessian=hessian,
    )
    assert sol.success
    assert_allclose(sol.x, expected, atol=1e-8)


def test_cut_steps_restart_bfgs_on_a_portfolio():
    """A linear f gives BFGS nothing to start from, and it learns one direction at a time."""
    n, random = 200, np.random.default_rng(0)
    exposures = random.normal(0.3, 1, (n, 20)) / 20**0.5
    risk = exposures @ exposures.T + np.diag(random.uniform(0.5, 2, n))
    returns, risk, start = random.normal(1, 0.5, n), risk / (2 * risk.mean()), np.full(n, 1 / n)
    f, g, h = lambda w: -returns @ w, lambda w: w @ risk @ w - 1, lambda w: w.sum() - 1
    sol = solve(f, g, start, h, (0, 1), hessian="bfgs", max_iter=25)
    constraints = {"type": "ineq", "fun": lambda w: -g(w)}, {"type": "eq", "fun": h}
    peer = optimize.minimize(f, start, bounds=[(0, 1)] * n, constraints=constraints, tol=1e-10)
    assert sol.success and sol.method == "active-set"
    assert_allclose(sol.fun, peer.fun, rtol=1e-7)


def test_a_very_indefinite_hessian_gives_steps_of_use():
    """Orthogonal Procrustes. For each sign of the determinant, Kabsch's formula gives the best."""
    f = lambda q, a, b: jnp.sum((a @ q - b) ** 2)
    h = lambda q, *_: (q.T @ q - np.eye(8))[np.triu_indices(8)]
    iterations = []
    for a, b in np.random.default_rng(0).normal(size=(75, 2, 20, 8)):
        sol = solve(f, None, np.eye(8), h, args=(a, b), hessian="exact")
        left, _, right = np.linalg.svd(a.T @ b)
        left[:, -1] *= np.sign(np.linalg.det(left @ right) * np.linalg.det(sol.x))
        assert sol.success
        assert_allclose(sol.x, left @ right, atol=1e-6)
        iterations.append(sol.iterations)
    assert np.median(iterations) < 45
