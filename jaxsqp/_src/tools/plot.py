"""Drawing a solution's history."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp._src.logbook import History
from jaxsqp._src.solution import Solution
from jaxsqp._src.tracing.layout import Layout, PyTree, as_bounds, flatten, flatten_bound
from jaxsqp._src.tracing.mistakes import UserFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Grid points per side: smooth at the usual figure size.
RESOLUTION = 300
CONTOURS = 16
# The default view leaves this share of the path's extent free on each side.
PADDING = 0.35


def _axes(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxsqp.plot needs matplotlib. Install it, or jaxsqp's `plot` extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _visited(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("This solution has no history to draw. Solve with history=True.")
    if np.ndim(solution.iterations):
        raise ValueError(
            "This is a batch of solutions. Draw one of them: jax.tree.map(lambda a: a[0], sol)."
        )
    return jax.tree.map(
        lambda rows: np.asarray(rows)[: int(solution.iterations) + 1], solution.history
    )


def convergence(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """Optimality, violation and the distance of f from its final value, by iteration.

    The scale is logarithmic, so zeros, such as the violation of a feasible iterate, leave gaps.
    """
    history, ax = _visited(solution), _axes(ax)
    curves: dict[str, Any] = {
        "optimality": history.optimality,
        "|f − final f|": np.abs(history.fun - history.fun[-1]),
        "violation": history.violation,
    }
    for label, values in curves.items():
        always_zero = not np.any(values > 0)
        ax.plot(
            np.where(values > 0, values, np.nan),
            "o-",
            markersize=4,
            label=label + " (always 0)" * always_zero,
        )
    ax.set(xlabel="iteration", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def iterates(
    solution: Solution,
    f: UserFunction,
    g: UserFunction | None = None,
    h: UserFunction | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[Any, ...] = (),
    *,
    window: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The path of a two-variable solve over the contours of f, with the infeasible region in grey.

    Pass the problem as it was passed to `solve`. `window` is `((left, right), (bottom, top))`.
    """
    history, layout = _visited(solution), Layout.of(solution.x)
    if layout.size != 2:
        raise ValueError(
            f"Only two variables can be drawn, but x has {layout.size}. "
            f"Use plot.convergence instead."
        )
    ax = _axes(ax)
    path = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(history.x)])
    margin = PADDING * (np.ptp(path, axis=0).max() or 1)
    edges = (
        np.array(window)
        if window is not None
        else np.stack([path.min(axis=0) - margin, path.max(axis=0) + margin], axis=1)
    )
    grid = np.meshgrid(*(np.linspace(low, high, RESOLUTION) for low, high in edges))
    lower, upper = as_bounds(bounds)
    lower = flatten_bound(lower, solution.x, "lower")
    upper = flatten_bound(upper, solution.x, "upper")

    def sample(point: jax.Array) -> list[jax.Array]:
        x = layout.unflatten(jnp.clip(point, lower, upper))
        fun, inequalities, equalities = (
            flatten(c and c(x, *args), layout.dtype) for c in (f, g, h)
        )
        return [
            fun[0],
            jnp.max(jnp.concatenate([inequalities, lower - point, point - upper])),
            equalities,
        ]

    values, excess, equalities = map(
        np.asarray, jax.vmap(jax.vmap(sample))(jnp.asarray(np.stack(grid, axis=-1), layout.dtype))
    )
    values = np.ma.masked_invalid(values)
    # Levels at quantiles show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, CONTOURS + 2)[1:-1] ** 2))
    ax.contour(
        *grid,
        values,
        levels=levels,
        colors="tab:blue",
        linewidths=0.6,
        linestyles="solid",
        alpha=0.6,
    )
    if np.any(excess > 0):
        ax.contourf(*grid, excess, levels=[0, np.inf], colors="0.5", alpha=0.35)
        ax.contour(*grid, excess, levels=[0], colors="0.3", linewidths=1)
    for values in np.moveaxis(equalities, -1, 0):
        ax.contour(*grid, values, levels=[0], colors="tab:green", linewidths=2)
    ax.plot(*path.T, "o-", color="tab:orange", markersize=4, label="iterates")
    ax.plot(*path[0], "s", color="black", label="start")
    ax.plot(*flatten(solution.x, layout.dtype), "*", color="tab:red", markersize=14, label="result")
    ax.set(xlim=edges[0], ylim=edges[1], xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax
