"""The compiled solve: flatten, run the loop, attach the derivative, unflatten."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import jaxpr_as_fun

from jaxsqp._src.active_set import driver as active_set
from jaxsqp._src.algebra.dense import largest
from jaxsqp._src.compiler import effort
from jaxsqp._src.control import device_varying, is_staging, mesh_of, outside_any_trace, record
from jaxsqp._src.derivative import implicit
from jaxsqp._src.interior import driver as interior
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.model import stopping
from jaxsqp._src.model.method import Outcome, Solver, WarmStart
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.options import Settings
from jaxsqp._src.solution import Multipliers, Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.cache import Cache
from jaxsqp._src.tracing.layout import PyTree, flatten, flatten_bound
from jaxsqp._src.tracing.trace import Traced

T = TypeVar("T")

# The paper's method shares the active-set loop, which asks the settings whose direction to take.
SOLVERS: dict[str, Solver] = {
    "active-set": active_set.run,
    "luo2011": active_set.run,
    "interior": interior.run,
}


@record
class Inputs:
    """The values that a solve depends on, apart from x0."""

    parameters: list[Any]
    lower: PyTree
    upper: PyTree
    tol: Any
    max_iter: Any
    warm_start: tuple[PyTree, Array] | None  # the multipliers, and the Hessian model
    structure: Structure | None


@dataclasses.dataclass(frozen=True)
class Program:
    traced: Traced
    settings: Settings

    def key(self, *choices: Hashable) -> Hashable:
        """What to cache compiled code under; None if it must not be kept."""
        return (self, *choices) if self.traced.reusable else None

    def problem(self, inputs: Inputs) -> Problem:
        layout, functions = self.traced.x, self.traced.functions
        variables = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
        lower = flatten_bound(inputs.lower, variables, "lower")
        upper = flatten_bound(inputs.upper, variables, "upper")
        # With no rows at all, infinite bounds stand in, so that no array is empty.
        bounded = inputs.lower is not None or inputs.upper is not None or not functions.row_count
        sides = device_varying((lower, upper))
        return Problem(functions, bounded, inputs.parameters, *sides, inputs.structure)

    def run(self, inputs: Inputs, x0: PyTree) -> Outcome:
        """The loop's result, without a derivative."""
        inputs, x0 = lax.stop_gradient((inputs, x0))
        problem, dtype = self.problem(inputs), self.traced.x.dtype
        limits = stopping.limits(inputs.tol, inputs.max_iter, problem.eps, dtype)
        warm = None
        if inputs.warm_start is not None:
            multipliers = flatten(inputs.warm_start[0], dtype)[: problem.row_count]
            warm = WarmStart(multipliers, inputs.warm_start[1].astype(dtype))
        lane = functools.partial(SOLVERS[self.settings.method], self.settings)
        start = device_varying(flatten(x0, dtype))
        return run_lanes(lane, self.settings.options, problem, limits, start, warm)

    def finish(self, inputs: Inputs, outcome: Outcome) -> Solution:
        """The result in the user's structures, differentiable in the inputs."""
        traced = self.traced
        outcome = implicit.differentiable(self.settings, self.problem(inputs), outcome)
        report, history = outcome.report, outcome.history
        violation, worst_row = largest(report.violations)
        return Solution(
            x=traced.x.unflatten(report.x),
            fun=report.fun,
            success=outcome.status == int(Status.CONVERGED),
            status=outcome.status,
            iterations=outcome.iterations,
            violation=violation,
            optimality=report.optimality,
            multipliers=self._multipliers(report.multipliers),
            history=history and dataclasses.replace(history, x=traced.x.unflatten(history.x)),
            _worst_row=worst_row,
            _hessian_basis=outcome.basis,
            aux=self._aux(inputs, report.x),
            _follows_paper=jnp.full_like(outcome.status, self.settings.follows_paper, bool),
        )

    def _aux(self, inputs: Inputs, x: Array) -> PyTree:
        if self.traced.aux is None:
            return None
        program, layout = self.traced.aux
        return jax.tree.unflatten(layout.structure, jaxpr_as_fun(program)(*inputs.parameters, x))

    def _multipliers(self, by_row: Array) -> Multipliers:
        x, g, h = self.traced.x, self.traced.g, self.traced.h
        ends = [g.size, g.size + h.size, g.size + h.size + x.size]
        parts = jnp.split(jnp.pad(by_row, (0, ends[-1] + x.size - by_row.size)), ends)
        return Multipliers(
            g.split(parts[0]), h.split(parts[1]), x.unflatten(parts[2]), x.unflatten(parts[3])
        )

    def solve(self, inputs: Inputs, x0: PyTree) -> Solution:
        with mesh_of((inputs, x0)):
            return self.finish(inputs, self.run(inputs, x0))


# Eviction from this cache frees the executable.
_executables = Cache[Callable[[Inputs, PyTree], Solution]]()


def compiled(program: Program) -> Callable[[Inputs, PyTree], Solution]:
    """`program.solve` under `jit`."""
    functions = program.traced.functions
    # Checks put the solve inside another program, and only the outermost takes options.
    is_direct = outside_any_trace() and not functions.has_checks

    def jitted() -> Callable[[Inputs, PyTree], Solution]:
        if not is_direct:
            return jax.jit(program.solve)
        is_dense = program.settings.method != "interior"
        options = effort.compiler_options(functions.bulk, is_dense, functions.only_float64)
        return jax.jit(program.solve, compiler_options=options)

    run = _executables.found_or_made(program.key(is_direct), jitted)
    return functools.partial(as_plain_call, program, run)


def as_plain_call(program: Program, jitted: Callable[..., T], *args: Any) -> T:
    """Call a compiled solve so that JAX's debugging aids act on it as they would on f."""
    if program.settings.history_rows and jax.debug_nans.value:
        with jax.debug_nans(False):  # the unused rows of a history are NaN by design
            return as_plain_call(program, jitted, *args)
    if program.traced.functions.has_checks and not is_staging():
        error, result = checkify.checkify(jitted)(*args)
        error.throw()
        return result
    return jitted(*args)
