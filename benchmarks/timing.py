"""Timing on a noisy machine, and running a measurement in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

ROUNDS = 5
# Longer than any workload takes here by several times. Some peers hang in batches.
TIMEOUT_SECONDS = 3600
RESULT_MARK = "RESULT "


def race(runs: dict[str, Callable[[], Any]], rounds: int = ROUNDS) -> dict[str, tuple[float, Any]]:
    """Each run's best time in seconds, and its result.

    The runs take turns, so that a slow spell of the machine hits them all.
    """
    best = dict.fromkeys(runs, (float("inf"), None))
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            result = jax.block_until_ready(run())
            best[name] = min(best[name][0], time.perf_counter() - start), result
    return best


def peak_megabytes() -> float:
    """This process's peak resident memory. Linux only."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


def isolated(
    function: Callable[..., Any],
    *args: Any,
    cores: int = 1,
    devices: int = 1,
    first_on_path: Path | None = None,
) -> Any:
    """`function(*args)` in a fresh float64 process, pinned to `cores` cores if possible."""
    module = sys.modules[function.__module__].__spec__.name  # which may be running as a script
    code = (
        "import json, os, sys\n"
        f"sys.path[:0] = {[str(first_on_path)] if first_on_path else []}\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        f"    os.sched_setaffinity(0, json.loads(os.environ['BENCHMARK_CORES'])[:{cores}])\n"
        f"from {module} import {function.__name__} as measure\n"
        f"print('\\n{RESULT_MARK}' + json.dumps(measure(*{args!r})))"
    )
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    environment = {"BENCHMARK_CORES": json.dumps(available), **os.environ}
    environment |= {
        "JAX_ENABLE_X64": "1",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "OMP_NUM_THREADS": str(cores),
    }
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    if done.returncode:
        raise RuntimeError(f"{function.__name__}{args} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.rpartition(RESULT_MARK)[2].splitlines()[0])
