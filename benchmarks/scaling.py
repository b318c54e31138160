"""How a batch's cost grows: with its size, with a few slow lanes, and across devices."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import workloads
from benchmarks.timing import isolated, peak_megabytes, race
from jaxsqp._src.tools.table1 import TABLE_1

HS43 = TABLE_1["HS43"]
LANES = 10_000
MILLION = 1_000_000
ONE_IN = 100


def hs43_starts(count: int) -> jax.Array:
    return jnp.asarray(workloads.table_problem("HS43", count).starts)


def _right_share(solutions: jaxsqp.Solution) -> float:
    return float(np.mean(solutions.success & np.isclose(solutions.fun, HS43.optimum, rtol=1e-7)))


def tenfold() -> float:
    solve = jax.jit(jax.vmap(lambda x0: jaxsqp.solve(HS43.f, HS43.g, x0)))
    timed = race(
        {count: functools.partial(solve, hs43_starts(count)) for count in (LANES, 10 * LANES)}
    )
    (few, _), (many, solutions) = timed.values()
    return many / few / _right_share(solutions)


def million() -> dict[str, float]:
    result = jaxsqp.multistart(HS43.f, HS43.g, hs43_starts(MILLION))
    return {"right": _right_share(result.all), "megabytes": peak_megabytes()}


def with_slow_lanes(count: int, options: jaxsqp.Options) -> tuple[Any, jax.Array, np.ndarray]:
    """A batched solver, its starts, and which lanes are slow."""

    def f(x: jax.Array, is_slow: jax.Array) -> jax.Array:
        # A valley so narrow and curved that 500 iterations do not reach its end.
        valley = jnp.sum(1e9 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return jnp.where(is_slow, valley, HS43.f(x))

    def solve(x0: jax.Array, is_slow: jax.Array) -> jaxsqp.Solution:
        return jaxsqp.solve(lambda x: f(x, is_slow), HS43.g, x0, options=options)

    is_slow = np.arange(count) % ONE_IN == 0
    starts = jnp.where(is_slow[:, None], jnp.array([-1.0, 1, 1, 1]), hs43_starts(count))
    return jax.jit(jax.vmap(solve)), starts, is_slow


def stragglers() -> dict[str, float]:
    """What slow lanes add to a batch, over what they cost on their own."""
    solve, starts, is_slow = with_slow_lanes(LANES, jaxsqp.Options())
    groups = {"mixed": np.ones(LANES, bool), "quick": ~is_slow, "slow": is_slow}
    timed = race(
        {
            name: functools.partial(solve, starts[chosen], jnp.asarray(is_slow[chosen]))
            for name, chosen in groups.items()
        }
    )
    at_limit = float(np.mean(timed["slow"][1].status == jaxsqp.Status.MAX_ITER))
    return {
        "ratio": (timed["mixed"][0] - timed["quick"][0]) / timed["slow"][0],
        "at max_iter": at_limit,
    }


def two_devices() -> float:
    """The speed-up of two devices on two cores over one device."""
    starts = hs43_starts(10 * LANES)
    meshes = {count: jax.sharding.Mesh(jax.devices()[:count], "starts") for count in (1, 2)}
    timed = race(
        {
            count: functools.partial(jaxsqp.multistart, HS43.f, HS43.g, starts, mesh=mesh)
            for count, mesh in meshes.items()
        }
    )
    (one, _), (two, result) = timed.values()
    return one / two * _right_share(result.all)


def report() -> dict[str, Any]:
    results = {
        "ten times the starts, time ratio": isolated(tenfold),
        "a million starts": isolated(million),
        "one slow lane in a hundred": isolated(stragglers),
    }
    if os.environ.get("JAX_PLATFORMS", "cpu") == "cpu":
        results["two devices over one"] = isolated(two_devices, cores=2, devices=2)
    print()
    for name, value in results.items():
        print(f"{name}: {value}")
    return results
