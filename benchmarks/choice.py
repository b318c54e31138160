"""Each method on dense problems, and auto's choice. The times are of second direct calls."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks.timing import isolated

SIZES = (150, 1000)
METHODS = ("active-set", "limited-memory", "interior")
TIME_LIMIT = 15.0


def portfolio(rng: np.random.Generator, n: int) -> dict[str, Any]:
    exposures, gains = rng.normal(0.3, 1, (n, 20)), rng.normal(1, 0.5, n)
    risk = exposures @ exposures.T / 20 + np.diag(rng.uniform(0.5, 2, n))
    limits = {"g": lambda w: w @ risk @ w - 2 * risk.mean(), "h": lambda w: w.sum() - 1}
    return {"f": lambda w: -gains @ w, "x0": np.full(n, 1 / n), "bounds": (0, 1), **limits}


def classifier(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """The dual of a support vector machine with a Gaussian kernel."""
    points = rng.normal(size=(n, 3))
    side = np.sign(np.prod(points, axis=1) + 0.1 * rng.normal(size=n))
    kernel = np.outer(side, side) * np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 2)
    dual = {"f": lambda a: a @ kernel @ a / 2 - a.sum(), "h": lambda a: side @ a}
    return {"x0": np.zeros(n), "bounds": (0, 100), **dual}


def unmixing(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """Non-negative least squares, well-conditioned."""
    matrix, seen = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    return {"f": lambda x: jnp.sum((matrix @ x - seen) ** 2), "x0": np.ones(n), "bounds": (0, None)}


def logistic(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """With correlated features."""
    features = np.cumsum(rng.normal(size=(n, n)), axis=1) / n**0.5
    features *= np.sign(features @ rng.normal(size=n) + rng.normal(size=n))[:, None]
    return {"f": lambda w: jax.nn.softplus(-features @ w).sum() + w @ w / 1e3, "x0": np.zeros(n)}


def entropy(rng: np.random.Generator, n: int) -> dict[str, Any]:
    moments = np.vstack([np.ones(n), rng.normal(size=(n // 10, n))])
    wanted = moments @ rng.dirichlet(np.ones(n))
    given = {"f": lambda p: p @ jnp.log(p), "h": lambda p: moments @ p - wanted}
    return {"x0": np.full(n, 1 / n), "bounds": (1e-12, None), **given}


def deviations(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """Least absolute deviations, whose Hessian is zero between its kinks."""
    matrix, seen = rng.normal(size=(n + n // 2, n)), rng.normal(size=n + n // 2)
    return {"f": lambda x: jnp.sum(jnp.abs(matrix @ x - seen)), "x0": np.zeros(n)}


def network(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """One hidden layer, with weight decay."""
    inputs = rng.normal(size=(100, 4))
    seen = np.sin(inputs[:, 0]) * inputs[:, 1]

    def f(w: jax.Array) -> jax.Array:
        return jnp.sum((jnp.tanh(inputs @ w[:4]) @ w[4] - seen) ** 2) + jnp.sum(w**2) / 10

    return {"f": f, "x0": rng.normal(size=(5, n // 5)) / 3}


def charges(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """Thomson's problem."""
    first, second = np.triu_indices(n // 3, 1)
    energy = {"f": lambda x: jnp.sum(jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -0.5)}
    start = rng.normal(size=(n // 3, 3))
    return {"x0": start / 2, "h": lambda x: jnp.sum(x**2, axis=1) - 1, **energy}


FAMILIES = (portfolio, classifier, unmixing, logistic, entropy, deviations, network, charges)


def measure(family: int, n: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    problem, results = {"g": None} | FAMILIES[family](np.random.default_rng(0), n), {}
    for method in METHODS:
        jaxsqp.solve(**problem, method=method, time_limit=TIME_LIMIT / 10)
        began = time.perf_counter()
        sol = jaxsqp.solve(**problem, method=method, time_limit=TIME_LIMIT)
        row = {"success": bool(sol.success), "seconds": time.perf_counter() - began}
        results[method] = row | {"fun": float(sol.fun), "iterations": int(sol.iterations)}
    return results | {"auto": jaxsqp.solve(**problem, time_limit=1e-3).method}


def report() -> dict[str, Any]:
    print(f"\nSeconds, iterations and f for {', '.join(METHODS)}. ! is no success, * is auto's.")
    results = {}
    for family in range(len(FAMILIES)):
        for n in SIZES:
            name = f"{FAMILIES[family].__name__} {n}"
            results[name] = found = isolated(measure, family, n)
            cells = (
                f"{row['seconds']:8.3f}{row['iterations']:4}{row['fun']:11.5g}"
                f"{' !'[not row['success']]}{' *'[method == found['auto']]}"
                for method, row in zip(METHODS, map(found.get, METHODS), strict=True)
            )
            print(f"  {name:16}", *cells, flush=True)
    return results
