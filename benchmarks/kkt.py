"""A verdict on a point that uses nothing from the solver that found it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

NNLS_ITERATIONS = 100_000


def _vector(function: Callable[..., Any] | None) -> Callable[..., jax.Array]:
    def flat(*args: Any) -> jax.Array:
        leaves = jax.tree.leaves(function(*args)) if function else []
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    return flat


@dataclasses.dataclass(frozen=True)
class Quality:
    fun: float
    violation: float
    residual: float  # the least KKT error over all multipliers, relative to max(1, ‖∇f‖)


class Judge:
    def __init__(
        self, f: Callable[..., Any], g: Any, h: Any, bounds: tuple[Any, Any] | None
    ) -> None:
        parts = [_vector(function) for function in (f, g, h)]
        self.values = jax.jit(lambda *args: [part(*args) for part in parts])
        self.slopes = jax.jit(jax.jacfwd(self.values))
        self.lower, self.upper = bounds or (-np.inf, np.inf)

    def __call__(self, x: np.ndarray, *args: Any) -> Quality:
        x = np.asarray(x, float)
        (fun,), g, h = map(np.asarray, self.values(x, *args))
        (gradient,), g_slopes, h_slopes = map(np.asarray, self.slopes(x, *args))
        g, g_slopes = (
            np.r_[g, self.lower - x, x - self.upper],
            np.r_[g_slopes, -np.eye(x.size), np.eye(x.size)],
        )
        g, g_slopes = g[g != -np.inf], g_slopes[g != -np.inf]
        violation = float(np.max(np.r_[0, g, np.abs(h)]))
        # One column per non-negative multiplier: its force on ∇L, then its complementarity error.
        columns = np.block(
            [[g_slopes.T, h_slopes.T, -h_slopes.T], [np.diag(g), np.zeros((g.size, 2 * h.size))]]
        )
        target = np.r_[-gradient, np.zeros(g.size)]
        if not (np.isfinite(columns).all() and np.isfinite(target).all()):
            return Quality(float(fun), violation, np.inf)
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns[:, lengths > 0] / lengths[lengths > 0]
        error = (
            nnls(columns, target, maxiter=NNLS_ITERATIONS)[1]
            if columns.size
            else np.linalg.norm(target)
        )
        return Quality(float(fun), violation, float(error / max(1, np.abs(gradient).max())))
