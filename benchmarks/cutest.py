"""Robustness on small CUTEst problems, as shipped by sif2jax, with an independent KKT check."""

import dataclasses
import importlib
import importlib.util
import re
import statistics
import sys
import tomllib
import types
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxsqp
from benchmarks import ipopt
from benchmarks.kkt import Judge
from benchmarks.timing import isolated
from jaxsqp._src.compiler.rolling.loops import rolled

MAX_ITER = 1000
# Nothing is timed here, so the problems are shared between this many processes.
PROCESSES = 2
SINGLE = "jaxsqp, float32"
# By precision: a claim is confirmed by the first error, and refuted by one above the second.
CONFIRMED, REFUTED = {64: 1e-6, 32: 1e-3}, {64: 1e-3, 32: 1e-1}

Result = tuple[np.ndarray, bool, int]  # x, claimed success, iterations


@dataclasses.dataclass(frozen=True)
class Problem:
    f: Callable[..., Any]
    g: Callable[..., Any] | None
    h: Callable[..., Any] | None
    bounds: tuple[np.ndarray, np.ndarray]
    x0: np.ndarray


def _listed() -> list[tuple[str, str]]:
    folders = tomllib.loads(Path(__file__).with_name("cutest_problems.toml").read_text())
    entries = (
        (folder, *word.partition(":")[::2])
        for folder, words in folders.items()
        for word in words.split()
    )
    return [
        (name, f"sif2jax.cutest.{folder}.{module or name.lower()}")
        for folder, name, module in entries
    ]


def _load(name: str, module: str) -> Problem:
    # The package's own __init__ files build every problem, which takes over a minute.
    root = (
        Path(importlib.util.find_spec("sif2jax").origin or "").parent
        if "sif2jax" not in sys.modules
        else Path(sys.modules["sif2jax"].__path__[0])
    )
    parts = module.split(".")
    for depth in range(1, len(parts)):
        package = sys.modules.setdefault(
            ".".join(parts[:depth]), types.ModuleType(parts[depth - 1])
        )
        package.__path__ = [str(root.joinpath(*parts[1:depth]))]
    source = getattr(importlib.import_module(module), name)()
    x0 = np.asarray(source.y0, float)

    def rows(x: jax.Array, kind: int) -> jax.Array:
        return ravel_pytree(source.constraint(x)[kind])[0].astype(x.dtype)

    present = (
        jax.eval_shape(source.constraint, x0) if hasattr(source, "constraint") else (None, None)
    )
    g = (lambda x: -rows(x, 1)) if jax.tree.leaves(present[1]) else None
    h = (lambda x: rows(x, 0)) if jax.tree.leaves(present[0]) else None
    lower, upper = (
        np.broadcast_to(side, x0.shape).astype(float) for side in source.bounds or (-np.inf, np.inf)
    )
    return Problem(lambda x: source.objective(x, source.args), g, h, (lower, upper), x0)


def _jaxsqp(problem: Problem, hessian: str, method: str = "auto") -> Result:
    sol = jaxsqp.solve(
        problem.f,
        problem.g,
        problem.x0,
        problem.h,
        problem.bounds,
        method=method,
        hessian=hessian,
        max_iter=MAX_ITER,
    )
    return np.asarray(sol.x), bool(sol.success), int(sol.iterations)


def _peers(problem: Problem, judge: Judge) -> dict[str, Result]:
    # Ipopt gets the same help with long Python loops, or the Hessian of HS105 would not compile.
    unrolled = jax.make_jaxpr(lambda x: jnp.concatenate(judge.values(x)))(problem.x0)
    stacked = jaxpr_as_fun(rolled(unrolled, problem.x0))
    second = jax.jit(jax.hessian(lambda x, weights: weights @ stacked(x)[0]))
    values, slopes = (
        lambda x: np.concatenate(judge.values(x)),
        lambda x: np.concatenate(judge.slopes(x)),
    )
    sizes = [part.size for part in judge.values(problem.x0)]
    rows = [
        {
            "type": kind,
            "fun": lambda x, i=i: -np.array(judge.values(x)[i]),
            "jac": lambda x, i=i: -np.array(judge.slopes(x)[i]),
        }
        for i, kind in ((1, "ineq"), (2, "eq"))
        if sizes[i]
    ]
    with warnings.catch_warnings(action="ignore"):
        slsqp = optimize.minimize(
            lambda x: values(x)[0],
            problem.x0,
            jac=lambda x: slopes(x)[0],
            method="SLSQP",
            bounds=optimize.Bounds(*problem.bounds),
            constraints=rows,
            tol=1e-10,
            options={"maxiter": MAX_ITER},
        )
    return {
        "Ipopt": ipopt.solve(
            values,
            slopes,
            lambda x, w: np.asarray(second(x, w)),
            sizes[1],
            problem.bounds,
            problem.x0,
            MAX_ITER,
        ),
        "SciPy SLSQP": (slsqp.x, bool(slsqp.success), int(slsqp.get("nit", 0))),
    }


def _verdicts(name: str, module: str) -> dict[str, dict[str, Any]]:
    problem = _load(name, module)
    judge = Judge(problem.f, problem.g, problem.h, problem.bounds)
    results = {
        "jaxsqp": _jaxsqp(problem, "bfgs"),
        "jaxsqp, exact": _jaxsqp(problem, "exact"),
        "jaxsqp, interior": _jaxsqp(problem, "exact", "interior"),
        "jaxsqp, limited memory": _jaxsqp(problem, "lbfgs"),
        **_peers(problem, judge),
    }
    if re.fullmatch(r"HS\d+", name):
        with jax.enable_x64(False):
            results[SINGLE] = _jaxsqp(problem, "bfgs")
    found = {solver: judge(x) for solver, (x, _, _) in results.items()}
    lowest = min((q.fun for q in found.values() if q.violation <= CONFIRMED[64]), default=-np.inf)
    verdicts = {}
    for solver, (_, claimed, iterations) in results.items():
        quality, bits = found[solver], 32 if solver == SINGLE else 64
        feasible = quality.violation <= CONFIRMED[bits]
        is_lowest = quality.fun <= lowest + CONFIRMED[bits] * max(1, abs(lowest))
        solved = claimed and feasible and (is_lowest or quality.residual <= CONFIRMED[bits])
        refuted = not (quality.violation <= REFUTED[bits] and quality.residual <= REFUTED[bits])
        verdict = (
            "solved" if solved else "failed" if not claimed else "false" if refuted else "inexact"
        )
        verdicts[solver] = {
            "verdict": verdict,
            "iterations": iterations,
            **dataclasses.asdict(quality),
        }
    jax.clear_caches()
    return verdicts


def measure(share: int) -> dict[str, Any]:
    return {name: _verdicts(name, module) for name, module in _listed()[share::PROCESSES]}


def report() -> dict[str, Any]:
    with ThreadPoolExecutor() as pool:
        shares = list(
            pool.map(lambda share: isolated(measure, share, cores=PROCESSES), range(PROCESSES))
        )
    results = {name: row for share in shares for name, row in share.items()}
    print()
    for solver in dict.fromkeys(solver for row in results.values() for solver in row):
        rows = {name: row[solver] for name, row in results.items() if solver in row}
        solved = [row["iterations"] for row in rows.values() if row["verdict"] == "solved"]
        print(
            f"{solver}: solved {len(solved)} of {len(rows)}, "
            f"in a median of {statistics.median(solved)} iterations"
        )
        for verdict in ("failed", "inexact", "false"):
            names = [name for name, row in rows.items() if row["verdict"] == verdict]
            print(f"  {verdict} ({len(names)}):", *names)
    return results
