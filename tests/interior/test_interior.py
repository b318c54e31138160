"""The interior method through `solve`. Most tests share one compiled problem."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    HS71_SOLUTION,
    HS71_START,
    compilations,
    distance,
    hs71_f,
    hs71_g,
    hs71_h,
    lane,
    visited,
)
from numpy.testing import assert_allclose
from scipy.optimize import brentq, linprog

import jaxsqp
from jaxsqp import Options, Status, solve

N = 120
TARGET = np.sin(np.arange(N) / 5.0) + 0.01
START, FREE = np.zeros(N), np.full(N, np.inf)


def f(x, target, total, curvature):
    return jnp.sum(curvature * x**2 / 2 - target * x)


def g(x, *_):
    return x[: N // 2] ** 2 - 0.64


def h(x, _, total, __):
    """A budget, typed twice."""
    return jnp.array([1, 2]) * (jnp.sum(x) - total)


def budget(target=TARGET, total=5.0, curvature=1.0, lower=-0.5, upper=FREE, x0=START, **keywords):
    bounds = lower + jnp.zeros(N), upper
    return solve(
        f, g, x0, h, bounds, (target, jnp.asarray(total), jnp.asarray(curvature)), **keywords
    )


def shifted_and_clipped(target=TARGET, total=5.0, lower=-0.5, upper=FREE):
    upper = np.minimum(upper, np.where(np.arange(N) < N // 2, 0.8, np.inf))
    level = brentq(lambda t: np.clip(target - t, lower, upper).sum() - total, -9, 9, xtol=1e-14)
    x = np.clip(target - level, lower, upper)
    return x, level, (x > lower) & (x < upper)


def test_solution_and_multipliers_with_dependent_rows_and_a_pinned_variable():
    lower, upper = np.full(N, -0.5), FREE.copy()
    lower[70] = upper[70] = 3
    sol, (x, level, _) = (
        budget(lower=lower, upper=upper),
        shifted_and_clipped(lower=lower, upper=upper),
    )
    assert sol.success and sol.method == "interior"
    assert_allclose(sol.x, x, atol=1e-6)
    assert_allclose(sol.multipliers.h @ np.array([1, 2]), level, atol=1e-6)
    assert_allclose(sol.multipliers.lower[70], 3 - TARGET[70] + level, atol=1e-6)
    assert g(sol.x).max() <= 0 and sol.x[70] == 3
    assert pickle.loads(pickle.dumps(sol)).method == "interior"
    with compilations() as seen:
        assert budget(TARGET[::-1].copy(), 2.0, lower=lower, upper=upper).success
    assert not seen


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"total": -100.0}, Status.INFEASIBLE),
        ({"curvature": 0.0, "lower": -np.inf}, Status.UNBOUNDED),
        (
            {"curvature": -1.0, "lower": -np.inf, "target": 0 * TARGET, "total": 0.0},
            Status.UNBOUNDED,
        ),
        ({"target": TARGET * np.nan}, Status.NON_FINITE),
        ({"upper": np.full(N, -1.0)}, Status.INVALID_BOUNDS),
        ({"max_iter": 2}, Status.MAX_ITER),
    ],
)
def test_statuses(change, status):
    sol = budget(**change)
    assert sol.status == status
    assert status.name in sol.message


def test_a_runaway_is_not_mistaken_for_a_stall_when_rounding_breaks_an_equality():
    for seed in range(10):
        x0 = np.random.default_rng(seed).normal(size=N) / 100
        assert budget(total=0.0, curvature=-1.0, lower=-np.inf, x0=x0).status == Status.UNBOUNDED


def test_an_equality_that_is_typed_twice_hides_no_saddle():
    def wells(x, _, target):
        return jnp.sum((x[1:] - target) ** 2) / 2 + (x[0] ** 2 - 1) ** 2

    def twice(x, weights, _):
        return jnp.array([1, 3]) * (weights @ x[1:] - 1)

    for seed in range(10):
        random = np.random.default_rng(seed)
        data = random.uniform(0.1, 3, N - 1), 2 * random.normal(size=N - 1)
        sol = solve(wells, None, START, twice, (-2, 2), data)
        assert sol.success and sol.method == "interior"
        assert_allclose(abs(sol.x[0]), 1, atol=1e-5)
        assert sol.iterations < 60, "x[0] starts on a line of symmetry, and must not linger there"


def test_a_solve_that_is_cut_short_is_feasible_and_no_worse_than_a_shorter_one():
    cuts = [budget(total=0.0, x0=START, max_iter=k) for k in range(12)]
    assert all(g(cut.x).max() <= 0 and cut.x.min() >= -0.5 for cut in cuts)
    assert all(cut.violation < 1e-7 for cut in cuts)
    assert (np.diff([cut.fun for cut in cuts]) <= 0).all() and cuts[-1].fun < cuts[0].fun


def test_history_stays_feasible_and_the_functions_are_called_within_the_bounds(capsys):
    lowest = []

    def entropy(x):
        jax.debug.callback(lambda x: lowest.append(x.min()), x)
        return jnp.sum(x * jnp.log(x) - 3 * x)

    rows = lambda x: x**2 - 1
    sol = solve(
        entropy, rows, np.zeros(4), None, (0, None), method="interior", history=True, verbose=True
    )
    assert_allclose(sol.x, 1, atol=1e-6)
    assert min(lowest) >= 0 and all(rows(x).max() <= 0 for x in visited(sol, "x"))
    assert len(capsys.readouterr().out.splitlines()) == sol.iterations + 3


def test_warm_starts_from_either_method():
    cold, dense = budget(), budget(hessian="bfgs")
    assert dense.method == "active-set"
    for earlier, method in ((cold, "auto"), (dense, "auto"), (cold, "active-set")):
        warm = budget(total=5.05, x0=earlier.x, warm_start=earlier, method=method)
        assert warm.success and warm.iterations <= cold.iterations // 2
        assert_allclose(warm.x, shifted_and_clipped(total=5.05)[0], atol=1e-6)


@pytest.mark.parametrize("schedule", ["sequential", "lockstep"])
def test_batches_and_their_gradients_in_float32(schedule, float32):
    def first(total):
        sol = budget(total=total, options=Options(schedule=schedule), failed_derivative="zero")
        return sol.x[90], sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(jnp.array([5.0, -100, -3]))
    assert sol.x.dtype == np.float32
    assert sol.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    for k, total in ((0, 5.0), (2, -3.0)):
        x, _, free = shifted_and_clipped(total=total)
        assert_allclose(lane(sol, k).x, x, atol=1e-3)
        assert_allclose(slopes[k], free[90] / free.sum(), rtol=1e-3, atol=1e-6)
    assert slopes[1] == 0


def test_forward_derivatives_in_targets_and_bounds():
    d_target, d_lower = np.random.default_rng(0).normal(size=(2, N))
    nearest = lambda target, lower: budget(target, lower=lower).x
    change = jax.jvp(nearest, (TARGET, np.full(N, -0.5)), (d_target, d_lower))[1]
    x, _, free = shifted_and_clipped()
    expected = np.where(free, d_target, np.where(x == -0.5, d_lower, 0))
    assert_allclose(change, expected - free * expected.sum() / free.sum(), atol=1e-6)


def test_second_derivative():
    def value(radius):
        ball = lambda x: x @ x - radius**2
        return solve(lambda x: -jnp.sum(x), ball, jnp.zeros(4), method="interior").x[0] ** 3

    assert_allclose(jax.jit(jax.hessian(value))(3.0), 6 * 3.0 / 8, rtol=1e-6)


def test_a_small_nonconvex_problem_from_many_starts():
    starts = np.vstack(
        [HS71_START, HS71_SOLUTION + np.random.default_rng(0).normal(size=(15, 4)) / 3]
    )
    result = jaxsqp.multistart(hs71_f, hs71_g, starts, h=hs71_h, bounds=(1, 5), method="interior")
    assert result.all.success.all()
    assert_allclose(result.all.x, np.tile(HS71_SOLUTION, (16, 1)), atol=1e-6)


def test_variables_in_far_apart_units():
    random = np.random.default_rng(0)
    units, targets = 10 ** random.uniform(-16, 12, (100, 3)), random.uniform(1, 3, (100, 3))
    near, row = lambda x, u, y: distance(x / u, y), lambda x, u, _: jnp.sum(x / u) - 2
    sol = jax.vmap(lambda u, y: solve(near, row, u, args=(u, y), method="interior"))(units, targets)
    assert sol.success.all()
    assert_allclose(sol.fun, (targets.sum(1) - 2) ** 2 / 6, rtol=1e-6)


def test_rows_that_only_touch_give_no_false_success(float32):
    random = np.random.default_rng(0)
    targets, starts = 2 * random.normal(size=(300, 2)), random.uniform(-1, 1, (300, 2))
    circle = lambda x, _: x @ x - 1
    nearest = lambda x0, y: solve(distance, None, x0, circle, (-1, 1), (y,), method="interior")
    sol = jax.vmap(nearest)(starts, targets)
    right = np.isclose(sol.fun, (np.linalg.norm(targets, axis=1) - 1) ** 2 / 2, atol=1e-4)
    assert right[sol.success].all() and sol.success.mean() > 0.95


def test_a_pattern_that_misses_entries_is_no_success(monkeypatch):
    monkeypatch.setattr("jaxsqp._src.sparse.patterns.rules.union", lambda first, *_: first)
    sol = solve(lambda x: x @ x, None, np.ones(3), lambda x: x[0] + x[2] - 1, method="interior")
    assert sol.status == Status.STALLED


def test_keep_feasible_holds_nothing_dense():
    optimiser = optax.chain(
        optax.sgd(1.0), jaxsqp.keep_feasible(None, lambda p: p.sum() - 1, (0, None))
    )
    state = optimiser.init(START)
    updates, state = optimiser.update(-TARGET, state, START)
    level = brentq(lambda t: np.maximum(TARGET - t, 0).sum() - 1, 0, 2, xtol=1e-14)
    assert_allclose(updates, np.maximum(TARGET - level, 0), atol=1e-5)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < 3 * N


def test_rows_that_start_beside_a_pole_still_count_once_it_is_left():
    """Each x[k] must equal the last, over a distance to a pole that for x[50] starts at 1e-16."""
    poles = np.where(np.arange(1, N) == 50, -1e-16, -1.0)
    steps = lambda x: [x[0] - 0.25, jnp.diff(x) / (x[1:] - poles)]
    sol = solve(lambda x: jnp.sum(x[50:] ** 2), None, START, steps)
    assert sol.success and sol.method == "interior"
    assert_allclose(sol.x, 0.25, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_identities_hold_nothing_in_the_solution_or_its_derivative(dtype):
    identities = lambda x: 0.7 / x * x - 0.7

    def nearest(target):
        rows = lambda x: identities(x[::2]), lambda x: identities(x[1::2])
        sol = solve(lambda x: distance(x, target), rows[0], start, rows[1], bounds=(0.1, 9))
        return sol.x, sol.success

    start, target = np.linspace(1, 2, N, dtype=dtype), (3 + TARGET).astype(dtype)
    (x, success), (slope, _) = jax.jit(lambda t: jax.jvp(nearest, (t,), (t,)))(target)
    assert success
    assert_allclose([x, slope], [target, target], rtol=1e-4)


def test_a_solution_far_from_the_start_is_no_infeasibility():
    """Receipts less payments must come to a large sum, so there are no payments."""
    cost, balance = lambda z: jnp.sum(z[:60] + 2 * z[60:]), lambda z, due: z[:60] - z[60:] - due
    for due in (1e-3, 1e8, 1e13):
        sol = solve(lambda z, _: cost(z), None, START, balance, (0, None), (jnp.array(due),))
        assert sol.success and sol.method == "interior"
        assert_allclose(sol.fun, 60 * due, rtol=1e-6)


def test_curved_equalities_that_others_imply():
    """A unit vector turns in equal steps, and its length is also stated at every node."""
    steps = 40

    def turns(z):
        u, v, angle = z[: steps + 1], z[steps + 1 : -steps], z[-steps:]
        c, s = jnp.cos(angle), jnp.sin(angle)
        moves = u[1:] - c * u[:-1] + s * v[:-1], v[1:] - s * u[:-1] - c * v[:-1]
        return [*moves, u**2 + v**2 - 1, u[0] - 1, v[0], u[-1] - np.cos(1.2)]

    start = np.r_[np.full(steps + 1, 0.9), np.full(steps + 1, 0.3), np.full(steps, 0.01)]
    sol = solve(lambda z: jnp.sum(z[-steps:] ** 2), None, start, turns)
    assert sol.success and sol.method == "interior" and sol.iterations < 60
    assert_allclose(sol.x[-steps:], 1.2 / steps, atol=1e-6)


def test_a_wave_under_a_ceiling_that_it_only_touches():
    random = np.random.default_rng(0)
    places, starts = random.uniform(-5, 5, 100), random.uniform([-5, -2], [5, 2], (100, 2))
    away, ceiling = lambda x, t: jnp.sqrt(1 + (x[0] - t) ** 2), lambda x, _: x[1] - 2
    wave = lambda x, _: x[1] - 2 * jnp.cos(x[0])
    nearest = lambda x0, t: solve(away, ceiling, x0, wave, args=(t,), method="interior")
    sol = jax.vmap(nearest)(starts, places)
    assert sol.success.mean() >= 0.99
    assert_allclose(sol.fun[sol.success], 1, atol=1e-6)


def test_rounding_does_not_throw_x_along_a_direction_that_nothing_depends_on(float32):
    misfit, rises = lambda x, t: jnp.sum((jnp.diff(x) - t) ** 2), lambda x, _: jnp.diff(x) - 1
    for seed in range(10):
        slopes = np.float32(2 * np.random.default_rng(seed).normal(size=149))
        sol = solve(misfit, rises, np.zeros(150), args=(slopes,))
        assert sol.success and sol.method == "interior"
        assert_allclose(np.diff(sol.x), np.minimum(slopes, 1), atol=2e-2)


def test_tiny_amounts_are_not_thrown_from_their_bounds(float32):
    random = np.random.default_rng(0)
    units = np.float32(10 ** random.uniform(-15, 4, (50, 3)))
    loss, total = lambda x, u: -jnp.sum(jnp.log(x / u)), lambda x, u: jnp.sum(x / u) - 9
    share = lambda u: solve(loss, None, u, total, (0, None), (u,), method="interior")
    sol = jax.vmap(share)(units)
    assert sol.success.all()
    assert_allclose(sol.x / units, 3, rtol=1e-2)


def test_transport_in_tiny_units_from_nothing(float32):
    """One balance follows from the others, so the multipliers are free to be huge."""
    random = np.random.default_rng(1)
    supply, demand, costs = random.uniform(1, 2, 14), random.uniform(1, 2, 16), random.random(224)
    amounts = np.r_[supply, demand * supply.sum() / demand.sum()]
    matrix = np.r_[np.kron(np.eye(14), np.ones(16)), np.kron(np.ones(14), np.eye(16))]
    balances = lambda x: jnp.append(x.sum(1), x.sum(0)) - 1e-9 * amounts
    sol = solve(lambda x: costs @ x.ravel(), None, np.zeros((14, 16)), balances, (0, None))
    assert sol.success and sol.method == "interior"
    assert_allclose(sol.fun, 1e-9 * linprog(costs, A_eq=matrix, b_eq=amounts).fun, rtol=1e-3)


def test_rates_from_micromolar_data_and_a_start_of_zeros(float32):
    steps, dt, first, truth = 100, 6.0, np.array([2e-6, 0]), np.array([8e-3, 3e-3])
    advance = np.linalg.inv(np.eye(2) + dt * np.array([[truth[0], 0], [-truth[0], truth[1]]]))
    seen = np.array([np.linalg.matrix_power(advance, k)[1] @ first for k in range(0, steps + 1, 4)])

    def reactions(z):
        made, lost = z["rates"][:, None] * z["amounts"][:, 1:]
        changes = jnp.diff(z["amounts"]) - dt * jnp.stack([-made, made - lost])
        return changes, z["amounts"][:, 0] - first

    misfit = lambda z: jnp.sum(((z["amounts"][1, ::4] - seen) / first[0]) ** 2)
    start = {"amounts": np.zeros((2, steps + 1)), "rates": np.array([1e-2, 1e-3])}
    sol = solve(misfit, None, start, reactions, (0, None))
    assert sol.success and sol.method == "interior"
    assert_allclose(sol.x["rates"], truth, rtol=1e-3)


@pytest.mark.parametrize("as_inequality", [False, True])
def test_a_store_that_may_not_fill_and_drain_at_once(as_inequality):
    """It loses nothing, so the products cost nothing, and the linear programme has the answer."""
    hours = 40
    need, price = np.sin(np.arange(hours) / 2.5) + 0.2, 3 + np.cos(np.arange(hours) / 4)
    upper = np.repeat([1, 0.4, np.inf, np.inf, 2], hours)
    cost, products = lambda z, _: price @ z[3 * hours : 4 * hours], lambda z, _: z[:40] * z[40:80]

    def balances(z, unit):
        fill, drain, spill, buy, level = z.reshape(5, hours)
        carried = jnp.diff(level, prepend=unit) - fill + drain
        return jnp.append(buy + drain - fill - spill - unit * need, carried)

    start = np.zeros(5 * hours)
    matrix, rates = (jax.jacfwd(own)(start, 1.0) for own in (balances, cost))
    best = linprog(rates, A_eq=matrix, b_eq=-balances(start, 1.0), bounds=np.c_[start, upper]).fun
    both = lambda *a: (balances(*a), products(*a))
    g, h = (products, balances) if as_inequality else (None, both)
    for unit in (1.0, 1e6):
        sol = solve(cost, g, start, h, (0, unit * upper), (jnp.array(unit),), max_iter=120)
        assert sol.success and sol.method == "interior"
        assert_allclose(sol.fun, unit * best, rtol=1e-6)
        assert (products(sol.x, unit) <= 1e-8).all()


def test_a_product_of_a_variable_and_a_constraint():
    """On the branch x[0] = exp(x[1]), which the other descends into, f is convex in x[1]."""
    room = lambda x: x[0] - jnp.exp(x[1])
    away = lambda x: (x[0] - 2) ** 2 + x[1] ** 2
    follows = lambda x: [x[1] - 2 + x[2] * jnp.exp(x[1]), x[2] * room(x)]
    bounds, keywords = ([-np.inf, -np.inf, 0], None), {"method": "interior", "max_iter": 200}
    starts = np.array([2, 3, 7]) + 0.3 * np.random.default_rng(0).normal(size=(20, 3))
    sol = jax.vmap(lambda x0: solve(away, lambda x: -room(x), x0, follows, bounds, **keywords))(
        starts
    )
    assert sol.success.all()
    assert_allclose(sol.x[:, 1], brentq(lambda t: (np.exp(t) - 2) * np.exp(t) + t, 0, 1), atol=1e-5)


def test_a_fine_mesh_is_not_solved_again_as_a_check():
    """A curve whose curvature is bounded, though shifts of that bound add up along it."""
    calls = []
    n = 400

    def area(y):
        jax.debug.callback(lambda: calls.append(1))
        return -jnp.mean(y)

    def curvature(y):
        heights = jnp.pad(y, 1)
        rise = (heights[2:] - heights[:-2]) * (n + 1) / 2
        return -jnp.diff(heights, 2) * (n + 1) ** 2 - (1 + rise**2) ** 1.5

    sol = solve(area, curvature, np.zeros(n), method="interior")
    assert sol.success and len(calls) < 5 * sol.iterations
    assert_allclose(-sol.fun, (np.pi / 3 - np.sin(np.pi / 3)) / 2, rtol=5e-3)  # an arc of radius 1


def test_the_message_names_a_conflict():
    lower = np.where(np.arange(N) == 7, 0.9, -0.5)
    assert "These conflict: g[7] and the lower bound of x[7]." in budget(lower=lower).message


def test_the_pattern_is_first_found_under_a_named_axis():
    def nearest(y):
        return solve(lambda x: jnp.sum((x - y) ** 2), lambda x: x @ x - 1, 0 * y, method="interior")

    mesh, ys = jax.sharding.Mesh(jax.devices()[:1], "lanes"), np.arange(14.0).reshape(2, 7)
    lanes = jax.P("lanes")
    mapped = jax.shard_map(jax.vmap(nearest), mesh=mesh, in_specs=lanes, out_specs=lanes)
    assert_allclose(jax.jit(mapped)(ys).x, ys / np.linalg.norm(ys, axis=1)[:, None], atol=1e-6)
