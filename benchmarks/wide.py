"""Many variables that all interact, beside L-BFGS-B, MMA and Ipopt with its limited-memory Hessian.

The time is that of a second solve, up to the first feasible point within 1e-4 of the least f.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import ipyopt
import jax
import jax.numpy as jnp
import nlopt
import numpy as np
from scipy import optimize

import jaxsqp
from benchmarks.timing import isolated, race

GAP, FEASIBLE, MOST_EVALUATIONS = 1e-4, 1e-6, 1000
CROSSOVER_SIZES = (100, 300)


@dataclasses.dataclass
class Model:
    """Its variables lie between 0 and 1, and it has one inequality or none."""

    f: Callable[[jax.Array], jax.Array]
    g: Callable[[jax.Array], jax.Array] | None
    x0: np.ndarray

    def solve(self, **keywords: Any) -> jaxsqp.Solution:
        return jaxsqp.solve(self.f, self.g, self.x0, bounds=(0, 1), **keywords)


def echo(n: int = 50_000) -> Model:
    """A signal recovered from its noisy echo."""
    random, response = np.random.default_rng(0), np.fft.rfft(np.exp(-np.arange(n) / 20) / 20)
    signal = np.repeat(random.random(n // 100) < 0.3, 100).astype(float)
    heard = np.fft.irfft(np.fft.rfft(signal) * response) + 0.05 * random.normal(size=n)

    def f(x: jax.Array) -> jax.Array:
        miss = jnp.fft.irfft(jnp.fft.rfft(x) * response) - heard
        return miss @ miss + 0.02 * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1e-2))

    return Model(f, None, np.full(n, 0.5))


def dose(n: int = 5000) -> Model:
    """Beam weights that give a target its dose, under a limit on that to other tissue."""
    target, tissue = np.random.default_rng(0).random((2, 200, n)) ** 8 * 20 / n

    def f(x: jax.Array) -> jax.Array:
        return jnp.sum((target @ x - 1) ** 2) + 10 * jnp.mean(x**2)

    return Model(f, lambda x: jnp.mean((tissue @ x) ** 2) - 0.8, np.full(n, 0.1))


MODELS = {"echo": (echo, ["L-BFGS-B"]), "dose": (dose, ["MMA", "Ipopt"])}


class Watched:
    """The functions for a peer, which note when the goal is first met."""

    def __init__(self, model: Model, goal: float) -> None:
        self.model, self.goal, self.reached = model, goal, np.inf
        self._f = jax.jit(jax.value_and_grad(model.f))
        self._g = model.g and jax.jit(jax.value_and_grad(model.g))

    def g(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._g(x) if self._g else (-1, 0 * x)
        return float(value), np.array(gradient)

    def f(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._f(x)
        if value <= self.goal and self.g(x)[0] <= FEASIBLE:
            self.reached = min(self.reached, time.perf_counter())
        return float(value), np.array(gradient)


def _lbfgsb(own: Watched) -> None:
    def stop(_: np.ndarray) -> None:
        if own.reached < np.inf:
            raise StopIteration

    given = {"jac": True, "bounds": optimize.Bounds(0, 1), "tol": 1e-15, "callback": stop}
    optimize.minimize(own.f, own.model.x0, method="L-BFGS-B", **given)


def _mma(own: Watched) -> None:
    def filling(function: Callable[..., Any]) -> Callable[..., float]:
        def call(x: np.ndarray, gradient: np.ndarray) -> float:
            value, gradient[:] = function(x)
            return value

        return call

    solver = nlopt.opt(nlopt.LD_MMA, own.model.x0.size)
    solver.set_min_objective(filling(own.f))
    if own.model.g:
        solver.add_inequality_constraint(filling(own.g), FEASIBLE)
    solver.set_lower_bounds(0.0)
    solver.set_upper_bounds(1.0)
    solver.set_maxeval(MOST_EVALUATIONS)
    solver.set_stopval(own.goal)
    solver.optimize(own.model.x0)


def _ipopt(own: Watched) -> None:
    n, none = own.model.x0.size, np.zeros(0, int)

    def filling(function: Callable[..., Any], part: int) -> Callable[..., np.ndarray]:
        def call(x: np.ndarray, out: np.ndarray) -> np.ndarray:
            out[:] = function(x)[part]
            return out

        return call

    ipyopt.Problem(
        *(n, np.zeros(n), np.ones(n), 1, np.array([-np.inf]), np.zeros(1)),
        *((np.zeros(n, int), np.arange(n)), (none, none)),
        *(lambda x: own.f(x)[0], filling(own.f, 1), filling(own.g, 0), filling(own.g, 1)),
        intermediate_callback=lambda *_: bool(own.reached == np.inf),
        ipopt_options={"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"},
    ).solve(own.model.x0.copy())


PEERS = {"L-BFGS-B": _lbfgsb, "MMA": _mma, "Ipopt": _ipopt}


def measure(name: str) -> dict[str, float]:
    """Seconds, which are infinite for a peer that stops short of the goal."""
    model, values = MODELS[name][0](), []
    least = model.solve(max_iter=MOST_EVALUATIONS, callback=lambda sol: values.append(sol.fun))
    assert least.success and least.method == "limited-memory"
    goal = float(least.fun) * (1 + GAP)
    needed = int(np.argmax(np.array(values) <= goal))
    results = {"jaxsqp": race({"": lambda: model.solve(max_iter=needed)}, 3)[""][0]}
    own = Watched(model, goal)
    own.f(model.x0), own.g(model.x0)
    for peer in MODELS[name][1]:
        own.reached, began = np.inf, time.perf_counter()
        PEERS[peer](own)
        results[peer] = own.reached - began
    return results


def crossover(n: int) -> float:
    """The time of the dense method to converge, over that of the limited-memory method."""
    model = dose(n)
    runs = {hessian: lambda h=hessian: model.solve(hessian=h) for hessian in ("bfgs", "lbfgs")}
    (dense, first), (limited, second) = race(runs, 2).values()
    assert first.success
    return dense / limited if second.success else 0.0


def report() -> dict[str, Any]:
    results = {name: isolated(measure, name) for name in MODELS}
    results["dense over limited memory"] = {n: isolated(crossover, n) for n in CROSSOVER_SIZES}
    print()
    for name, row in results.items():
        print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in row.items()))
    return results
