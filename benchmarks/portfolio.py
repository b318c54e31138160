"""One large dense problem: the best long-only return within a limit on variance."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsqp
from benchmarks.timing import isolated, peak_megabytes, race

SIZES = (100, 1000)
FACTORS = 20
MAX_ITER = 1000
# Answers must be this feasible, and this near the best of them, to be compared.
AGREEMENT = 1e-6


def _market(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns, and a covariance scaled so that equal weights use half of the risk limit of 1."""
    random = np.random.default_rng(0)
    exposures = random.normal(0.3, 1, (n, FACTORS)) / FACTORS**0.5
    covariance = exposures @ exposures.T + np.diag(random.uniform(0.5, 2, n))
    return random.normal(1, 0.5, n), covariance / (2 * covariance.mean())


def measure(solver: str, n: int) -> dict[str, float]:
    returns, covariance = _market(n)
    start, first_call = np.full(n, 1 / n), 0.0
    if solver == "jaxsqp":

        @jax.jit
        def solve(returns: jax.Array, covariance: jax.Array) -> jax.Array:
            f, g, h = (
                lambda w: -returns @ w,
                lambda w: w @ covariance @ w - 1,
                lambda w: jnp.sum(w) - 1,
            )
            return jaxsqp.solve(f, g, start, h, (0, 1)).x

        began = time.perf_counter()
        compiled = solve.lower(returns, covariance).compile()
        first_call = time.perf_counter() - began

    def values(w: np.ndarray) -> np.ndarray:
        return np.array([-returns @ w, w @ covariance @ w - 1, w.sum() - 1])

    def slopes(w: np.ndarray) -> np.ndarray:
        return np.array([-returns, 2 * covariance @ w, np.ones(n)])

    def run() -> np.ndarray:
        if solver == "jaxsqp":
            return compiled(returns, covariance)
        if solver == "Ipopt":
            from benchmarks import ipopt

            return ipopt.solve(
                values,
                slopes,
                lambda _, w: 2 * w[1] * covariance,
                1,
                (np.zeros(n), np.ones(n)),
                start,
                MAX_ITER,
            )[0]
        rows = [
            {"type": kind, "fun": lambda w, i=i: -values(w)[i], "jac": lambda w, i=i: -slopes(w)[i]}
            for i, kind in ((1, "ineq"), (2, "eq"))
        ]
        return optimize.minimize(
            lambda w: -returns @ w,
            start,
            jac=lambda _: -returns,
            method="SLSQP",
            bounds=[(0, 1)] * n,
            constraints=rows,
            tol=1e-9,
            options={"maxiter": MAX_ITER},
        ).x

    rounds = 1 if (solver, n) == ("SciPy SLSQP", SIZES[-1]) else 3
    seconds, weights = race({solver: run}, rounds=rounds)[solver]
    fun, risk, budget = values(np.asarray(weights))
    violation = max(risk, abs(budget), -float(np.min(weights)), 0)
    return {
        "seconds": seconds,
        "compile": first_call,
        "fun": fun,
        "violation": violation,
        "megabytes": peak_megabytes(),
    }


def report() -> dict[str, Any]:
    results = {
        f"portfolio {n}": {
            solver: isolated(measure, solver, n) for solver in ("jaxsqp", "SciPy SLSQP", "Ipopt")
        }
        for n in SIZES
    }
    for name, solvers in results.items():
        print(f"\n{name}: seconds, seconds compiling, peak MB")
        best = min(row["fun"] for row in solvers.values() if row["violation"] <= AGREEMENT)
        for solver, row in solvers.items():
            row["right"] = row["violation"] <= AGREEMENT and row["fun"] <= best + AGREEMENT * abs(
                best
            )
            print(
                f"  {solver:14}{row['seconds']:10.4f}{row['compile']:7.1f}{row['megabytes']:7.0f} "
                f" f = {row['fun']:.8f}",
                "" if row["right"] else "WRONG",
            )
    return results
