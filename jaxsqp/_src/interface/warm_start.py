"""Checking what is given as `warm_start`."""

from typing import Any

import jax
import numpy as np

from jaxsqp._src.solution import Multipliers, Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.layout import Layout, is_array_like, snapshot
from jaxsqp._src.tracing.trace import Traced

_REMEDY = "Use multipliers of the same problem; for a batch of them, map over it with vmap."


def _check_part(name: str, given: Any, expected: Layout) -> None:
    found = jax.tree.leaves_with_path(given)
    wanted = jax.tree.leaves_with_path(
        jax.tree.unflatten(expected.structure, range(len(expected.shapes)))
    )
    has, wants = ([name + jax.tree_util.keystr(p) for p, _ in own] for own in (found, wanted))
    if has != wants:
        raise ValueError(f"warm_start has the multipliers {has}, and not {wants}. {_REMEDY}")
    for (path, leaf), shape in zip(found, expected.shapes, strict=True):
        where = f"warm_start's {name}{jax.tree_util.keystr(path)}"
        if not is_array_like(leaf):
            raise TypeError(f"{where} is a {type(leaf).__name__}, not an array. {_REMEDY}")
        if np.shape(leaf) != shape:
            raise ValueError(f"{where} has shape {np.shape(leaf)}, not {shape}. {_REMEDY}")


def _check_solution(earlier: Solution, traced: Traced) -> None:
    trees = earlier.x, earlier.multipliers.g, earlier.multipliers.h
    found = [Layout.of(tree).shapes for tree in trees]
    expected = [layout.shapes for layout in (traced.x, traced.g, traced.h)]
    if found != expected:
        raise ValueError(
            f"warm_start has x, g and h of shapes {found}, but this problem has {expected}. "
            "Use a solution of the same problem; for a batch of them, map over it with vmap."
        )


def checked(earlier: Any, traced: Traced, n: int) -> tuple[Multipliers, Any, Any]:
    """The multipliers, the Hessian model and the status. The model is dropped unless it is of n
    variables, as it is not if other constraints were soft."""
    no_model = np.zeros((0, 0), traced.x.dtype)
    if isinstance(earlier, Solution):
        _check_solution(earlier, traced)
        basis = earlier._hessian_basis if earlier._hessian_basis.shape == (n, n) else no_model
        return jax.tree.map(snapshot, (earlier.multipliers, basis, earlier.status))
    if not isinstance(earlier, Multipliers):
        raise TypeError(
            f"warm_start is a {type(earlier).__name__}, not a Solution or its Multipliers. "
            "Pass what an earlier solve returned."
        )
    for name, layout in {
        "g": traced.g,
        "h": traced.h,
        "lower": traced.x,
        "upper": traced.x,
    }.items():
        _check_part(name, getattr(earlier, name), layout)
    return jax.tree.map(snapshot, earlier), no_model, np.int32(Status.CONVERGED)
