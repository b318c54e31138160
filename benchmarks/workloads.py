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
    stage_order: list[int] | None = (
        None  # of h, in which Fatrop can find an optimal control problem
    )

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


def by_name(name: str) -> Workload:
    return (
        table_problem(name) if name in TABLE_PROBLEMS else {"MPC": mpc, "packing": packing}[name]()
    )
