"""The schedule that an accelerator takes, measured on a CPU. Nothing here is a GPU timing."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.profiler import ProfileData

import jaxsqp
from benchmarks import scaling, workloads
from benchmarks.batches import batched_solve
from benchmarks.timing import isolated, race

LANES, WIDE = 1024, 16_384


def _operations(run: Callable[[], Any]) -> int:
    """How many XLA executes. An accelerator would launch them one after another."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        planes = ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
    lines = (line for plane in planes for line in plane.lines)
    return sum("hlo_op" in dict(event.stats) for line in lines for event in line.events)


def measure(name: str) -> dict[str, float]:
    workload = workloads.by_name(name)
    lanes, runs = jax.device_put((workload.starts[:LANES], workload.parameters[:LANES])), {}
    for schedule in ("lockstep", "sequential"):
        solve = batched_solve(workload, options=jaxsqp.Options(schedule=schedule))
        runs[schedule] = functools.partial(jax.jit(solve), *lanes)
    (together, sol), (in_turn, _) = race(runs, rounds=3).values()
    assert sol.success.all()
    return {
        "operations": _operations(runs["lockstep"]),
        "most iterations": int(sol.iterations.max()),
        "time over sequential": together / in_turn,
    }


def stragglers() -> float:
    """The time of a batch in which some lanes run to `max_iter`, over that of one without."""
    solve, starts, is_slow = scaling.with_slow_lanes(WIDE, jaxsqp.Options(schedule="lockstep"))
    quick = scaling.hs43_starts(WIDE), is_slow & False
    timed = race({"mixed": lambda: solve(starts, is_slow), "quick": lambda: solve(*quick)}, 2)
    assert timed["mixed"][1].iterations.max() == 500
    return timed["mixed"][0] / timed["quick"][0]


def report() -> dict[str, Any]:
    results = {name: isolated(measure, name) for name in (*workloads.TABLE_PROBLEMS, "cart-pole")}
    results["one slow lane in a hundred"] = isolated(stragglers)
    print()
    for name, value in results.items():
        print(f"{name}: {value}")
    return results
