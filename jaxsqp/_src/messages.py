"""A solution in words."""

import textwrap
from typing import Any

import jax
import numpy as np

from jaxsqp._src.status import Status

# Longer vectors and lists of lanes are abbreviated.
SHOWN = 8
WIDTH = 88

ADVICE = {
    Status.CONVERGED: "The KKT conditions hold to tolerance.",
    Status.MAX_ITER: "Stopped at the iteration limit; x is the best point so far. "
    'Raise max_iter, continue from x with warm_start, or try hessian="exact".',
    Status.INFEASIBLE: "No nearby point violates the constraints less; x is the least-violating "
    "one found. Check the signs (g <= 0) and the bounds, or try another start.",
    Status.UNBOUNDED: "f keeps falling as the iterates run away. "
    "Add bounds or a missing constraint, and check that f is to be minimised.",
    Status.STALLED: "No step makes progress, yet the KKT conditions do not hold; x is the best "
    "point so far. Look for a kink (abs, max, a norm at zero), a wrong custom derivative or a "
    "cusp in the constraints, or try float64 or a looser tol.",
    Status.NON_FINITE: "x0, or f, g, h or a derivative at x0, is NaN or infinite. "
    "Start inside the functions' domain, and check args.",
    Status.INVALID_BOUNDS: "No value lies between some lower bound and its upper bound, "
    "or a bound is NaN. Check that bounds is (lower, upper) with lower <= upper.",
}


def _is_concrete(solution: Any) -> bool:
    leaves = jax.tree.leaves(solution)
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def _row_name(solution: Any) -> str:
    """The user's name for the worst row, such as g['stress'][2]."""
    row, multipliers = int(solution._worst_row), solution.multipliers
    groups = {
        "g": multipliers.g,
        "h": multipliers.h,
        "the lower bound of x": multipliers.lower,
        "the upper bound of x": multipliers.upper,
    }
    for group, tree in groups.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            if row < leaf.size:
                index = ", ".join(str(i) for i in np.unravel_index(row, leaf.shape))
                return group + jax.tree_util.keystr(path) + (f"[{index}]" if index else "")
            row -= leaf.size
    raise ValueError(
        "This Solution's multipliers have been replaced by smaller ones, "
        "so its rows cannot be named."
    )


def _single_message(solution: Any) -> str:
    status, violation = Status(int(solution.status)), float(solution.violation)
    text = f"{status.name}: {ADVICE[status]}"
    if status == Status.INVALID_BOUNDS:
        return f"{text} The first at fault is {_row_name(solution)}."
    if status != Status.CONVERGED and not violation <= 0 and np.isfinite(violation):
        return f"{text} The worst row is {_row_name(solution)}, violated by {violation:.3g}."
    return text


def message(solution: Any) -> str:
    if not _is_concrete(solution):
        raise TypeError(
            "Solution.message needs values, but this solution is being traced. "
            "Return the solution from the jit or vmap and read it there, or use solution.status."
        )
    status = np.asarray(solution.status)
    if status.ndim == 0:
        return _single_message(solution)
    lines = [f"{np.sum(status == Status.CONVERGED)} of {status.size} lanes converged."]
    for code in np.unique(status[status != Status.CONVERGED]):
        lanes = np.argwhere(status == code)
        first = tuple(int(i) for i in lanes[0])
        example = _single_message(
            jax.tree.map(lambda leaf, lane=first: np.asarray(leaf)[lane], solution)
        )
        lines.append(f"{len(lanes)} like lane {first[0] if len(first) == 1 else first}: {example}")
    return "\n".join(lines)


def _spread(values: Any) -> str:
    values = np.asarray(values, float)
    known = values[~np.isnan(values)]
    if values.ndim == 0 or not known.size:
        return f"{values.item() if values.ndim == 0 else np.nan:.8g}"
    return f"min {known.min():.6g}, median {np.median(known):.6g}, max {known.max():.6g}"


def summary(solution: Any) -> str:
    if not _is_concrete(solution):
        return repr(solution)
    lines = [
        textwrap.fill(line, WIDTH, subsequent_indent="  ")
        for line in message(solution).splitlines()
    ]
    lines += [
        f"  {name:<11}{_spread(getattr(solution, name))}"
        for name in ("fun", "violation", "optimality", "iterations")
    ]
    for path, leaf in jax.tree.leaves_with_path(solution.x):
        label = f"  {'x' + jax.tree_util.keystr(path):<10} "
        shown = np.array2string(np.asarray(leaf), precision=6, threshold=SHOWN, prefix=label)
        lines.append(label + (f"shape {leaf.shape}" if np.ndim(solution.status) else shown))
    return "\n".join(lines)
