"""The benchmark problems. Each is written once, for both JAX and CasADi symbols."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsqp._src.tools.table1 import TABLE_1

BATCH = 4096
TABLE_PROBLEMS = ("HS43", "HS100", "HS113")


@dataclasses.dataclass(frozen=True)
class Workload:
    """Functions of (x, p, xp), where p is a lane's parameter and xp an array module."""

    f: Callable[..., Any]
    g: Callable[..., Any] | None
    h: Callable[..., Any] | None
    bounds: tuple[np.ndarray, np.ndarray] | None
    starts: np.ndarray
    parameters: np.ndarray
    optimum: float | None = None  # if it is the same, and known, for all lanes
    stage_order: list[int] | None = None  # of h, in which Fatrop can find the stages

    def jax_functions(self) -> list[Callable[..., Any] | None]:
        return [c and (lambda x, p, c=c: c(x, p, jnp)) for c in (self.f, self.g, self.h)]


def table_problem(name: str, count: int = BATCH) -> Workload:
    """Feasible starts within ±1 of the standard one."""
    problem, random = TABLE_1[name], np.random.default_rng(0)
    starts = np.empty((0, len(problem.start)))
    while len(starts) < count:
        drawn = problem.start + random.uniform(-1, 1, (count, len(problem.start)))
        starts = np.vstack([starts, drawn[np.max(problem.g(drawn.T), axis=0) <= 0]])
    f, g = lambda x, *_: problem.f(x), lambda x, *_: problem.g(x)
    return Workload(f, g, None, None, starts[:count], np.zeros((count, 0)), problem.optimum)


def mpc(count: int = 1024, horizon: int = 10, interval: float = 0.15) -> Workload:
    """Steer a Van der Pol oscillator to rest from random states, with bounded force.

    x is (position, velocity, force) per stage, then the last position and velocity.
    """
    n = 3 * horizon + 2

    def f(x: Any, _: Any, xp: Any) -> Any:
        return xp.sum(x * x * np.r_[np.tile([1.0, 1.0, 0.1], horizon), 10.0, 10.0])

    def h(x: Any, state: Any, _: Any) -> list[Any]:
        position, velocity, force = x[0 : n - 2 : 3], x[1 : n - 2 : 3], x[2 : n - 2 : 3]
        acceleration = (1 - position**2) * velocity - position + force
        return [
            x[3:n:3] - position - interval * velocity,
            x[4:n:3] - velocity - interval * acceleration,
            x[:2] - state,
        ]

    limit = np.r_[np.tile([np.inf, np.inf, 1.0], horizon), np.inf, np.inf]
    states = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    order = [row for stage in range(horizon) for row in (stage, horizon + stage)]
    order[2:2] = [2 * horizon, 2 * horizon + 1]
    return Workload(f, None, h, (-limit, limit), np.zeros((count, n)), states, stage_order=order)


def packing(count: int = 256, discs: int = 10) -> Workload:
    """Spread points in the unit square as far apart as possible: the same as packing equal discs.

    x is the abscissae, the ordinates, and the least squared distance.
    """
    first, second = np.triu_indices(discs, 1)

    def g(x: Any, *_: Any) -> list[Any]:
        return [
            x[2 * discs] - (x[first] - x[second]) ** 2 - (x[discs + first] - x[discs + second]) ** 2
        ]

    starts = np.c_[np.random.default_rng(0).uniform(size=(count, 2 * discs)), np.zeros(count)]
    bounds = np.zeros(2 * discs + 1), np.r_[np.ones(2 * discs), np.inf]
    return Workload(lambda x, *_: -x[2 * discs], g, None, bounds, starts, np.zeros((count, 0)))


def barrier_filter(count: int = 1024, robots: int = 3, pillars: int = 6) -> Workload:
    """The velocities nearest to those wanted that keep robots clear of pillars and of each other.

    A QP with many linear rows. p is the positions, then the wanted velocities.
    """
    n, random = 2 * robots, np.random.default_rng(0)
    centres = 2 * np.exp(2j * np.pi * np.arange(pillars) / pillars)

    def approach(dx: Any, dy: Any, vx: Any, vy: Any) -> Any:
        return -2 * (dx * vx + dy * vy) - (dx**2 + dy**2 - 0.09)

    def g(v: Any, p: Any, _: Any) -> list[Any]:
        return [
            approach(p[k] - centres.real, p[k + 1] - centres.imag, v[k], v[k + 1])
            for k in range(0, n, 2)
        ] + [
            approach(p[j] - p[k], p[j + 1] - p[k + 1], v[j] - v[k], v[j + 1] - v[k + 1])
            for k in range(0, n, 2)
            for j in range(0, k, 2)
        ]

    turns = (np.arange(robots) + random.uniform(0, 0.7, (count, robots))) / robots
    places = random.uniform(0.8, 1.6, (count, robots)) * np.exp(2j * np.pi * turns)
    parameters = np.c_[places.view(float), 2 * random.normal(size=(count, n))]
    return Workload(
        lambda v, p, xp: xp.sum((v - p[n:]) ** 2), g, None, None, np.zeros((count, n)), parameters
    )


def capped_portfolio(count: int = 1024, assets: int = 12) -> Workload:
    """The best return p·x less variance, long only, with caps and a limit on that variance."""
    random = np.random.default_rng(0)
    loadings, own = random.normal(0.1, 0.1, (3, assets)), random.uniform(0.01, 0.04, assets)

    def variance(x: Any, xp: Any) -> Any:
        return sum(xp.sum(x * factor) ** 2 for factor in loadings) + xp.sum(x * x * own)

    even = np.full(assets, 1 / assets)
    limit = 1.2 * variance(even, np)
    return Workload(
        lambda x, p, xp: variance(x, xp) - xp.sum(x * p),
        lambda x, _, xp: [variance(x, xp) - limit],
        lambda x, _, xp: [xp.sum(x) - 1],
        (np.zeros(assets), np.full(assets, 0.2)),
        np.tile(even, (count, 1)),
        random.uniform(0, 0.2, (count, assets)),
    )


def kinematics(count: int = 1024, joints: int = 7) -> Workload:
    """The pose nearest to rest in which a planar arm of unit links reaches the point p."""

    def h(x: Any, p: Any, xp: Any) -> list[Any]:
        headings = xp.cumsum(x)
        return [xp.sum(xp.cos(headings)) - p[0], xp.sum(xp.sin(headings)) - p[1]]

    random, rest = np.random.default_rng(0), np.full(joints, 0.3)
    targets = random.uniform(4, 6.5, count) * np.exp(1j * random.uniform(0.3, 1.8, count))
    return Workload(
        lambda x, _, xp: xp.sum((x - rest) ** 2),
        None,
        h,
        (np.full(joints, -0.9), np.full(joints, 0.9)),
        np.tile(rest, (count, 1)),
        targets.view(float).reshape(count, 2),
    )


def _regulator(
    rates: Callable[..., Any], horizon: int, states: np.ndarray, weights: Any, limits: Any
) -> Workload:
    """Steer to 0 from these states over two seconds, by the midpoint rule.

    x has the state and the inputs of each stage in turn, and then the last state. The weights and
    the limits are those of one stage.
    """
    size, width, interval = states.shape[1], len(weights), 2 / horizon
    n = width * horizon + size

    def h(x: Any, first: Any, xp: Any) -> list[Any]:
        columns = [x[k : n - size : width] for k in range(width)]
        state, inputs = columns[:size], columns[size:]
        halfway = [s + interval / 2 * r for s, r in zip(state, rates(*columns, xp), strict=True)]
        moves = enumerate(rates(*halfway, *inputs, xp))
        dynamics = [x[width + k : n : width] - state[k] - interval * r for k, r in moves]
        return [*dynamics, x[:size] - first]

    costs = interval * np.r_[np.tile(weights, horizon), np.full(size, horizon)]
    limit = np.r_[np.tile(limits, horizon), np.full(size, np.inf)]
    order = [k * horizon + stage for stage in range(horizon) for k in range(size)]
    order[size:size] = range(size * horizon, size * horizon + size)
    f, starts = lambda x, _, xp: xp.sum(x * x * costs), np.zeros((len(states), n))
    return Workload(f, None, h, (-limit, limit), starts, states, stage_order=order)


def cart_pole(count: int = 64, horizon: int = 50) -> Workload:
    """Balance a pole on a cart, with bounded force."""

    def rates(_: Any, tilt: Any, speed: Any, spin: Any, force: Any, xp: Any) -> list[Any]:
        sin, cos = xp.sin(tilt), xp.cos(tilt)
        push = (force + 0.2 * sin * (0.6 * spin**2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
        return [speed, spin, push, (9.81 * sin - push * cos) / 0.6]

    states = np.random.default_rng(0).uniform(-1, 1, (count, 4)) * [0.5, 0.3, 0.5, 0.5]
    return _regulator(rates, horizon, states, [5.0, 10, 1, 1, 0.05], [1.5, *[np.inf] * 3, 8])


def drone(count: int = 64, horizon: int = 25) -> Workload:
    """Bring a drone in a vertical plane to hover. Its inputs are two rotors' extra thrusts."""

    def rates(*entries: Any) -> list[Any]:
        _, _, roll, across, up, spin, left, right, xp = entries
        thrust = 9.81 + left + right
        drag = 0.3 * xp.sqrt(1 + across**2 + up**2)
        pushes = -thrust * xp.sin(roll) - drag * across, thrust * xp.cos(roll) - 9.81 - drag * up
        return [across, up, spin, *pushes, 8 * (right - left)]

    states = np.random.default_rng(0).uniform(-1, 1, (count, 6)) * [2, 2, 0.3, 1, 1, 1]
    weights, limits = [5.0, 5, 1, 1, 1, 0.1, 0.2, 0.2], [np.inf, np.inf, 0.7, *[np.inf] * 3, 3, 3]
    return _regulator(rates, horizon, states, weights, limits)


def membrane(side: int, dimensions: int = 2) -> Workload:
    """A stiffening membrane on a square or cubic grid, pressed onto an obstacle."""
    n = side**dimensions
    cells = np.arange(n).reshape((side,) * dimensions)
    first, second = (
        np.concatenate([np.delete(cells, end, axis).ravel() for axis in range(dimensions)])
        for end in (0, -1)
    )

    def f(x: Any, load: Any, xp: Any) -> Any:
        slopes = (side * (x[first] - x[second])) ** 2
        return (xp.sum(slopes / 2 + slopes**2 / 4) + load[0] * xp.sum(x)) / n

    places = np.linspace(-1, 1, side)[np.indices(cells.shape).reshape(dimensions, n)]
    is_edge = np.abs(places).max(0) == 1
    obstacle = -0.05 - 0.2 * np.sum(places**2, 0)
    bounds = np.where(is_edge, 0, obstacle), np.where(is_edge, 0, np.inf)
    return Workload(f, None, None, bounds, np.zeros((1, n)), np.full((1, 1), 5.0))


PARAMETRIC = {"filter": barrier_filter, "portfolio": capped_portfolio, "arm": kinematics}
OTHERS = {"MPC": mpc, "packing": packing, "cart-pole": cart_pole}


def by_name(name: str) -> Workload:
    return table_problem(name) if name in TABLE_PROBLEMS else (PARAMETRIC | OTHERS)[name]()
