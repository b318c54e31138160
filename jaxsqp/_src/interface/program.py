"""The compiled solve: flatten, run the loop, attach the derivative, unflatten."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxsqp._src import releases
from jaxsqp._src.active_set.method import ActiveSet
from jaxsqp._src.algebra.dense import largest, solver_settings
from jaxsqp._src.control import device_varying, is_staging, mesh_of, record
from jaxsqp._src.derivative import covariance, implicit
from jaxsqp._src.driver import loop
from jaxsqp._src.driver.contract import Method, Outcome, WarmStart
from jaxsqp._src.interface import slacks
from jaxsqp._src.interior.method import Interior
from jaxsqp._src.lanes.launch import run_lanes
from jaxsqp._src.limited_memory.method import LimitedMemory
from jaxsqp._src.luo2011 import Luo2011
from jaxsqp._src.messages import AT_NOISE_FLOOR
from jaxsqp._src.model import stopping
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.model.structure import Structure
from jaxsqp._src.options import Settings
from jaxsqp._src.solution import Fit, Multipliers, Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.layout import PyTree, flatten, flatten_bound
from jaxsqp._src.tracing.softening import Softened
from jaxsqp._src.tracing.trace import Traced

T = TypeVar("T")


@record
class Inputs:
    """The values that a solve depends on, apart from x0."""

    parameters: list[Any]
    lower: PyTree
    upper: PyTree
    tol: Any
    max_iter: Any
    warm_start: tuple[PyTree, Array, Any] | None  # the multipliers, Hessian model and status
    structure: Structure | None
    smoothing: Any = None


@dataclasses.dataclass(frozen=True)
class Program:
    traced: Traced
    settings: Settings
    soft: Softened | None = None  # if `traced` has slacks

    @property
    def as_given(self) -> Traced:
        return self.soft.hard if self.soft else self.traced

    def key(self, *choices: Hashable) -> Hashable:
        """What to cache compiled code under; None if it must not be kept."""
        return (self, *choices) if self.traced.reusable else None

    def method(self, inputs: Inputs) -> Method:
        settings = self.settings
        if settings.method == "interior":
            return Interior(exact=True, may_be_warm=inputs.warm_start is not None)
        if settings.method == "limited-memory":
            return LimitedMemory(exact=False)
        if settings.method == "luo2011":
            return Luo2011(settings.exact, settings.options)
        return ActiveSet(settings.exact, from_identity=settings.on_host)

    def oracle(self, inputs: Inputs) -> Oracle:
        layout, functions = self.as_given.x, self.traced.functions
        variables = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
        lower = flatten_bound(inputs.lower, variables, "lower")
        upper = flatten_bound(inputs.upper, variables, "upper")
        has_bounds = inputs.lower is not None or inputs.upper is not None
        fitted = functions.residuals if self.settings.method == "active-set" else None
        if self.soft:  # whose f is no sum of squares
            lower, upper = slacks.bounds(inputs.parameters, lower, upper)
            has_bounds, fitted = True, None
        problem = Problem(
            functions.inequalities,
            functions.equalities,
            # With no constraints at all, infinite bounds stand in, so that no array is empty.
            bounded=has_bounds or not functions.constraint_count,
            dtype=layout.dtype,
            eps=functions.eps,
            residual_count=fitted.size if fitted else 0,
            costly=functions.is_costly or self.settings.on_host,
            jacobian_cost=layout.size if self.settings.on_host else functions.jacobian_cost,
            real_time=self.settings.real_time,
            lower=device_varying(lower),
            upper=device_varying(upper),
            limits=stopping.limits(inputs.tol, inputs.max_iter, functions.eps, layout.dtype),
            structure=inputs.structure,
        )
        return Oracle(functions, jax.enable_x64.value, inputs.parameters, problem)

    def start(self, inputs: Inputs, x0: PyTree) -> tuple[Oracle, Array, WarmStart | None]:
        """What the driver starts from, flat and without derivatives."""
        inputs, x0 = lax.stop_gradient((inputs, x0))
        oracle, dtype, warm = self.oracle(inputs), self.traced.x.dtype, None
        x0, soft, problem = flatten(x0, dtype), self.soft, oracle.problem
        if soft:
            x0 = jnp.clip(x0, problem.lower[: x0.size], problem.upper[: x0.size])
            x0 = slacks.start(soft, inputs.parameters, device_varying(x0))
        if inputs.warm_start is not None:
            multipliers, basis, status = inputs.warm_start
            multipliers = jnp.where(
                status == int(Status.INFEASIBLE), 0, flatten(multipliers, dtype)
            )
            if soft:
                multipliers = slacks.multipliers(soft, inputs.parameters, multipliers)
            warm = WarmStart(multipliers[: problem.constraint_count], basis.astype(dtype))
        return oracle, device_varying(x0), warm

    def run(self, inputs: Inputs, x0: PyTree, passes: int | None = None) -> Outcome:
        """The loop's result, without a derivative. After this many passes it is still RUNNING."""
        method = self.method(inputs)

        def lane(oracle: Oracle, x0: Array, warm: WarmStart | None) -> Outcome:
            with loop.working_precision(method):
                wide, state = loop.begin(method, self.settings, oracle, x0, warm)
                runner = (loop.Printer if self.settings.verbose else loop.Runner)(method, wide)
                state = loop.iterate_to_end(runner, state, passes)
                return loop.outcome(method, wide.problem, state)

        return run_lanes(lane, self.settings, *self.start(inputs, x0))

    def finish(self, inputs: Inputs, outcome: Outcome) -> Solution:
        """The result in the user's structures, differentiable in the inputs."""
        traced = self.as_given
        mu = jnp.asarray(inputs.smoothing, traced.x.dtype) if self.settings.smooths else None
        whole = implicit.differentiable(self.settings, self.oracle(inputs), outcome, mu)
        outcome = slacks.removed(self.soft, inputs.parameters, whole) if self.soft else whole
        report, history = outcome.report, outcome.history
        converged = outcome.status == int(Status.CONVERGED)
        violation, worst = largest(report.violations)
        solution = Solution(
            x=traced.x.unflatten(report.x),
            fun=report.fun,
            success=converged,
            status=outcome.status,
            iterations=outcome.iterations,
            violation=violation,
            optimality=report.optimality,
            multipliers=self._multipliers(report.multipliers),
            history=history and dataclasses.replace(history, x=traced.x.unflatten(history.x)),
            _worst_row=jnp.where(converged & report.at_noise_floor, AT_NOISE_FLOOR, worst),
            _hessian_basis=outcome.basis,
            aux=self._aux(inputs, report.x, implicit.has_derivative(self.settings, outcome.status)),
            _follows_paper=jnp.full_like(outcome.status, self.settings.method == "luo2011", bool),
        )
        if self.settings.covariance is None:
            return solution
        matrix = covariance.at(self.settings.covariance, self.oracle(inputs), whole)
        matrix = implicit.masked(self.settings, converged, matrix[: traced.x.size, : traced.x.size])
        errors = traced.x.unflatten(covariance.standard_errors(matrix))
        return Fit(**vars(solution), covariance=matrix, standard_errors=errors)

    def _aux(self, inputs: Inputs, x: Array, converged: Array) -> PyTree:
        if self.traced.aux is None:
            return None
        program, layout = self.traced.aux
        masked = functools.partial(implicit.masked, self.settings, converged)
        leaves = jaxpr_as_fun(program)(
            *map(masked, inputs.parameters[: -1 if self.soft else None]), x
        )
        return jax.tree.unflatten(layout.structure, map(masked, leaves))

    def _multipliers(self, by_constraint: Array) -> Multipliers:
        x, g, h = self.as_given.x, self.traced.g, self.traced.h
        ends = [g.size, g.size + h.size, g.size + h.size + x.size]
        parts = jnp.split(jnp.pad(by_constraint, (0, ends[-1] + x.size - by_constraint.size)), ends)
        return Multipliers(
            g.split(parts[0]), h.split(parts[1]), x.unflatten(parts[2]), x.unflatten(parts[3])
        )

    def solve(self, inputs: Inputs, x0: PyTree, passes: int | None = None) -> Solution:
        with mesh_of((inputs, x0)), solver_settings():
            return self.finish(inputs, self.run(inputs, x0, passes))


def without_debugging(jitted: Callable[..., T], *args: Any) -> T:
    """The solver's own arrays hold NaN and inf by design, for what is unknown or absent."""
    if not (jax.debug_nans.value or jax.debug_infs.value):
        return jitted(*args)
    with jax.debug_nans(False), jax.debug_infs(False):
        return jitted(*args)


def as_plain_call(program: Program, jitted: Callable[..., T], *args: Any) -> T:
    """Call a compiled solve so that `checkify` acts on it as it would on f."""
    if program.traced.functions.has_checks and not is_staging():
        checked = releases.experimental("checkify").checkify(jitted)
        error, result = without_debugging(checked, *args)
        error.throw()
        return result
    return without_debugging(jitted, *args)


def blame_functions(program: Program, inputs: Inputs, solution: Solution) -> None:
    """Under `jax_debug_nans` or `jax_debug_infs`, let JAX raise at the user's own operation, if one
    has ended the solve."""
    is_debugging = jax.debug_nans.value or jax.debug_infs.value
    if is_debugging and int(solution.status) == Status.NON_FINITE:
        traced = program.as_given
        x, parameters = flatten(solution.x, traced.x.dtype), inputs.parameters
        with solver_settings():
            traced.functions.unchecked.derivatives(x, parameters[: -1 if program.soft else None])
