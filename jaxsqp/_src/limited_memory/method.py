"""The limited-memory method, as the driver sees it. docs/limited-memory.md describes each step."""

import dataclasses
import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.convexification import FLAT_STEP
from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import choose, record, run_if
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver import restoration
from jaxsqp._src.driver.contract import Assessment, Conclusion, Method, Trial, WarmStart
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.limited_memory import scale as scales
from jaxsqp._src.limited_memory import subproblem
from jaxsqp._src.limited_memory.pairs import MEMORY, Pairs
from jaxsqp._src.limited_memory.subproblem import Direction
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.sqp import assessment, line_search, merit
from jaxsqp._src.sqp.direction import restrained
from jaxsqp._src.sqp.line_search import Search
from jaxsqp._src.sqp.merit import Merit

# Convergence is only linear, and goes on after f has ceased to show it. A full step counts as a
# gain if the error has halved within this many.
PATIENCE = 5 * MEMORY
# An error e leaves a gain of up to κ·e² in f, and the model may never learn the condition κ. So a
# larger error than this is checked at the noise floor: with κ = 1e4 it would cost f's third digit.
TRUSTED_ERROR = 3e-4


@record
class Memory:
    pairs: Pairs
    scale: Array  # of each variable, for as long as there are pairs
    duals: Array  # of the last projection
    penalty: Array  # the merit function's weights
    radius: Array  # the longest first trial, over the reach of x
    least_error: Array
    waited: Array  # steps since the error last halved


@record
class Step:
    direction: Direction
    merit: Merit
    own: Memory  # as this pass leaves it, whatever its search finds
    at_noise_floor: Array


def _reviewed(problem: Problem, state: State, local: Local) -> tuple[Array, Array, Array]:
    """The scale, θ and the count of the pairs, which fit only the scale that they were made in."""
    own, first = state.own, scales.at_start(problem, state, local)
    scale = jnp.where(state.passes == 0, first, scales.regrown(own.scale, local.point.x))
    # θ has the curvature of the probe, and moves no variable too far.
    probed = jnp.where(state.restoring, 0, jnp.mean(state.scales.response * scale**2 / local.size))
    theta = jnp.maximum(probed, 2 * max_abs(local.point.gradient * scale**2 / local.reach))
    fresh = scale, jnp.where(theta > 0, theta, 1), jnp.int32(0)
    stands = (own.pairs.count > 0) & jnp.all(scale == own.scale)
    return choose(stands, (own.scale, own.pairs.theta, own.pairs.count), fresh)


def _summed(problem: Problem, local: Local) -> Array:
    """Terms with the rounding of a running sum over the variables, which is about √n ulps. Only
    float64 is summed that way."""
    ulps = math.isqrt(problem.n) if problem.dtype == jnp.float64 else 0
    return ulps // stopping.MARGIN_ULPS * jnp.abs(local.objective)


@dataclasses.dataclass(frozen=True)
class LimitedMemory(Method):
    def bulk(self, n: int, general: int) -> int:
        return n * (MEMORY + general)

    def _cold(self, problem: Problem, pairs: Pairs, x: Array) -> Memory:
        zero, none, zeros = jnp.zeros_like(x[0]), jnp.int32(0), jnp.zeros(problem.general, x.dtype)
        pairs = replace(pairs, count=none)
        return Memory(pairs, jnp.ones_like(x), zeros, zeros, zero + FLAT_STEP, zero + jnp.inf, none)

    def init(self, problem: Problem, x0: Array, warm: WarmStart | None) -> tuple[Memory, Array]:
        multipliers = warm.multipliers if warm else jnp.zeros(problem.constraint_count, x0.dtype)
        return self._cold(problem, Pairs.none(x0), x0), multipliers

    def restart(self, problem: Problem, state: State, local: Local) -> Memory:
        return replace(self._cold(problem, state.own.pairs, state.point.x), scale=state.own.scale)

    def blank_hessian(self, problem: Problem, x: Array) -> None:
        return None

    def wants_hessian(self, problem: Problem, state: State) -> Array:
        return jnp.bool_(False)

    def step(self, problem: Problem, state: State, local: Local) -> tuple[Step, Assessment]:
        own = state.own
        known = own.scale, own.pairs.theta, own.pairs.count
        reviews = own.pairs.count % MEMORY == 0
        scale, theta, count = run_if(reviews, lambda _: _reviewed(problem, state, local), known)
        pairs = replace(own.pairs, theta=theta, count=count)
        direction = subproblem.solve(
            problem, state, local, pairs, scales.for_step(scale, count > 0)
        )
        line = merit.build(problem, state, local, direction, _summed(problem, local))

        level = jnp.all(local.point.gradient == 0)  # where zero multipliers are exact
        multipliers = jnp.where(level, 0, direction.multipliers)
        stride = jnp.where(level, 0, line.stride)
        errors = localising.errors(problem, state, local, multipliers, stride)
        found = assessment.assess(problem, state, local, direction, line, multipliers, errors)
        is_exact = errors.relative <= stopping.RESIDUAL_ULPS * problem.eps
        halved = errors.relative < own.least_error / 2
        own = replace(
            own,
            pairs=pairs,
            scale=scale,
            duals=direction.duals,
            least_error=jnp.where(halved, errors.relative, own.least_error),
            waited=jnp.where(halved, 0, own.waited + 1),
        )
        return Step(direction, line, own, found.at_noise_floor), replace(
            found,
            active=found.active & ((multipliers != 0) | problem.is_h),
            unconfirmed=~is_exact | (stride > problem.eps),
            doubted=found.doubted | (~found.stationary & (errors.at_floor > TRUSTED_ERROR)),
        )

    def first_trial(self, problem: Problem, state: State, local: Local, step: Step) -> Trial:
        return Search(problem, state, local, step.direction, step.merit).first_trial()

    def judge(
        self, problem: Problem, state: State, local: Local, step: Step, trial: Trial, values: Values
    ) -> Trial:
        return Search(problem, state, local, step.direction, step.merit).judge(trial, values)

    def conclude(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Step,
        trial: Trial,
        searched: Array,
    ) -> Conclusion:
        own, accepted, failed = step.own, trial.accepted, searched & ~trial.accepted
        own = replace(
            own,
            pairs=own.pairs.forgotten(failed),
            penalty=jnp.where(accepted, step.merit.penalty, own.penalty),
            radius=jnp.where(accepted, line_search.next_radius(local, trial), own.radius),
        )
        converges = (trial.own.cut == 1) & (own.waited < PATIENCE) & ~step.at_noise_floor
        gained = line_search.has_gained(problem, state, step.merit, trial) | (accepted & converges)
        estimate = step.direction.first_order(local.point.gradient) * local.scale[: problem.general]
        return Conclusion(
            own, restrained(local, step.direction.multipliers, estimate), gained, failed
        )

    def update(self, problem: Problem, state: State, there: Point, change: Array) -> Memory:
        own, here = state.own, state.point
        if problem.general:  # in restoration, `change` leaves out that the residuals have changed
            before, after = (
                restoration.residuals(problem, p.constraints, 0) for p in (here, there)
            )
            weights = jnp.where(state.restoring, state.restoration.weights**2 * (after - before), 0)
            change += weights[: problem.general] @ there.jacobian
        # What a variable that has not moved shows is no curvature that the step could have used.
        step = (there.x - here.x) / own.scale
        change = jnp.where((step == 0) & _is_on_bound(problem, here.x), 0, change * own.scale)
        return replace(own, pairs=own.pairs.updated(step, change))

    def basis(self, state: State) -> Array:
        return jnp.zeros((1, 0), state.point.x.dtype)


def _is_on_bound(problem: Problem, x: Array) -> Array:
    return (x == problem.lower) | (x == problem.upper)
