"""Time per right answer over a batch."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsqp
from benchmarks import workloads
from benchmarks.kkt import Judge
from benchmarks.timing import isolated, race
from benchmarks.workloads import Workload

# A right answer is this feasible, and this near the known optimum or else a KKT point.
FEASIBLE, OPTIMAL, STATIONARY = 1e-6, 1e-6, 1e-4
# Solvers that take milliseconds get only the first lanes.
SLOW_LANES = 128
# Packings within this of the best found by anyone count as the best.
SAME_PACKING = 1e-6


def batched_solve(workload: Workload, **keywords: Any) -> Callable[..., jaxsqp.Solution]:
    f, g, h = workload.jax_functions()
    return jax.vmap(lambda x0, p: jaxsqp.solve(f, g, x0, h, workload.bounds, (p,), **keywords))


def right_values(workload: Workload, points: np.ndarray) -> np.ndarray:
    """f at those of the points that are right answers."""
    judge = Judge(*workload.jax_functions(), workload.bounds)
    found = [judge(x, p) for x, p in zip(np.asarray(points), workload.parameters, strict=False)]
    if workload.optimum is None:
        return np.array(
            [q.fun for q in found if q.violation <= FEASIBLE and q.residual <= STATIONARY]
        )
    error = OPTIMAL * abs(workload.optimum)
    return np.array(
        [q.fun for q in found if q.violation <= FEASIBLE and abs(q.fun - workload.optimum) <= error]
    )


def measure(name: str) -> dict[str, dict[str, float]]:
    from benchmarks import peers

    workload = workloads.by_name(name)
    lanes = jax.device_put((workload.starts, workload.parameters))
    runs: dict[str, Callable[[], Any]] = {}
    for label, hessian in {"jaxsqp": "auto", "jaxsqp, exact": "exact"}.items():
        solver = jax.jit(batched_solve(workload, hessian=hessian)).lower(*lanes).compile()
        runs[label] = lambda solver=solver: solver(*lanes).x
    for peer in peers.PLUGINS:
        # Fatrop is for optimal control. qrqp takes seconds per start on the non-convex packing.
        if ("Fatrop" in peer and not workload.stage_order) or (
            "qrqp" in peer and name == "packing"
        ):
            continue
        slow = "Ipopt" in peer or name == "packing"
        runs[peer] = peers.casadi_batch(
            workload, peer, SLOW_LANES if slow else len(workload.starts)
        )
    runs["SciPy SLSQP"] = peers.slsqp_batch(workload, SLOW_LANES)

    timed = race(runs, rounds=3)
    values = {solver: right_values(workload, points) for solver, (_, points) in timed.items()}
    results = {
        solver: {
            "microseconds": 1e6 * seconds / len(values[solver]) if len(values[solver]) else np.inf,
            "right": len(values[solver]) / len(points),
        }
        for solver, (seconds, points) in timed.items()
    }
    if name == "packing":
        lowest = np.concatenate(list(values.values())).min()
        for solver, (_, points) in timed.items():
            results[solver]["best"] = float(
                np.sum(values[solver] <= lowest + SAME_PACKING) / len(points)
            )
    return results


def report() -> dict[str, Any]:
    names = *workloads.TABLE_PROBLEMS, *workloads.PARAMETRIC, "MPC", "packing"
    results = {name: isolated(measure, name) for name in names}
    ratios = {}
    for name, solvers in results.items():
        print(f"\n{name}: µs per right answer, and the share of lanes that are right")
        for solver, row in solvers.items():
            best = f"  best packing {row['best']:.1%}" if "best" in row else ""
            print(f"  {solver:18}{row['microseconds']:12.1f}{row['right']:9.2%}{best}")
        fastest = min(
            row["microseconds"]
            for solver, row in solvers.items()
            if not solver.startswith("jaxsqp")
        )
        ratios[name] = fastest / solvers["jaxsqp"]["microseconds"]
        print(f"  fastest peer / jaxsqp: {ratios[name]:.2f}")
    for group in (workloads.TABLE_PROBLEMS, workloads.PARAMETRIC):
        mean = np.exp(np.mean(np.log([ratios[name] for name in group])))
        print(f"geometric mean over {', '.join(group)}: {mean:.2f}")
    return results
