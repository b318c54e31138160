"""The interior method: beside Ipopt, and differentiated."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import workloads
from benchmarks.timing import isolated, peak_megabytes, race
from benchmarks.workloads import Workload

SIZES = {"cart-pole": (50, 1000, 10_000), "membrane": (20, 100), "3-D mesh": (12, 20)}


def _workload(name: str, size: int) -> Workload:
    if name == "cart-pole":
        return workloads.cart_pole(1, size)
    return workloads.membrane(size, 2 if name == "membrane" else 3)


def direct_solver(workload: Workload) -> Any:
    f, g, h = workload.jax_functions()

    def solve(p: Any = workload.parameters[0], x0: Any = workload.starts[0]) -> Any:
        return jaxsqp.solve(f, g, x0, h, workload.bounds, (p,))

    return solve


def beside_ipopt(name: str, size: int) -> dict[str, float]:
    from benchmarks import peers

    workload, began = _workload(name, size), time.perf_counter()
    ours = direct_solver(workload)
    jax.block_until_ready(ours())
    first, megabytes = time.perf_counter() - began, peak_megabytes()
    ipopt, limits = peers.casadi_solver(workload, "CasADi Ipopt", compiled=False)
    given = {"x0": workload.starts[0], "p": workload.parameters[0], **limits}
    timed = race({"ours": ours, "Ipopt": lambda: float(ipopt(**given)["f"])}, rounds=2)
    (seconds, sol), (peer_seconds, value) = timed.values()
    assert sol.success and sol.fun <= value + 1e-6 * max(abs(value), 1)
    return {
        "variables": workload.starts.shape[1],
        "ms": 1e3 * seconds,
        "iterations": int(sol.iterations),
        "Ipopt / jaxsqp": peer_seconds / seconds,
        "first call, s": first,
        "megabytes": megabytes,
    }


def gradient() -> dict[str, float]:
    workload = workloads.cart_pole(1, 1000)
    # A longer step would change which bounds are active.
    solve, state, step = direct_solver(workload), workload.parameters[0], 1e-5 * np.ones(4)
    effort = jax.jit(lambda p: jnp.mean(solve(p).x[4::5] ** 2))
    both = jax.jit(jax.value_and_grad(effort))
    (alone, _), (with_slope, (_, slope)) = race(
        {"alone": lambda: effort(state), "both": lambda: both(state)}
    ).values()
    differenced = (effort(state + step) - effort(state - step)) / 2
    return {"solves": with_slope / alone, "error": float(abs(slope @ step / differenced - 1))}


def report() -> dict[str, Any]:
    results = {
        f"{name}, {size}": isolated(beside_ipopt, name, size)
        for name, sizes in SIZES.items()
        for size in sizes
    }
    results |= {"gradient": isolated(gradient)}
    print()
    for name, value in results.items():
        print(f"{name}: {value}")
    return results
