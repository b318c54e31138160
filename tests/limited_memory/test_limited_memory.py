"""The limited-memory method through `solve`. Most tests share one compiled problem."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import distance, output_of, start_python
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import jaxsqp
from jaxsqp import Status, solve

N = 1200
TARGET, ONES = np.sin(np.arange(N) / 5.0) + 0.01, np.ones(N)
WEIGHTS = 1 + 9 * np.random.default_rng(0).random(N)


def f(x, target, total, unit, curvature):
    """The last term couples all variables, and vanishes where the budget holds."""
    y = x / unit
    return jnp.sum(WEIGHTS * (curvature * y**2 / 2 - target * y)) + (y.mean() - total / N) ** 2


def g(x, _, __, unit, curvature):
    return curvature * jnp.mean((x / unit) ** 2) - 0.2


def h(x, _, total, unit, __):
    """A budget, typed twice."""
    return jnp.array([1, 2]) * (jnp.sum(x / unit) - total)


def budget(target=TARGET, total=5.0, unit=ONES, curvature=1.0, lower=-0.5, x0=0 * ONES, **keywords):
    args = target, jnp.asarray(total), unit, jnp.asarray(curvature)
    return solve(f, g, x0 * unit, h, (lower * unit, None), args, **keywords)


def expected(target=TARGET, total=5.0):
    """From the KKT conditions, which leave two equations in the multipliers."""

    def for_ball(ball):
        at = lambda level: np.maximum((WEIGHTS * target - level) / (WEIGHTS + ball), -0.5)
        return at(brentq(lambda level: at(level).sum() - total, -99, 99, xtol=1e-15))

    return for_ball(brentq(lambda ball: np.mean(for_ball(ball) ** 2) - 0.2, 0, 99, xtol=1e-15))


def test_it_is_chosen_and_right_with_dependent_constraints():
    sol = budget()
    assert sol.success and pickle.loads(pickle.dumps(sol)).method == "limited-memory"
    assert_allclose(sol.x, expected(), atol=1e-7)
    assert g(sol.x, 0, 0, 1, 1) <= 0 and sol.x.min() == -0.5


def test_an_infeasible_start_and_mixed_units():
    unit = np.repeat([1e-9, 1, 1e7], N // 3)
    sol = budget(unit=unit, x0=1 + TARGET**2)
    assert sol.success
    assert_allclose(sol.x / unit, expected(), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"total": -1000.0}, Status.INFEASIBLE),
        ({"total": 1000.0}, Status.INFEASIBLE),
        ({"curvature": 0.0, "lower": -np.inf}, Status.UNBOUNDED),
        ({"target": TARGET * np.nan}, Status.NON_FINITE),
        ({"max_iter": 2}, Status.MAX_ITER),
    ],
)
def test_statuses(change, status):
    assert budget(**change).status == status


def test_a_solve_that_is_cut_short_is_feasible():
    cuts = [budget(total=0.0, max_iter=k) for k in range(8)]
    assert all(g(cut.x, 0, 0, 1, 1) <= 0 and cut.x.min() >= -0.5 for cut in cuts)
    assert (np.diff([cut.fun for cut in cuts]) <= 0).all() and cuts[-1].fun < cuts[0].fun


def test_batches_and_their_gradients_in_float32(float32):
    def mean_of_some(total):
        sol = budget(total=total, failed_derivative="zero")
        return sol.x[:8].mean(), sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(mean_of_some, has_aux=True)))(jnp.array([5.0, -1000]))
    assert sol.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert_allclose(sol.x[0], expected(), atol=2e-3)
    change = expected(total=5.001) - expected(total=4.999)
    assert_allclose(slopes, [change[:8].mean() / 0.002, 0], rtol=2e-2)


def test_derivative_beside_differences_at_a_hundred_thousand_variables():
    n = 100_000
    target, direction = np.random.default_rng(0).normal(size=(2, n))

    def nearest(y):
        return solve(
            distance,
            lambda x, _: jnp.mean(x**2) - 0.1,
            jnp.zeros(n),
            None,
            (0, None),
            (y,),
            hessian="lbfgs",
        ).x

    def exact(y):
        return np.maximum(y, 0) * np.sqrt(0.1 / np.mean(np.maximum(y, 0) ** 2))

    x, change = jax.jit(lambda y, d: jax.jvp(nearest, (y,), (d,)))(target, direction)
    assert_allclose(x, exact(target), atol=1e-7)
    difference = (exact(target + 1e-7 * direction) - exact(target - 1e-7 * direction)) / 2e-7
    assert_allclose(change, difference, atol=1e-6)


def test_gradients_that_are_tiny_by_chance_do_not_pass_for_large_units():
    target = np.random.default_rng(0).normal(size=N) ** 5
    assert budget(np.clip(target, -1, 1)).iterations < 80


def test_a_derivative_that_does_not_exist_is_nan():
    """Only the sum is determined, so nothing answers a push on one variable."""

    def first(push):
        flat = lambda x: (x.sum() - 1) ** 2 + push * x[0]
        return solve(flat, None, jnp.zeros(5), hessian="lbfgs").x[0]

    value, slope = jax.jit(jax.value_and_grad(first))(0.0)
    assert np.isfinite(value) and np.isnan(slope)


def test_keep_feasible_holds_nothing_dense():
    limit = lambda p: jnp.linalg.norm(p["w"]) - 1
    optimiser = optax.chain(optax.sgd(1.0), jaxsqp.keep_feasible(limit))
    params = {"w": jnp.full((100, 200), 1e-3)}
    push = np.random.default_rng(0).normal(size=(100, 200))
    updates, state = optimiser.update({"w": -push}, optimiser.init(params), params)
    aimed = params["w"] + push
    assert state[-1].success
    assert_allclose(params["w"] + updates["w"], aimed / np.linalg.norm(aimed), atol=1e-8)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < 3 * push.size


def test_a_numpy_script_reaches_it():
    def cost(x):
        away = np.asarray(x) - TARGET
        return WEIGHTS @ away**2, 2 * WEIGHTS * away

    with pytest.warns(match="on the host"):
        found = minimize(cost, ONES, jac=True, bounds=[(0, 2)] * N, method=jaxsqp.scipy_method)
    assert found.success and found.nfev < 200
    assert_allclose(found.x, np.maximum(TARGET, 0), atol=1e-6)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxsqp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

y = np.linspace(-1, 2, 4000)
f = lambda x, y: jnp.sum((x - y) ** 2) + 0 * x.sum() ** 2
nearest = lambda x0, y: jaxsqp.solve(f, None, x0, bounds=(0, 1), args=(y,), hessian="lbfgs")
sharding = NamedSharding(jax.make_mesh((2,), ("x",), (AxisType.Explicit,)), PartitionSpec("x"))
x0, target = jax.device_put((np.zeros(4000), y), sharding)
sol = nearest(x0, target)
assert sol.success and np.allclose(sol.x, np.clip(y, 0, 1), atol=1e-5)
assert sol.x.sharding == sharding, sol.x.sharding
assert jax.eval_shape(nearest, x0, target).x.sharding.spec == sharding.spec
"""


def test_a_sharded_start_stays_sharded():
    output_of(start_python("-c", SHARDED, JAX_NUM_CPU_DEVICES="2"))


@pytest.mark.parametrize("condition", [1e2, 1e3, 1e4])
def test_two_groups_of_curvatures_take_no_more_than_twice_the_steps_of_lbfgsb(condition):
    curvatures = np.where(np.arange(N) % 2, 1, 1 / condition)
    bowl = lambda x, k, goal: k @ (x - goal) ** 2 + jnp.mean(x - goal) ** 2
    both, options = jax.jit(jax.value_and_grad(bowl)), {"ftol": 1e-15, "gtol": 0}
    for seed in range(5):
        args = curvatures, 2 + np.random.default_rng(seed).normal(size=N)
        peer = minimize(both, ONES, args, "L-BFGS-B", True, bounds=[(0, 3.5)] * N, options=options)
        sol = solve(bowl, None, ONES, None, (0, 3.5), args, hessian="lbfgs", max_iter=2 * peer.nit)
        assert sol.fun <= peer.fun + 1e-6 * bowl(ONES, *args)


def test_a_symmetric_start_does_not_end_at_the_saddle_between_two_minima():
    sol = solve(lambda x: -x @ x, lambda x: x.sum() - 2, [0.1, 0.1], None, (0, 9), hessian="lbfgs")
    assert sol.success
    assert_allclose(np.sort(sol.x), [0, 2], atol=1e-8)


def test_a_product_at_its_corner_is_no_success():
    """At (9, 3, 0) the second equality has no gradient, and f falls along its other branch."""
    away = lambda x: (x[0] - 3.5) ** 2 + (x[1] + 4) ** 2
    branches = lambda x: [x[1] * (1 + 2 * x[2]) - 3, x[2] * (x[0] - x[1] ** 2)]
    bounds = [-np.inf, -np.inf, 0], None
    inside = lambda x: x[1] ** 2 - x[0]
    for seed in range(40):
        start = np.random.default_rng(seed).normal(size=3) * min(seed, 0.1)
        sol = solve(away, inside, start, branches, bounds, hessian="lbfgs")
        assert sol.fun < (32 if sol.success else 79)


def test_its_derivative_is_that_of_the_dense_method():
    n = 300
    mixing = np.random.default_rng(0).normal(size=(n, n)) / n**0.5

    def loss(target, hessian):
        cost = lambda x: jnp.sum(jnp.cosh(mixing @ x)) + jnp.sum((x - target) ** 2)
        sol = solve(cost, lambda x: x @ x - 20, np.zeros(n), jnp.sum, (-0.3, 1), hessian=hessian)
        return jnp.sin(3 * sol.x) @ WEIGHTS[:n]

    ours, dense = (
        jax.jit(jax.grad(loss), static_argnums=1)(TARGET[:n], h) for h in ("lbfgs", "bfgs")
    )
    assert np.abs(dense).max() > 0.1
    assert_allclose(ours, dense, atol=1e-6)
