"""Kinds of problem that break solvers. Every answer is derived by hand from the formulas.

The two-variable cases share one compiled solver, which picks its problem by index.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock, unit_ball, visited
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy.special import softmax

from jaxsqp import Status, solve
from jaxsqp._src.driver import loop, stages
from jaxsqp._src.interface import api
from jaxsqp._src.tracing.layout import Layout

inf, root5 = np.inf, 5**0.5
ROWS = 4
NUDGES = np.r_[0, np.logspace(-14, -3, 23)]


@dataclasses.dataclass
class Case:
    f: object
    x0: tuple
    x: tuple | None = None
    g: object = lambda a, b: []
    h: object = lambda a, b: []
    lower: tuple = (-inf, -inf)
    upper: tuple = (inf, inf)
    status: Status | None = Status.CONVERGED  # None: the right point, or no claim of success
    up_to_sign: bool = False


def valley(a, b):
    return rosenbrock(jnp.stack([a, b]))


def circle(a, b):
    return a**2 + b**2 - 1


tilt = lambda a, b: a + 2 * b
norm2 = lambda a, b: a**2 + b**2
lowest = (-1 / root5, -2 / root5)
INFEASIBLE, UNBOUNDED = Status.INFEASIBLE, Status.UNBOUNDED

CASES = {
    "equality as two inequalities": Case(
        tilt, (1, 0), lowest, g=lambda a, b: [circle(a, b), -circle(a, b)]
    ),
    "the same from outside": Case(
        tilt, (3, 1), lowest, g=lambda a, b: [circle(a, b), -7 * circle(a, b)]
    ),
    "inequality repeats an equality": Case(
        tilt, (1, 0), lowest, g=lambda a, b: [circle(a, b)], h=lambda a, b: [circle(a, b)]
    ),
    "inequality against a bound": Case(
        lambda a, b: norm2(a - 1, b - 1), (0, 0), (0, 1), g=lambda a, b: [a], lower=(0, -inf)
    ),
    "more equalities than variables": Case(
        norm2, (3, 1), (2, 1), h=lambda a, b: [norm2(a, b) - 5, a * b - 2, a - b - 1, a**3 - 8]
    ),
    "dependent curved equalities": Case(
        tilt, (1, 0.3), lowest, h=lambda a, b: [circle(a, b), jnp.expm1(circle(a, b))]
    ),
    "constant and zero rows": Case(
        valley, (-1.2, 1), (1, 1), g=lambda a, b: [-1.0, 0 * a, a - inf], h=lambda a, b: [0 * b]
    ),
    "rows that are rounding noise": Case(
        valley, (-1.2, 1), (1, 1), h=lambda a, b: [circle(jnp.sin(a), jnp.cos(a))]
    ),
    "row with hidden cancellation": Case(
        tilt, (0, 0), lowest, g=lambda a, b: [jnp.log(1e5 + circle(a, b)) - np.log(1e5)]
    ),
    "complementarity": Case(
        lambda a, b: norm2(a - 1, b - 2), (0.5, 1), (0, 2), g=lambda a, b: [a * b], lower=(0, 0)
    ),
    "all variables pinned": Case(norm2, (0, 0), (1, 2), lower=(1, 2), upper=(1, 2)),
    "pinned where f has no slope": Case(
        lambda a, b: jnp.sqrt(a) + (b - 1) ** 2, (0, 0), (0, 1), lower=(0, -inf), upper=(0, inf)
    ),
    "zero gradients at an infeasible start": Case(
        lambda a, b: norm2(a, b) + tilt(a, b), (0, 0), lowest, h=lambda a, b: [circle(a, b)]
    ),
    "flat infeasible start": Case(
        norm2, (0, 0), (1, 1), h=lambda a, b: [a**2 * b**2 - 1], up_to_sign=True
    ),
    "constant objective": Case(
        lambda a, b: 0 * a, (3, 3), (0.6, 0.8), h=lambda a, b: [circle(a, b), 4 * a - 3 * b]
    ),
    "start outside bounds, where f is infinite": Case(
        lambda a, b: a + b - jnp.log(a * b), (0, -3), (1, 1), lower=(0, 0)
    ),
    "infinite gradient at the start": Case(
        lambda a, b: -(a**0.3) * b**0.7,
        (0, 0),
        (3, 3.5),
        g=lambda a, b: [a + 2 * b - 10],
        lower=(0, 0),
    ),
    "NaN gradient at the start": Case(
        tilt, (0, 0), lowest, g=lambda a, b: [jnp.sqrt(norm2(a, b)) - 1]
    ),
    "NaN outside an unstated domain": Case(
        lambda a, b: 1e3 * a + b / 1e3 - jnp.log(a) - jnp.log(b), (10, 10), (1e-3, 1e3)
    ),
    "entropy with a tiny weight": Case(
        lambda a, b: a * jnp.log(a) + b * jnp.log(b) + 20 * b,
        (1, 0),
        (1, np.exp(-20)),
        h=lambda a, b: [a + b - 1],
        lower=(0, 0),
    ),
    "tiny objective": Case(lambda a, b: 1e-20 * valley(a, b), (-1.2, 1), (1, 1)),
    "huge objective": Case(lambda a, b: 1e12 * valley(a, b), (-1.2, 1), (1, 1)),
    "large offset": Case(lambda a, b: 1e9 + valley(a, b), (-1.2, 1), (1, 1)),
    "tiny and stiff": Case(
        lambda a, b: 1e-8 * (1e10 * (a - b) ** 2 + (a + b - 2) ** 2), (5, -1), (1, 1)
    ),
    "tiny, behind a steep wall": Case(
        lambda a, b: 1e-8 * (jnp.exp(a) - 2 * a + (b - 1) ** 2), (50, 0), (np.log(2), 1)
    ),
    "variables 1e12 apart": Case(lambda a, b: valley(1e6 * a, b / 1e6), (0, 0), (1e-6, 1e6)),
    "the same in a row": Case(
        lambda a, b: -1e6 * a - b / 1e6,
        (0, 0),
        (1e-6, 1e6),
        g=lambda a, b: [norm2(1e6 * a, b / 1e6) - 2],
    ),
    "distant feasible set": Case(norm2, (0, 0), (1e9, 3e9), h=lambda a, b: [a + 3 * b - 1e10]),
    "very low, but bounded": Case(lambda a, b: -jnp.exp(a) - b, (0, 0), (100, 0), upper=(100, 0)),
    "start at the solution": Case(
        lambda a, b: jnp.exp(a) - 3 * a + b**2, (np.log(3), 0), (np.log(3), 0)
    ),
    "disjoint discs": Case(
        lambda a, b: b,
        (0.3, 2),
        (0, 0),
        g=lambda a, b: [circle(a - 2, b), circle(a + 2, b)],
        status=INFEASIBLE,
    ),
    "equality without a root": Case(
        tilt, (3, 1), (0, 0), h=lambda a, b: [1e-8 * (norm2(a, b) + 1)], status=INFEASIBLE
    ),
    "violated constant row": Case(valley, (0, 0), g=lambda a, b: [1.0], status=INFEASIBLE),
    "infeasible, and unbounded if not": Case(
        lambda a, b: b, (3, 1), g=lambda a, b: [1 - a, a + 1], status=INFEASIBLE
    ),
    "infeasible by 1e-6": Case(
        norm2, (0, 0), (1, 1), h=lambda a, b: [a + b - 2 - 1e-6], upper=(1, 1), status=INFEASIBLE
    ),
    "unbounded along a parabola": Case(
        lambda a, b: -a, (0, 1), g=lambda a, b: [a**2 - b], status=UNBOUNDED
    ),
    "unbounded along a curved equality": Case(
        lambda a, b: -a, (0, 1), h=lambda a, b: [a**2 - b], status=UNBOUNDED
    ),
    "unbounded, tiny and slow": Case(
        lambda a, b: 1e-8 * (b**2 - jnp.log(a)), (1, 0), lower=(0.5, -inf), status=UNBOUNDED
    ),
    "unbounded into overflow": Case(lambda a, b: b**2 - jnp.exp(a), (1, 0), status=UNBOUNDED),
    "kinked valley": Case(
        lambda a, b: 1e-8 * (100 * abs(a - b) + (b - 1) ** 2), (-1, -3), (1, 1), status=None
    ),
    "cusp without multipliers": Case(
        lambda a, b: norm2(a - 2, b),
        (-2, -2),
        (1, 0),
        g=lambda a, b: [b - (1 - a) ** 3],
        lower=(0, 0),
        status=None,
    ),
}

well = lambda a, b: a**2 - 2 * b**2 + b**4
SADDLES = {
    "saddle start": Case(well, (0, 0), (0, 1), up_to_sign=True),
    "path that ends at a saddle": Case(well, (3, 0), (0, 1), up_to_sign=True),
    "maximum in a corner": Case(
        lambda a, b: -norm2(a, b), (0, 0), (1, -2), lower=(0, -2), upper=(1, 0)
    ),
    "bilinear corner": Case(
        lambda a, b: -a * b, (0, 0), (1, 1), g=lambda a, b: [a + b - 2], lower=(0, 0)
    ),
    "weakly active row": Case(lambda a, b: b**2 - a**2, (0, 0), (1, 0), g=lambda a, b: [-a, a - 1]),
    "far pole of a circle": Case(
        lambda a, b: norm2(a - 2, b), (-1, 0), (1, 0), h=lambda a, b: [circle(a, b)]
    ),
    "wrong side of an obstacle": Case(
        lambda a, b: norm2(a - 0.5, b), (-2, 0), (1, 0), g=lambda a, b: [-circle(a, b)]
    ),
}
ALL = CASES | SADDLES


def _selected(part, padding, x, index):
    def branch(case, x):
        values = getattr(case, part)(*x)
        return (
            values
            if padding is None
            else jnp.array([*values, *[padding] * (ROWS - len(values))], float)
        )

    return jax.lax.switch(index, [functools.partial(branch, case) for case in ALL.values()], x)


f, g, h = (functools.partial(_selected, *spec) for spec in (("f", None), ("g", -1.0), ("h", 0.0)))


# Under `jit` the cases' hundreds of numbers are constants, which compiles in a third of the time.
@functools.partial(jax.jit, static_argnums=0)
def _solve_case(hessian, x0, bounds, index):
    return solve(f, g, x0, h, bounds, (index,), hessian=hessian, history=True)


def check(name, hessian, nudge=0):
    case, index = ALL[name], np.int32(list(ALL).index(name))
    x0, lower, upper = (np.array(v, float) for v in (case.x0, case.lower, case.upper))
    x0 = x0 + nudge * np.where(x0 == 0, np.abs(case.x or x0), x0)
    sol = _solve_case(hessian, x0, (lower, upper), index)
    assert case.status is None or sol.status == case.status, (x0, sol.message)
    assert np.all((lower <= visited(sol, "x")) & (visited(sol, "x") <= upper))
    if case.x is not None and (case.status is not None or sol.success):
        expected = np.array(case.x)
        error = np.abs((abs(sol.x) if case.up_to_sign else sol.x) - expected)
        assert np.all(error <= 1e-4 * np.where(expected == 0, 1, abs(expected))), (x0, sol.x)


@pytest.mark.parametrize("name", CASES)
def test_hard_kinds(name, hessian):
    """From the case's own start, and from near ones that round differently."""
    directions = np.random.default_rng(0).normal(size=(NUDGES.size, 2))
    for nudge in NUDGES[:, None] * directions:
        check(name, hessian, nudge)


def test_a_slope_that_is_lost_in_the_rounding_of_f(hessian):
    """At a = 100, b changes no digit of −exp(a) − b."""
    for x0 in -np.random.default_rng(0).uniform(0, 3, (100, 2)):
        index = np.int32(list(ALL).index("very low, but bounded"))
        sol = _solve_case(hessian, x0, (np.full(2, -inf), np.array([100.0, 0])), index)
        assert sol.success
        assert_allclose(sol.x, [100, 0], atol=1e-4)


@pytest.mark.parametrize("name", SADDLES)
def test_exact_hessian_leaves_saddles(name):
    check(name, "exact")


def _quadratic(x, matrix, _):
    return x @ matrix @ x


@pytest.mark.parametrize(
    ("matrix", "normals", "lower", "lowest"),
    [
        ([[0, -2, -1], [0, 0, 0], [0, 0, -2]], [[0, 0, 0], [0, 0, 0]], [0, 0, -2], -8),
        ([[-1, 1, 0], [0, -1, 1], [0, 0, 0]], [[-1, -1, 0], [0, -2, 1]], [0, 0, 0], -4),
    ],
    ids=["curved only with others", "rows that only touch the start"],
)
def test_exact_hessian_leaves_a_saddle_on_weakly_active_rows(matrix, normals, lower, lowest):
    """With x[0] = 0, f is -2·x[2]² in the first case and x[1]·(x[2] - x[1]) in the second."""
    g, h = lambda x, _, normals: normals @ x, lambda x, *_: x[0]
    args = np.array(matrix, float), np.array(normals, float)
    sol = solve(_quadratic, g, np.zeros(3), h, (np.array(lower, float), 2), args, hessian="exact")
    assert sol.success
    assert_allclose(sol.fun, lowest)


@pytest.mark.parametrize("entropy", [lambda p: p @ jnp.log(p), lambda p: jnp.sum(xlogy(p, p))])
def test_several_weights_close_to_a_singular_bound(entropy, hessian):
    """Free energy is least at the Gibbs distribution. The first form is NaN on the bound, and the
    second has no slope there."""
    energies = np.array([0.0, 1, 12, 21, 29, 34, 45])
    f = lambda p: entropy(p) + energies @ p
    sol = solve(f, None, np.full(7, 1 / 7), lambda p: p.sum() - 1, (0, None), hessian=hessian)
    assert sol.success, sol.message
    assert sol.iterations < 40  # halving the last weight down to rounding would take over 50
    assert_allclose(sol.x, softmax(-energies), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1.0, 1e8])
def test_a_small_variable_goes_on_after_another_has_travelled_far(scale, hessian):
    """Klee and Minty's cube, whose best corner is (0, ..., 0, 1e10)."""
    order = np.arange(6)
    normals = 2 * np.tril(10.0 ** (order[:, None] - order), -1) + np.eye(6)
    problem = (-scale * 10.0 ** order[::-1], normals, 100.0**order)
    sol = solve(_cost, _limits, np.zeros(6), bounds=(0, None), args=problem, hessian=hessian)
    assert sol.success, sol.message
    assert_allclose(sol.x, 1e10 * (order == 5), rtol=1e-8, atol=1e-4)


def _cost(x, prices, *_):
    return prices @ x


def _limits(x, _, normals, limits):
    return normals @ x - limits


def _linear_f(x, normals, target):
    return jnp.sum((x - target) ** 2)


def _linear_g(x, normals, _):
    return normals @ x - 1


def test_hundreds_of_rows_through_one_vertex(hessian):
    """All 400 rows are active at (1, ..., 1), and the target lies in their normal cone."""
    normals = np.random.default_rng(0).dirichlet(np.ones(5), 400)
    sol = solve(
        _linear_f,
        _linear_g,
        5 * np.ones(5),
        args=(normals, 1 + normals.mean(axis=0)),
        hessian=hessian,
    )
    assert sol.success
    assert_allclose(sol.x, 1, atol=1e-9)


def test_functions_never_see_a_point_outside_the_bounds(hessian):
    seen, lower, upper = [], np.array([0.0, 0.3, 1.0]), np.array([0.5, 0.3, 1 + 1e-9])

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x

    sol = solve(
        lambda x: rosenbrock(watched(x)),
        lambda x: 0.2 - watched(x)[0] ** 2,
        [-3.0, 9, 9],
        bounds=(lower, upper),
        hessian=hessian,
    )
    jax.effects_barrier()
    assert sol.success
    assert len(seen) > 4
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_huge_multipliers_excuse_no_rise_of_f():
    """At the tip of a wedge of angle 1e-10, the rows' margins are worth 1e-5 to them."""
    f, g = lambda x: -x[0], lambda x: [x[1] - 1 + 1e-10 * (x[0] - 1), 1 - x[1]]
    program, inputs = api.prepare(f, g, Layout.of(np.ones(2)), api.Keywords.with_defaults({}))
    method = program.method(inputs)

    @jax.jit
    def first_step(x0):
        oracle, state = loop.begin(method, program.settings, *program.start(inputs, x0))
        for _ in ("start", "probe"):
            there = oracle.linearise(stages.request(method, oracle.problem, state))
            state = stages.receive(method, oracle.problem, state, there)
        return stages.plan(method, oracle.problem, state)[1]

    done = first_step(np.array([0.999, 1 + 5e-14]))
    assert done.step.direction.multipliers @ done.local.margin > 1e-6
    assert done.step.merit.allowance < 1e-7


def test_discs_that_only_touch_give_their_one_point_whatever_the_status(hessian):
    g = lambda x: [circle(x[0] - 1, x[1] - 1), circle(x[0] - 1, x[1] - 3)]
    starts = np.random.default_rng(0).uniform(0, 0.3, (50, 2))
    sol = jax.jit(jax.vmap(lambda x0: solve(jnp.sum, g, x0, hessian=hessian)))(starts)
    assert_allclose(sol.x - np.array([1, 2]), 0, atol=1e-4)  # the root of the rows' tolerance


def test_far_from_the_rows_f_cannot_drag_the_iterates_away(hessian):
    """Hock and Schittkowski's problem 56, whose f falls as a cube off the rows."""

    def h(x):
        sides = jnp.append(x[:3], x[0] + 2 * x[1] + 2 * x[2])
        return sides - np.array([4.2, 4.2, 4.2, 7.2]) * jnp.sin(x[3:]) ** 2

    x0 = np.r_[1, 1, 1, np.arcsin(np.sqrt([1 / 4.2] * 3 + [5 / 7.2]))]
    # One start can escape by luck, so its neighbours must all succeed too.
    starts = np.vstack([x0, x0 + 0.1 * np.random.default_rng(0).normal(size=(30, 7))])
    one = lambda x0: solve(lambda x: -jnp.prod(x[:3]), None, x0, h, hessian=hessian)
    sol = jax.jit(jax.vmap(one))(starts)
    assert sol.success.all(), sol.status
    assert sol.iterations[0] <= 60
    assert_allclose(sol.x[:, :3] - np.array([2.4, 1.2, 1.2]), 0, atol=1e-6)


def test_restoration_does_not_crawl_from_an_unloaded_truss(hessian):
    """The ten-bar cantilever. Some deflection is at its limit, or all bars could be thinner."""
    nodes = np.array([[1, 1], [1, 0], [2, 1], [2, 0], [0, 1], [0, 0]])
    ends = np.array([[4, 0, 5, 1, 0, 2, 4, 5, 0, 1], [0, 2, 1, 3, 1, 3, 1, 0, 3, 2]])
    spans = nodes[ends[1]] - nodes[ends[0]]
    lengths = np.linalg.norm(spans, axis=1)
    joins = (np.eye(6)[ends[1]] - np.eye(6)[ends[0]])[:, :4]
    stretch = (joins[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(10, 8)
    load = -589.884 * np.isin(np.arange(8), [3, 7])
    h = lambda x: (x[8:] / lengths * (stretch @ x[:8])) @ stretch - load
    lower = np.r_[np.tile([-inf, -50.8], 4), np.full(10, 0.645)]
    weight = lambda x: 2.53106 * lengths @ x[8:]
    sol = solve(weight, None, np.zeros(18), h, (lower, None), hessian=hessian, max_iter=200)
    assert sol.success, sol.message
    assert_allclose(h(sol.x), 0, atol=1e-7)
    assert_allclose(np.min(sol.x[1:8:2]), -50.8)


def test_a_determinate_truss_is_relaxed_and_not_restored():
    """Its forces N follow from the load, and its least weight is (Σ length·|N|)² / (load·sag)."""
    nodes = np.array([(i, j) for i in range(3) for j in (0, 1)])
    ends = np.array([[0, 1, 1, 2, 2, 3, 3, 4], [2, 3, 2, 3, 4, 5, 4, 5]])
    spans = nodes[ends[1]] - nodes[ends[0]]
    lengths, joins = np.linalg.norm(spans, axis=1), (np.eye(6)[ends[1]] - np.eye(6)[ends[0]])[:, 2:]
    stretch = (joins[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(8, 8)
    load, sag, thinnest = 600.0 * (np.arange(8) == 7), 50.0, 0.6
    h = lambda x: (x[:8] / lengths * (stretch @ x[8:])) @ stretch - load
    bounds = np.repeat([thinnest, -inf], 8), np.r_[np.full(15, inf), sag]
    sol = solve(lambda x: lengths @ x[:8], None, np.zeros(16), h, bounds, max_iter=120)
    forces = np.abs(np.linalg.solve(stretch.T, load))
    assert sol.success
    least = (lengths @ forces) ** 2 / (600 * sag) + thinnest * lengths[forces < 1e-9].sum()
    assert_allclose(sol.fun, least, rtol=1e-7)


def test_far_out_on_hyperbolas_short_steps_add_damping():
    f = lambda x: jnp.sum(jnp.sqrt(1 + (x * np.array([1, 3, 10, 30, 100])) ** 2))
    starts = 30 * np.random.default_rng(0).normal(size=(100, 5))
    sol = jax.vmap(lambda x0: solve(f, None, x0, hessian="exact", max_iter=60))(starts)
    assert sol.success.all()
    assert_allclose(sol.x, 0, atol=1e-7)


def test_curvature_from_a_multiplier_alone_is_there_from_the_first_step():
    """A linear f on a sphere. Newton's steps square the error: 1e-3, 1e-6, 1e-12."""
    costs, errors = np.random.default_rng(0).normal(size=(2, 200, 5))
    unit = lambda rows: rows / np.linalg.norm(rows, axis=1, keepdims=True)
    cheapest = lambda c, x0: solve(lambda x: c @ x, None, x0, h=unit_ball, hessian="exact")
    sol = jax.vmap(cheapest)(costs, unit(1e-3 * errors - unit(costs)))
    assert sol.success.all()
    assert sol.iterations.max() <= 2
    assert_allclose(sol.x, -unit(costs), atol=1e-9)


@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_a_prohibitive_price_excuses_no_other_variable(method, float32):
    """Once the last supplier is priced out, the others share the load in inverse proportion to
    their costs. Only the active-set method must get there, but none may claim it wrongly."""
    costs = np.array([1.0, 2, 3, 6])

    def shares(price):
        f = lambda x: costs @ x[:4] ** 2 + price * x[4]
        start = jnp.array([0.0, 0, 0, 0, 4])
        return solve(f, None, start, lambda x: x.sum() - 4, (0, None), method=method)

    sol = jax.jit(jax.vmap(shares))(np.logspace(3, 12, 28))
    assert sol.success.all() if method == "active-set" else sol.success.any()
    assert np.abs(sol.x[sol.success] - np.append(2 / costs, 0)).max() < 2e-2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_projection_from_zero_takes_one_step(dtype):
    """The first model is exact, so only rounding on the faces of g can spoil its step."""
    random, count = np.random.default_rng(0), 500
    data = [random.uniform(0.2, 1, (count, *shape)).astype(dtype) for shape in ((4, 6), (4,), (6,))]

    def projected(rows, limits, point):
        f, g = lambda x: jnp.sum((x - point) ** 2), lambda x: rows @ x - limits
        return solve(f, g, jnp.zeros(6, dtype))

    sol = jax.jit(jax.vmap(projected))(*data)
    assert sol.success.all()
    assert np.mean(sol.iterations == 1) > 0.99
    assert np.all(np.einsum("kij,kj->ki", data[0], np.asarray(sol.x)) <= data[1])
