"""A solution in words."""

import textwrap
from typing import Any

import jax
import numpy as np

from jaxsqp._src.status import Status

# Longer vectors and lists are abbreviated.
SHOWN = 8
WIDTH = 88
# In place of the worst constraint, which a solve that converged has no use for. A field of its own
# would change the structure that stored programs return.
AT_NOISE_FLOOR = -1

ADVICE = {
    Status.CONVERGED: "The KKT conditions hold to tolerance.",
    Status.MAX_ITER: "Stopped at the iteration limit; x is the best point so far, or in real time "
    "the last. "
    'Raise max_iter, continue from x with warm_start, or try hessian="exact".',
    Status.INFEASIBLE: "No nearby point violates the constraints less; x is the least-violating "
    "one found. Check the signs (g <= 0) and the bounds, or try another start.",
    Status.UNBOUNDED: "f keeps falling as the iterates run away. "
    "Add bounds or a missing constraint, and check that f is to be minimised.",
    Status.STALLED: "No step makes progress, yet the KKT conditions do not hold; x is the best "
    "point so far. Look for a kink (abs, max, a norm at zero), adaptive ODE steps (fixed ones "
    "keep f smooth), a wrong custom derivative or a cusp in the constraints, or try float64 or a "
    "looser tol.",
    Status.NON_FINITE: "x0, or f, g, h or a derivative at x0, is NaN or infinite. "
    "Start inside the functions' domain, and check args.",
    Status.INVALID_BOUNDS: "No value lies between some lower bound and its upper bound, "
    "or a bound is NaN. Check that bounds is (lower, upper) with lower <= upper.",
    Status.STOPPED: "A callback or Ctrl-C ended the solve; x is the best point so far. "
    "Continue from x with warm_start.",
    Status.TIME_LIMIT: "Stopped at the time limit; x is the best point so far. "
    "Raise time_limit, or continue from x with warm_start.",
    Status.INVALID_PENALTY: "Some weight in penalty is negative or NaN. Give numbers of at least "
    "0, with inf for a constraint that is to stay hard.",
    Status.RUNNING: "The solve is still under way; x is its current iterate.",
}


def _is_concrete(solution: Any) -> bool:
    leaves = jax.tree.leaves(solution)
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def _groups(multipliers: Any) -> dict[str, Any]:
    return {
        "g": multipliers.g,
        "h": multipliers.h,
        "the lower bound of x": multipliers.lower,
        "the upper bound of x": multipliers.upper,
    }


def _name(solution: Any, position: int) -> str:
    """The user's name for a constraint, such as g['stress'][2]."""
    for group, tree in _groups(solution.multipliers).items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            if position < leaf.size:
                index = ", ".join(str(i) for i in np.unravel_index(position, leaf.shape))
                return group + jax.tree_util.keystr(path) + (f"[{index}]" if index else "")
            position -= leaf.size
    raise ValueError(
        "This Solution's multipliers have been replaced by smaller ones, "
        "so its constraints cannot be named."
    )


def _conflict(solution: Any) -> str:
    leaves = jax.tree.leaves(list(_groups(solution.multipliers).values()))
    members = np.flatnonzero(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    if members.size < 2:
        return ""
    names = [_name(solution, position) for position in members[:SHOWN]]
    names += [f"{members.size - SHOWN:,} more with nonzero multipliers"] * (members.size > SHOWN)
    return f" These conflict: {', '.join(names[:-1])} and {names[-1]}."


def _single_message(solution: Any) -> str:
    status, violation = Status(int(solution.status)), float(solution.violation)
    text, worst = f"{status.name}: {ADVICE[status]}", int(solution._worst_row)
    if worst == AT_NOISE_FLOOR:
        return (
            "CONVERGED: The solve ended at the noise floor: rounding lets no step improve x. The "
            f"KKT conditions hold to {float(solution.optimality):.1g}, a looser test than tol's."
        )
    if status == Status.INVALID_BOUNDS:
        return f"{text} The first at fault is {_name(solution, worst)}."
    if status == Status.INFEASIBLE:
        text += _conflict(solution)
    if status != Status.CONVERGED and not violation <= 0 and np.isfinite(violation):
        text += f" The worst constraint is {_name(solution, worst)}, violated by {violation:.3g}."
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
    lines = [f"{np.sum(status == Status.CONVERGED)} of {status.size} batch elements converged."]
    for code in np.unique(status[status != Status.CONVERGED]):
        elements = np.argwhere(status == code)
        first = tuple(int(i) for i in elements[0])
        example = _single_message(
            jax.tree.map(lambda leaf, element=first: np.asarray(leaf)[element], solution)
        )
        lines.append(
            f"{len(elements)} like element {first[0] if len(first) == 1 else first}: {example}"
        )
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
