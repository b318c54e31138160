"""`real_time`, `penalty`, and multipliers as a warm start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Multipliers, Status, solve

WEIGHTS = np.array([0, 0.5, 1.5, 5, np.inf])
START = np.zeros(WEIGHTS.size)


def pull(x):
    return jnp.sum((x - 3) ** 2) / 2


def limits(x):
    return {"hard": x - 2.75, "soft": x - 1}


def softly(weights, **keywords):
    """x is 3 − w, between 1 and 2.75."""
    return solve(pull, limits, START, penalty={"hard": np.inf, "soft": weights}, **keywords)


@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_a_soft_constraint_gives_way_at_its_price(float32, method):
    sol, x = softly(WEIGHTS, method=method), np.clip(3 - WEIGHTS, 1, 2.75)
    assert sol.success
    assert_allclose(sol.x, x, atol=1e-4)
    assert_allclose(sol.fun, pull(x) + WEIGHTS[:-1] @ (x[:-1] - 1), rtol=1e-5)
    assert_allclose(sol.violation, 1.75, atol=1e-4)
    assert_allclose(sol.multipliers.g["soft"], np.minimum(WEIGHTS, 2), atol=1e-4)
    assert np.all(sol.multipliers.g["soft"] <= WEIGHTS) and sol.multipliers.lower.shape == x.shape
    early = softly(WEIGHTS, method=method, max_iter=1)
    penalty = WEIGHTS[:-1] @ np.maximum(early.x[:-1] - 1, 0)
    assert_allclose(early.fun, pull(early.x) + penalty, rtol=1e-6)


def test_derivatives_in_the_weight_and_a_status_for_a_bad_one():
    def results(weight):
        sol = solve(pull, lambda x: x - 1, 0.0, penalty=weight)
        return jnp.stack([sol.x, sol.fun, sol.multipliers.g]), sol.status

    weights = jnp.array([0, 0.5, 5, np.inf, -1, np.nan])
    slopes, statuses = jax.vmap(jax.jacfwd(results, has_aux=True))(weights)
    assert_allclose(slopes[:4], [[-1, 2, 1], [-1, 1.5, 1], [0, 0, 0], [0, 0, 0]], atol=1e-7)
    assert statuses.tolist() == [Status.CONVERGED] * 4 + [Status.INVALID_PENALTY] * 2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"penalty": -1}, r"penalty of g\['hard'\] is -1"),
        ({"penalty": {"hard": 1, "soft": np.ones(2)}}, r"g\['soft'\] has shape \(2,\)"),
        ({"penalty": {"soft": 1}}, "no prefix"),
        ({"warm_start": Multipliers({"soft": START}, None, START, START)}, r"g\['hard'\]"),
        ({"warm_start": Multipliers(limits(START), None, START, START[1:])}, "upper has shape"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        solve(pull, limits, START, **keywords)


HORIZON = 8


def tick(state, plan, multipliers, goal, budget):
    """A pendulum with a weak motor, and a limit on its speed that a gust can make impossible."""

    def h(x):
        angle, speed = jnp.vstack([state, x["s"][:-1]]).T
        return x["s"] - jnp.stack([angle + 0.2 * speed, speed + 0.2 * (x["u"] - jnp.sin(angle))], 1)

    f = lambda x: jnp.sum((x["s"][:, 0] - goal) ** 2 + 0.1 * x["s"][:, 1] ** 2 + 0.01 * x["u"] ** 2)
    g, bounds = lambda x: x["s"][:, 1] ** 2 - 0.64, ({"s": None, "u": -1.5}, {"s": None, "u": 1.5})
    return solve(f, g, plan, h, bounds, warm_start=multipliers, max_iter=budget, real_time=True)


def closed_loop(goal, budget, gusts):
    def step(carry, gust):
        sol = tick(*carry, goal, budget)
        (angle, speed), push = carry[0], sol.x["u"][0]
        state = jnp.stack([angle + 0.2 * speed, speed + 0.2 * (push - jnp.sin(angle)) + gust])
        moved = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), (sol.x, sol.multipliers))
        return (state, *moved), (state, sol)

    plan = {"s": jnp.zeros((HORIZON, 2)), "u": jnp.zeros(HORIZON)}
    zeros = Multipliers(plan["u"], plan["s"], plan, plan)
    states, plans = jax.lax.scan(step, (jnp.zeros(2), plan, zeros), gusts)[1]
    return states[-1, 0], (states, plans)


def test_a_controller_on_a_budget_leaves_rest_and_survives_gusts(float32):
    run = jax.jit(jax.vmap(jax.value_and_grad(closed_loop, has_aux=True), (0, None, 0)))
    random = np.random.default_rng(0)
    goals, gusts = random.uniform(-1, 1, 40), np.zeros((40, 80))
    gusts[:, 20] = random.uniform(-2, 2, 40)
    (settled, (_, plans)), slopes = run(goals, 50, gusts)
    assert plans.success[:, -1].all()
    assert_allclose(settled, goals, atol=0.02)
    assert_allclose(slopes, (run(goals + 0.01, 50, gusts)[0][0] - settled) / 0.01, atol=2e-3)
    for budget in 1, 2:
        (angles, (_, plans)), own = run(goals, budget, gusts)
        assert np.all(plans.iterations <= budget) and np.all(abs(plans.x["u"]) <= 1.5)
        assert not plans.success[:, 0].any()
        assert np.all(plans.violation[plans.success] < 1e-4)
        assert_allclose(angles, settled, atol=2e-3)
        assert_allclose(own, slopes, atol=0.02)


@pytest.mark.parametrize("method", ["auto", "active-set"])
def test_the_last_iterate_is_returned_with_the_derivative_of_its_equations(method):
    """On a circle of radius r, from a feasible start that the first step leaves."""

    def nearest(radius):
        f, h = lambda x: jnp.sum((x - jnp.array([0.5, 1.5])) ** 2) / 2, lambda x: x @ x - radius**2
        sol = solve(f, None, [1.0, 0.0], h, method=method, max_iter=1, real_time=True)
        return sol.x, sol

    slope, sol = jax.jacfwd(nearest, has_aux=True)(1.0)
    assert sol.status == Status.MAX_ITER and sol.iterations == 1 and sol.x[1] > 0.1
    assert_allclose(sol.violation, abs(sol.x @ sol.x - 1), atol=1e-12)
    assert_allclose(slope, sol.x / (sol.x @ sol.x), rtol=1e-6)


def test_a_fit_with_a_soft_limit():
    t = np.linspace(0, 1, 20)
    rows, y = np.c_[np.ones(20), t], 1 + 2 * t + 0.1 * np.sin(40 * t)
    residuals, g = lambda p: rows @ p - y, lambda p: p[1] - 1.5
    fit = jaxsqp.least_squares(residuals, g, [0.0, 0.0], penalty=0.3, covariance=True)
    inverse = np.linalg.inv(rows.T @ rows)
    best = inverse @ (rows.T @ y - [0, 0.3])
    assert_allclose(fit.x, best, rtol=1e-6)
    assert_allclose(fit.covariance, inverse * np.sum(residuals(best) ** 2) / 18, rtol=1e-5)
