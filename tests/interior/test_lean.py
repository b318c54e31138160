"""The lean iteration: what it solves alone, and what it hands on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jaxsqp
from benchmarks import workloads
from jaxsqp._src.driver import loop

HORIZON, DECAY = 60, 0.95


def cost(x, state, well):
    return (
        jnp.sum(x["s"] ** 2)
        + jnp.sum(x["u"] ** 2)
        + (x["spare"] ** 2 - well) ** 2
        + x["spare"] ** 2
    )


def dynamics(x, state, _):
    return jnp.append(x["s"][1:] - DECAY * x["s"][:-1] - x["u"], x["s"][0] - state)


def plan(state, well=0.0, x0=None, **keywords):
    """With a well above 1/2, the spare variable starts on a saddle."""
    rest = {"s": jnp.zeros(HORIZON + 1), "u": jnp.zeros(HORIZON), "spare": 0.0}
    bounds = ({"s": np.inf * u, "u": u, "spare": np.inf * u} for u in (-0.2, 0.3))
    args = jnp.asarray(state), jnp.asarray(well)
    return jaxsqp.solve(cost, None, x0 or rest, dynamics, tuple(bounds), args, **keywords)


def best_inputs(state):
    steps = np.arange(HORIZON + 1)
    lags = steps[:, None] - steps[None, 1:]
    rows = np.vstack([np.where(lags >= 0, DECAY**lags, 0), np.eye(HORIZON)])
    wanted = np.pad(-state * DECAY**steps, (0, HORIZON))
    return lsq_linear(rows, wanted, (-0.2, 0.3), method="bvls", tol=1e-14).x


@pytest.fixture
def lean_alone(monkeypatch):
    def refuse(*_):
        raise AssertionError("the safeguarded iteration was compiled")

    monkeypatch.setattr(loop, "one_pass", refuse)


@pytest.mark.parametrize(("is_wide", "tolerance"), [(True, 1e-6), (False, 1e-3)])
def test_a_healthy_controller_needs_no_safeguard(lean_alone, is_wide, tolerance):
    with jax.enable_x64(is_wide):
        for state in np.random.default_rng(0).normal(size=12) * 10.0 ** np.arange(1, -11, -1):
            cold = plan(state)
            warm = plan(1.01 * state, x0=cold.x, warm_start=cold)
            assert cold.success and warm.success and cold.method == "interior"
            assert cold.iterations <= 12 and warm.iterations <= 5
            unit = min(abs(state), 1)
            assert_allclose(warm.x["u"] / unit, best_inputs(1.01 * state) / unit, atol=tolerance)


def test_a_saddle_is_left():
    for state in np.linspace(-3, 3, 7):
        sol = plan(state, well=2.0)
        assert sol.success
        assert_allclose(abs(sol.x["spare"]), 1.5**0.5, atol=1e-6)


def test_every_budget_is_kept_across_the_handover():
    """No plan obeys these bounds, so the lean iteration gives up and restoration proves it."""

    def blocked(**keywords):
        start, floor = jnp.zeros(120), lambda x: x[:-1] - x[1:] + 0.1
        return jaxsqp.solve(lambda x: jnp.sum((x - 1) ** 2), floor, start, None, (0, 5), **keywords)

    whole = blocked()
    assert whole.status == jaxsqp.Status.INFEASIBLE and whole.method == "interior"
    for budget in range(min(int(whole.iterations), 25)):
        sol = blocked(max_iter=budget)
        assert sol.status == jaxsqp.Status.MAX_ITER and sol.iterations == budget


def test_rows_that_see_two_inputs_only_through_their_sum_take_few_steps(lean_alone):
    """Pivoting on those inputs meets a singular block, which spoils the solve and the inertia."""
    drones = workloads.drone(16)
    f, g, h = drones.jax_functions()
    for state, x0 in zip(drones.parameters, drones.starts, strict=True):
        sol = jaxsqp.solve(f, g, x0, h, drones.bounds, (state,))
        assert sol.success and sol.iterations <= 15
