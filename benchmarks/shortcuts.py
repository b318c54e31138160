"""What each rewrite, cache and schedule earns: a workload's times with it and without."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import choice, scaling, sparse, workloads
from benchmarks.batches import batched_solve
from benchmarks.timing import isolated, race
from jaxsqp._src.tools.table1 import TABLE_1
from jaxsqp._src.tracing.cache import Cache

Run = Callable[[], jaxsqp.Solution]
HS113 = TABLE_1["HS113"]


def _batch(name: str, lanes: int, schedule: Any = "auto", **keywords: Any) -> Run:
    workload = workloads.by_name(name)
    solve = batched_solve(workload, options=jaxsqp.Options(schedule=schedule), **keywords)
    return functools.partial(jax.jit(solve), workload.starts[:lanes], workload.parameters[:lanes])


def _with_stragglers() -> Run:
    return functools.partial(*scaling.with_slow_lanes(16_400, jaxsqp.Options(schedule="lockstep")))


def _matrix_products() -> Run:
    random = np.random.default_rng(0)
    mix, targets = random.normal(size=(12, 8)), random.normal(size=(1024, 12))

    def fit(target: jax.Array) -> jaxsqp.Solution:
        f, g = lambda x: jnp.sum((mix @ x - target) ** 2), lambda x: (mix[:4] @ x) ** 2 - 0.1
        return jaxsqp.solve(f, g, np.zeros(8))

    return functools.partial(jax.jit(jax.vmap(fit)), targets)


def _direct_and_sparse() -> Run:
    return sparse.direct_solver(workloads.cart_pole(1, 200))


def _dense() -> Run:
    return functools.partial(jaxsqp.solve, **choice.portfolio(np.random.default_rng(0), 1000))


def _direct() -> Run:
    return functools.partial(jaxsqp.solve, HS113.f, HS113.g, np.array(HS113.start, float))


def _new_closures() -> Run:
    tilts, start = itertools.count(2), np.array(HS113.start, float)

    def run() -> jaxsqp.Solution:
        tilt = next(tilts) / 100
        return jaxsqp.solve(lambda x: HS113.f(x) + tilt * x[0], HS113.g, start)

    return run


def _python_loop() -> Run:
    def f(x: jax.Array) -> Any:
        times = np.linspace(0, 2, 200)
        return sum((x[0] * jnp.exp(-x[1] * t) + x[2] - 2 * math.exp(-t)) ** 2 for t in times)

    return functools.partial(jaxsqp.solve, f, None, np.array([1.0, 2.0, 0.5]))


def _simulator() -> Run:
    mix = np.random.default_rng(0).normal(size=(2, 200, 200)) / 200**0.5

    def final(x: jax.Array) -> jax.Array:
        def step(state: jax.Array, push: jax.Array) -> tuple[jax.Array, None]:
            return jnp.tanh(state @ mix[0] / 2 + push * mix[1, :32]), None

        return jax.lax.scan(step, mix[1, 32:64], x)[0]

    f, g = lambda x: jnp.sum((x - 1) ** 2) + final(x).mean(), lambda x: jnp.sum(final(x) ** 2) - 20
    return functools.partial(jaxsqp.solve, f, g, np.zeros(20))


def _as_it_is(function: Any, *_: Any) -> Any:
    return function


class _Forgetful(Cache[Any]):
    def get(self, key: Any) -> None:
        return None


# For each: a workload, and a name in the package with the value that turns it off.
SHORTCUTS: dict[str, tuple[Callable[[], Run], str, Any]] = {
    "lanes in turn": (lambda: _batch("HS113", 1024), "lanes.schedule.sequential", _as_it_is),
    "kernels": (lambda: _batch("HS113", 1024), "compiler.kernel.is_available", bool),
    "inlined products": (_matrix_products, "model.functions.inlinable", _as_it_is),
    "sines computed once": (
        lambda: _batch("cart-pole", 64),
        "compiler.arithmetic.REWRITTEN",
        frozenset({"div"}),
    ),
    "unit vectors": (_dense, "compiler.unit_vectors.through", lambda function, eye: function(eye)),
    "masks in lockstep": (
        lambda: _batch("HS113", 1000, "lockstep"),
        "lanes.schedule.in_lockstep",
        _as_it_is,
    ),
    "fused forms in lockstep": (
        lambda: _batch("HS113", 1000, "lockstep"),
        "compiler.widening._by_rule",
        lambda *_: None,
    ),
    "the stragglers' pool": (_with_stragglers, "lanes.stragglers.WIDE_BATCH", math.inf),
    "spare lanes": (lambda: _batch("HS113", 4096, "lockstep"), "lanes.lockstep.SPARE_LANES", 0),
    "fingerprints": (_direct, "tracing.trace._by_fingerprint", _Forgetful()),
    "signatures": (_new_closures, "tracing.trace._by_signature", _Forgetful()),
    "patterns": (_direct_and_sparse, "tracing.sparsity._by_facts", _Forgetful()),
    "rolling": (_python_loop, "compiler.rolling.loops.LONG_PROGRAM", math.inf),
    "merging": (_simulator, "compiler.merging.merged", lambda _: None),
    "running whole": (_direct, "interface.execution.WHOLE_SECONDS", 0),
    "running in stages": (_simulator, "interface.execution._Call.suits_stages", lambda _: False),
    "brief compilation": (_direct, "compiler.effort.BRIEF_LOOP_BULK", 0),
}


def measure(name: str, is_on: bool) -> dict[str, float]:
    workload, target, off = SHORTCUTS[name]
    jax.config.update("jax_enable_compilation_cache", False)
    if not is_on:
        mock.patch(f"jaxsqp._src.{target}", off).start()
    run, began = workload(), time.perf_counter()
    solved = float(np.mean(run().success))
    first = time.perf_counter() - began
    once = race({name: run}, 1)[name][0]
    # Rounds for about a second in all.
    again = min(once, race({name: run}, min(int(1 / once), 200))[name][0])
    assert solved >= 0.98
    return {"first": first, "again": again}


def report() -> dict[str, Any]:
    results = {}
    print("\nThe first call in seconds, and a later one in ms: with it, and without")
    for name in SHORTCUTS:
        on, off = results[name] = [isolated(measure, name, is_on) for is_on in (True, False)]
        print(
            f"  {name:24}{on['first']:6.1f}{off['first']:6.1f}"
            f"{1e3 * on['again']:10.2f}{1e3 * off['again']:10.2f}",
            flush=True,
        )
    return results
