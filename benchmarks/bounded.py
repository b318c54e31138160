"""The limited-memory method on L-BFGS-B's own ground: many variables, and bounds alone.

The figure is the number of points at which f is evaluated, until it has made all but a millionth of
its whole fall. Nothing is timed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsqp

N, SIDE = 1600, 40
MOST_ITERATIONS = 10_000
REMAINING = 1e-6


def _spectrum(x: jax.Array, curvatures: jax.Array, goal: jax.Array) -> jax.Array:
    return curvatures @ (x - goal) ** 2 + jnp.mean(x - goal) ** 2


def _rotated(x: jax.Array, curvatures: jax.Array, goal: jax.Array) -> jax.Array:
    """The Hartley transform is orthogonal, and mixes all variables."""
    waves = jnp.fft.fft(x - goal, norm="ortho")
    return curvatures @ (waves.real - waves.imag) ** 2


def _membrane(x: jax.Array, stiffness: jax.Array, load: jax.Array) -> jax.Array:
    u, k = jnp.pad(x.reshape(SIDE, SIDE), 1), stiffness.reshape(SIDE, SIDE)
    return jnp.sum(k * (jnp.diff(u, axis=0)[1:, 1:-1] ** 2 + jnp.diff(u)[1:-1, 1:] ** 2)) - load @ x


def _valley(x: jax.Array, steepness: jax.Array, goal: jax.Array) -> jax.Array:
    return steepness[::2] @ (x[1::2] - x[::2] ** 2) ** 2 + jnp.sum((x - goal)[::2] ** 2)


def _counts(x: jax.Array, exposure: jax.Array, seen: jax.Array) -> jax.Array:
    """Poisson rates behind a blur."""
    rates = exposure * jnp.convolve(x, np.hanning(9) / 4, "same") + 0.1
    return jnp.sum(rates - seen * jnp.log(rates))


def _problems() -> Iterator[tuple[str, Callable[..., jax.Array], np.ndarray, Any, Any]]:
    rng, ones, wave = np.random.default_rng(0), np.ones(N), np.sin(np.arange(N) / 37)
    spread = lambda condition: condition ** -rng.random(N)  # noqa: E731
    groups = lambda condition, count: condition ** -(np.arange(N) % count / (count - 1))  # noqa: E731
    for f in (_spectrum, _rotated):
        for name, curvatures in (
            ("two groups, 1e3", groups(1e3, 2)),
            ("two groups, 1e6", groups(1e6, 2)),
            ("five groups, 1e4", groups(1e4, 5)),
            ("spread, 1e2", spread(1e2)),
            ("spread, 1e6", spread(1e6)),
        ):
            goal = 2 + rng.normal(size=N)
            yield f"{f.__name__[1:]}, {name}", f, ones, (0.0, 3.5), (curvatures, goal)
    for contrast, start in ((1.0, 0.0), (10.0, 1.0), (1e2, 0.0), (1e3, 1.0)):
        data = spread(contrast), (wave + 0.3) / contrast**0.5 / 10
        yield f"membrane, contrast {contrast:g}", _membrane, start * ones, (-0.5, 2.0), data
    for steepness in (1e1, 1e2, 1e4):
        data = steepness * ones, 1 + 0.3 * wave
        yield f"valley, {steepness:g}", _valley, np.tile([-1.2, 1.0], N // 2), (-2.0, 1.5), data
    for contrast in (1.0, 1e1, 1e2):
        exposure = 100 * spread(contrast)
        seen = 1.0 * rng.poisson(exposure * np.maximum(wave, 0) + 0.1)
        yield f"counts, contrast {contrast:g}", _counts, ones, (0.0, np.inf), (exposure, seen)


_seen: dict[int, float] = {}


def _note(x: np.ndarray, value: np.ndarray) -> None:
    _seen.setdefault(hash(np.asarray(x).tobytes()), float(value))


def _noting(f: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def noted(x: jax.Array, *data: jax.Array) -> jax.Array:
        jax.debug.callback(_note, x, value := f(x, *data))
        return value

    return noted


def _values(run: Callable[..., Any], *args: Any, **keywords: Any) -> np.ndarray:
    _seen.clear()
    jax.block_until_ready(run(*args, **keywords))
    jax.effects_barrier()
    return np.array(list(_seen.values()))


def report() -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    results = {}
    print("\nEvaluations: jaxsqp, L-BFGS-B")
    for name, plain, x0, bounds, data in _problems():
        f, options = _noting(plain), {"maxiter": MOST_ITERATIONS, "ftol": 1e-14, "gtol": 0}
        both = jax.jit(jax.value_and_grad(f))
        peer = {"jac": True, "method": "L-BFGS-B", "bounds": [bounds] * N, "options": options}
        theirs = _values(optimize.minimize, both, x0, data, **peer)
        goal = theirs.min() + REMAINING * (theirs[0] - theirs.min())
        needed = int(np.argmax(theirs <= goal)) + 1
        own = {"bounds": bounds, "args": data, "hessian": "lbfgs", "max_iter": 5 * needed}
        ours = _values(jaxsqp.solve, f, None, x0, **own)
        count = int(np.argmax(ours <= goal)) + 1 if ours.min() <= goal else np.inf
        results[name] = {"jaxsqp": count, "L-BFGS-B": needed}
        print(f"  {name:30}{count:6}{needed:6}{count / needed:7.2f}", flush=True)
    ratios = np.array([row["jaxsqp"] / row["L-BFGS-B"] for row in results.values()])
    print(f"  geometric mean {np.exp(np.log(ratios).mean()):.2f}, most {ratios.max():.2f}")
    return results
