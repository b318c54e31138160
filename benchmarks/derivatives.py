"""The cost of a gradient through a solve, and agreement with CasADi's sensitivities."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import workloads
from benchmarks.batches import batched_solve
from benchmarks.timing import isolated, race
from benchmarks.workloads import Workload

NAMES = ("HS43", "HS113", "MPC", "cart-pole")
SMOOTHING = 1e-2
COMPARED_LANES = 8
ROUNDS = 15
ITERATION_LIMITS = (10, 10_000)


def _parametric(name: str) -> Workload:
    """A table problem gets a parameter per variable, tilting f, and one that shifts g."""
    base = workloads.by_name(name)
    if base.parameters.size:
        return base
    count, n = base.starts.shape
    return dataclasses.replace(
        base,
        f=lambda x, p, xp: base.f(x) + xp.sum(p[:n] * x),
        g=lambda x, p, _: [row - p[n] for row in base.g(x)],
        parameters=np.random.default_rng(1).uniform(0, 0.1, (count, n + 1)),
    )


def _casadi_jacobians(workload: Workload) -> np.ndarray:
    """dx/dp by CasADi, which differentiates its own SQP's solution."""
    from benchmarks import peers

    problem, limits = peers.symbolic(workload)
    quiet = {"print_time": False}
    ipopt = peers.casadi.nlpsol(
        "first", "ipopt", problem, {**peers.PLUGINS["CasADi Ipopt"][1], **quiet}
    )
    tight = {"tol_pr": 1e-12, "tol_du": 1e-10}
    sqp = peers.casadi.nlpsol(
        "polish", "sqpmethod", problem, {**peers.PLUGINS["CasADi SQP, qrqp"][1], **quiet, **tight}
    )
    slope = sqp.factory("slope", sqp.name_in(), ["jac:x:p"])
    jacobians = []
    for x0, p in zip(workload.starts[:COMPARED_LANES], workload.parameters, strict=False):
        near = ipopt(x0=x0, p=p, **limits)
        jacobians.append(slope(x0=near["x"], p=p, **limits)["jac_x_p"].full())
    return np.array(jacobians)


def measure(name: str) -> dict[str, Any]:
    workload = _parametric(name)
    starts, parameters = jax.device_put((workload.starts, workload.parameters))

    def loss(parameters: jax.Array, **keywords: Any) -> jax.Array:
        return jnp.sum(
            batched_solve(workload, **keywords)(starts[: len(parameters)], parameters).x ** 2
        )

    programs = {
        "solve": loss,
        "gradient": jax.value_and_grad(loss),
        "smoothed": jax.value_and_grad(functools.partial(loss, smoothing=SMOOTHING)),
    }
    runs = {key: functools.partial(jax.jit(own), parameters) for key, own in programs.items()}
    timed = race(runs, ROUNDS)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(timed))
    few = parameters[:COMPARED_LANES]
    ours = jax.jacrev(lambda p: batched_solve(workload)(starts[:COMPARED_LANES], p).x.sum(axis=0))(
        few
    ).swapaxes(0, 1)
    result = {
        "cost": timed["gradient"][0] / timed["solve"][0],
        "smoothed": timed["smoothed"][0] / timed["solve"][0],
        "difference": float(np.abs(ours - _casadi_jacobians(workload)).max()),
    }
    if name == NAMES[0]:
        gradients = (
            jax.jit(jax.grad(functools.partial(loss, max_iter=limit))) for limit in ITERATION_LIMITS
        )
        result["bytes"] = [
            g.lower(parameters).compile().memory_analysis().temp_size_in_bytes for g in gradients
        ]
    return result


def report() -> dict[str, Any]:
    results = {name: isolated(measure, name) for name in NAMES}
    print("\nvalue_and_grad over the solve, plain and smoothed; difference from CasADi's dx/dp")
    for name, row in results.items():
        print(f"  {name:10}{row['cost']:7.2f}{row['smoothed']:7.2f}{row['difference']:10.1e}")
    print(
        f"working bytes of the gradient at max_iter = {ITERATION_LIMITS}: "
        f"{results[NAMES[0]]['bytes']}"
    )
    return results
