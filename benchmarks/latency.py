"""One compiled solve at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import workloads
from benchmarks.batches import right_values
from benchmarks.timing import isolated, race
from jaxsqp._src.tools.table1 import TABLE_1

CALLS = 64


def _solver(library: str, name: str) -> Callable[[jax.Array], jax.Array]:
    problem = TABLE_1[name]
    if library == "jaxsqp":
        return lambda x0: jaxsqp.solve(problem.f, problem.g, x0).x
    import optimistix
    import slsqp_jax

    method = slsqp_jax.SLSQP(
        ineq_constraint_fn=lambda x, _: -jnp.stack(problem.g(x)),
        n_ineq_constraints=len(problem.g(problem.start)),
    )
    return lambda x0: (
        optimistix.minimise(
            lambda x, _: (problem.f(x), None), method, x0, has_aux=True, max_steps=500, throw=False
        ).value
    )


def compiled_call(name: str) -> dict[str, float]:
    """µs per right answer, one blocking call from Python per start."""
    from benchmarks import peers

    workload = workloads.table_problem(name, CALLS)
    starts = [jnp.asarray(start) for start in workload.starts]
    runs: dict[str, Callable[[], Any]] = {}
    for library in ("jaxsqp", "slsqp-jax"):
        solve = jax.jit(_solver(library, name))
        runs[library] = lambda solve=solve: [solve(start).block_until_ready() for start in starts]
    for peer in ("CasADi SQP, qrqp", "CasADi SQP, daqp"):
        solver, limits = peers.casadi_solver(workload, peer)
        limits = {key: peers.casadi.DM(value) for key, value in limits.items()}
        runs[peer] = lambda solver=solver, limits=limits: [
            solver(x0=start, **limits)["x"] for start in workload.starts
        ]
    return {
        solver: 1e6
        * seconds
        / max(len(right_values(workload, np.array([np.ravel(x) for x in points]))), 1e-9)
        for solver, (seconds, points) in race(runs).items()
    }


def report() -> dict[str, Any]:
    results: dict[str, Any] = {
        name: isolated(compiled_call, name) for name in workloads.TABLE_PROBLEMS
    }
    print("\nOne compiled call, µs")
    for name, row in results.items():
        print(f"  {name:6}" + "".join(f"  {solver} {value:.0f}" for solver, value in row.items()))
    return results
