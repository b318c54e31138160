"""A batch of bounded fits, beside optimistix under `vmap` and a loop over SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsqp
from benchmarks.timing import isolated, race

FITS, SCIPY_FITS = 4096, 128
TIMES = np.linspace(0, 10, 64)
# A peak on a sloping background. The bounds stay inactive, since optimistix has none.
START = np.array([2.0, 5.0, 1.0, 0.5, 0.0])
BOUNDS = np.array([0, 0, 0.1, -5, -5]), np.array([10, 10, 5, 5, 5])
# A right answer has a sum of squares within this share of the least that any solver found.
SAME_FIT = 1e-6


def residuals(p: Any, data: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-(((TIMES - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * TIMES - data


def _jacobian(p: np.ndarray, *_: Any) -> np.ndarray:
    distance = (TIMES - p[1]) / p[2]
    peak = np.exp(-(distance**2) / 2)
    slope = p[0] * peak * distance / p[2]
    return np.column_stack([peak, slope, slope * distance, np.ones_like(TIMES), TIMES])


def measure() -> dict[str, dict[str, float]]:
    import optimistix

    random = np.random.default_rng(0)
    truths = START + random.uniform(-1, 1, (FITS, 5)) * [1, 1, 0.3, 0.5, 0.1]
    data = residuals(truths.T[..., None], 0, np) + random.normal(0, 0.05, (FITS, TIMES.size))
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def ours(y: jax.Array) -> jax.Array:
        return jaxsqp.least_squares(residuals, None, START, bounds=BOUNDS, args=(y,)).x

    def theirs(y: jax.Array) -> jax.Array:
        return optimistix.least_squares(residuals, method, jnp.asarray(START), y, throw=False).value

    def scipy_loop() -> np.ndarray:
        each = (
            optimize.least_squares(residuals, START, _jacobian, BOUNDS, args=(y, np))
            for y in data[:SCIPY_FITS]
        )
        return np.array([fit.x for fit in each])

    runs = {"SciPy": scipy_loop}
    for name, fit in {"jaxsqp": ours, "optimistix": theirs}.items():
        batch = jax.jit(jax.vmap(fit)).lower(data).compile()
        runs[name] = lambda batch=batch: batch(data)
    timed, squares = race(runs, rounds=2), np.full((len(runs), FITS), np.nan)
    for row, (_, points) in zip(squares, timed.values(), strict=True):
        errors = residuals(np.asarray(points).T[..., None], data[: len(points)], np)
        row[: len(points)] = np.sum(errors**2, axis=1)
    right = np.sum(squares <= (1 + SAME_FIT) * np.nanmin(squares, axis=0), axis=1).tolist()
    return {
        name: {"microseconds": 1e6 * seconds / count, "right": count / len(points)}
        for (name, (seconds, points)), count in zip(timed.items(), right, strict=True)
    }


def report() -> dict[str, Any]:
    results = isolated(measure)
    print("\nfits: µs per right answer, and the share that are right")
    for name, row in results.items():
        print(f"  {name:12}{row['microseconds']:10.1f}{row['right']:9.2%}")
    return results
