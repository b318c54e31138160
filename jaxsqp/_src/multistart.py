"""One problem from many starts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.control import outside_any_trace, record, serialisable
from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.interface import api
from jaxsqp._src.interface.program import Inputs, Program, as_plain_call
from jaxsqp._src.interface.watcher import progress_bar
from jaxsqp._src.lanes import distribution
from jaxsqp._src.model.structure import DenseStructure
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.cache import Cache
from jaxsqp._src.tracing.layout import Layout, PyTree, as_variables
from jaxsqp._src.tracing.mistakes import UserFunction

# The default chunk holds this many entries of matrices: a few hundred megabytes in lockstep.
CHUNK_ENTRIES = 2**22
# Unless told otherwise, a progress bar advances at least this many times.
PROGRESS_STEPS = 20
# By default, optima closer than this are one. It is well above the error of a float32 solve.
SAME_OPTIMUM = 1e-3

_compiled_stages = Cache[tuple[Callable[..., Any], ...]]()


@serialisable
@record
class MultistartResult:
    """What `multistart` returns.

    Attributes:
        best: the converged solve with the lowest f; else the best feasible one; else the least
            violating. Its derivative does not depend on the others.
        all: every solve, as one batched `Solution`.
    """

    best: Solution
    all: Solution

    def distinct(self, tol: float = SAME_OPTIMUM) -> list[tuple[Solution, int]]:
        """The different optima, lowest f first, each with the number of starts that reached it.

        Two are the same if no variable differs by more than `tol` times the larger of 1 and its
        size. Not available inside a trace.
        """
        if isinstance(self.all.fun, jax.core.Tracer):
            raise TypeError(
                "distinct() needs values, but this result is being traced. "
                "Return it from the jit and call it there."
            )
        lanes = distribution.to_host(self.all)
        points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(lanes.x)])
        order = np.argsort(lanes.fun, kind="stable")
        remaining, optima = order[lanes.success[order]], []
        while remaining.size:
            first = remaining[0]
            same = np.all(
                np.abs(points[remaining] - points[first])
                <= tol * np.maximum(np.abs(points[first]), 1),
                axis=1,
            )
            optima.append((_lane(lanes, first), int(same.sum())))
            remaining = remaining[~same]
        return optima


def _lane(lanes: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], lanes)


def _best_lane(outcomes: Outcome) -> Array:
    report = outcomes.report
    converged, feasible = outcomes.status == int(Status.CONVERGED), report.shortfall == 0
    eligible = jnp.where(jnp.any(converged), converged, feasible)
    return jnp.argmin(
        jnp.where(jnp.any(eligible), jnp.where(eligible, report.fun, jnp.inf), report.shortfall)
    )


def _stages(
    program: Program, chunk_size: int, mesh: Mesh | None
) -> tuple[Callable[..., Outcome], Callable[..., MultistartResult]]:
    """Running the lanes, and then choosing among them, each under `jit`."""

    def run(inputs: Inputs, starts: PyTree) -> Outcome:
        inputs, starts = jax.lax.stop_gradient((inputs, starts))
        with solver_settings():
            return distribution.map_lanes(program.run, inputs, starts, chunk_size, mesh)

    def conclude(inputs: Inputs, outcomes: Outcome) -> MultistartResult:
        # The best lane gets its own derivative, which no failed lane's NaN can reach.
        finish = functools.partial(program.finish, inputs)
        with solver_settings():
            best = finish(_lane(outcomes, _best_lane(outcomes)))
            return MultistartResult(best, jax.vmap(finish)(outcomes))

    return jax.jit(run), jax.jit(conclude)


def _count(starts: PyTree) -> int:
    lengths = {leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(starts)}
    if len(lengths) != 1 or None in lengths:
        raise ValueError(
            f"starts has shape {jax.tree.map(jnp.shape, starts)}, with no common leading axis. "
            "Stack the starts along the first axis of every array."
        )
    return lengths.pop()  # type: ignore[return-value]


def _run_with_progress(
    run: Callable[[PyTree], Outcome], starts: PyTree, count: int, chunk_size: int
) -> Outcome:
    chunks = []
    with progress_bar(total=count, unit="start") as bar:
        for first in range(0, count, chunk_size):
            # The last chunk repeats its last start to keep the shape that is already compiled.
            chosen = np.minimum(np.arange(first, first + chunk_size), count - 1)
            chunks.append(jax.block_until_ready(run(_lane(starts, chosen))))
            bar.update(min(chunk_size, count - first))
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[:count], *chunks)


def multistart(
    f: UserFunction,
    g: UserFunction | None,
    starts: PyTree,
    *,
    chunk_size: int | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    **keywords: Any,
) -> MultistartResult:
    """Solve one problem from many starts. Works under `jit` and `grad`.

    Args:
        f: the objective, as for `solve`.
        g: the inequalities, or None.
        starts: values of x0, stacked along a leading axis.
        chunk_size: the most starts that a device works on at once, which bounds the memory used.
        progress: whether to show a progress bar. Only outside `jit`; needs tqdm.
        mesh: devices, on one host or many, among which to divide the starts.
        **keywords: any of `solve`'s.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.multistart(lambda x: x**4 - 2 * x**2 + x / 2, None, [-2.0, -1.5, 2.0])
        >>> [(round(float(sol.x), 2), count) for sol, count in result.distinct()]
        [(-1.06, 2), (0.93, 1)]
    """
    starts = as_variables(starts, "starts")
    if not (chunk_size is None or (isinstance(chunk_size, int | np.integer) and chunk_size > 0)):
        raise ValueError(
            f"chunk_size={chunk_size!r} is no number of starts. Give a positive integer, or None."
        )
    if progress and not outside_any_trace():
        raise ValueError(
            "progress=True cannot draw a bar inside jit, vmap or grad. Call multistart directly, "
            "or drop it."
        )
    run = functools.partial(
        _multistart, f, g, api.Keywords.with_defaults(keywords), chunk_size, progress, mesh
    )
    return distribution.with_automatic_axes(mesh, run, starts)


def _multistart(
    f: UserFunction,
    g: UserFunction | None,
    keywords: api.Keywords,
    chunk_size: int | None,
    progress: bool,
    mesh: Mesh | None,
    starts: PyTree,
) -> MultistartResult:
    count = _count(starts)
    one_start = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), starts)
    program, inputs = api.prepare(f, g, Layout.of(one_start), keywords)

    if chunk_size is None:
        entries = (inputs.structure or DenseStructure()).entries(program.traced.functions)
        chunk_size = max(CHUNK_ENTRIES // entries, 1)
        chunk_size = min(chunk_size, math.ceil(count / PROGRESS_STEPS)) if progress else chunk_size
    choices = int(chunk_size), mesh
    stages = _compiled_stages.found_or_made(
        program.key(*choices), lambda: _stages(program, *choices)
    )
    run, conclude = (functools.partial(as_plain_call, program, stage) for stage in stages)
    if not progress:
        return conclude(inputs, run(inputs, starts))
    at_once = min(chunk_size * (1 if mesh is None else mesh.size), count)
    return conclude(
        inputs, _run_with_progress(functools.partial(run, inputs), starts, count, at_once)
    )
