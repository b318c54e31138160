"""The interior method, as the driver sees it. docs/interior.md describes each step."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite, power_of_eps
from jaxsqp._src.control import choose, record, run_if
from jaxsqp._src.driver import progress
from jaxsqp._src.driver.contract import (
    Assessment,
    Conclusion,
    Evaluations,
    Method,
    Request,
    Trial,
    WarmStart,
)
from jaxsqp._src.driver.state import NEWTON, START, Local, State
from jaxsqp._src.interior import (
    barrier,
    complementarity,
    convergence,
    lean,
    lean_pass,
    line_search,
    newton,
    start,
)
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.line_search import Line
from jaxsqp._src.interior.newton import Newton
from jaxsqp._src.interior.state import (
    ESTIMATE,
    ITERATE,
    MEASURE,
    Filter,
    Iterate,
    Memory,
    Regularisation,
    Scaling,
)
from jaxsqp._src.interior.view import View
from jaxsqp._src.kkt.solver import FIRST_REGULARISATION
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.sparse.matrix import Symmetric

# Older entries of the filter are forgotten. It starts afresh with each barrier problem anyway.
FILTER_SIZE = 32
# g <= 0 stops being a condition on trial points if it has cut a step to this length.
BLOCKED = 1e-2
# A step shorter than this is no progress towards feasibility, and restoration soon takes over.
CRAWL = 1e-3
# A step that had to be halved this often shows the model to be good only nearby.
MISLEADING = 3
# That raises the damping only this far, except in restoration. More would inflate the multipliers,
# and with them the curvature that cut the step.
LIGHT_DAMPING = 1e-2


@record
class Step:
    own: Memory  # with this pass's scaling and mu
    residuals: Residuals
    system: Newton
    line: Line
    passes: Array  # the stopping test, but perhaps for g <= 0 holding only to tolerance
    at_noise_floor: Array


def _hessian(state: State) -> Symmetric:
    """A function may have a gradient but no curvature, as |x|**1.5 at 0. The inertia correction
    then stands in."""

    def usable(entries: Array) -> Array:
        return jnp.where((state.phase == NEWTON) & jnp.isfinite(entries), entries, 0)

    known = state.hessian[0]
    return Symmetric(usable(known.diagonal), known.lower.with_entries(usable(known.lower.entries)))


def _damping(damping: Array, failed: Array, misled: Array) -> Array:
    """It follows the searches as a trust region would, and half as fast as it follows failures."""
    factor, least = progress.DAMPING_GROWTH**0.5, progress.LEAST_DAMPING
    lighter = jnp.where(damping < factor * least**2, 0, damping / factor)
    raised = jnp.where(failed, progress.heavier(damping), factor * jnp.maximum(damping, least))
    return jnp.where(failed | misled, raised, lighter)


@dataclasses.dataclass(frozen=True)
class Interior(Method):
    may_be_warm: bool = False

    # The barrier's pivots span more than float32 can.
    needs_float64 = True
    has_lean = True

    def blank_lean(self, problem: Problem, x0: Array, multipliers: Array) -> Any:
        return lean_pass.blank(problem, x0, multipliers)

    def lean_passes(
        self,
        problem: Problem,
        run: Evaluations,
        state: State,
        allowed: Callable[[State], Array | bool],
        request: Request | None,
    ) -> State:
        return lean.passes(problem, run, state, allowed, request)

    def review(self, problem: Problem, state: State) -> State:
        return lean.reviewed(problem, state)

    def init(self, problem: Problem, x0: Array, warm: WarmStart | None) -> tuple[Memory, Array]:
        zero, ones = jnp.zeros_like(x0[0]), jnp.ones(problem.general, x0.dtype)
        by_side = jnp.ones((2 * problem.bounded, x0.size), x0.dtype)
        iterate = Iterate(x0, ones[: problem.inequalities], ones, by_side, by_side)
        no, static = jnp.bool_(False), power_of_eps(FIRST_REGULARISATION, zero)
        own = Memory(
            iterate=iterate,
            proposed=iterate,
            stage=jnp.int32(MEASURE),
            scaling=Scaling(zero + 1, ones, jnp.ones_like(x0)),
            mu=zero + start.FIRST_MU,
            restoration_scale=zero,
            filter=Filter(jnp.full((FILTER_SIZE, 2), jnp.inf, x0.dtype), jnp.int32(0), zero),
            regularisation=Regularisation(zero, no, static, no, zero),
            complementary=ones == 0,
            pinned=jnp.zeros(x0.size, bool),
            guards=~no,
            nearly_done=no,
        )
        return own, warm.multipliers if warm else jnp.zeros(problem.constraint_count, x0.dtype)

    def restart(self, problem: Problem, state: State, local: Local) -> Memory:
        own = start.for_new_objective(View(problem, state, local, state.own))
        starts = state.phase == START
        stage = jnp.where(starts, MEASURE, own.stage)
        return replace(own, stage=stage, pinned=own.pinned & ~starts)

    def blank_hessian(self, problem: Problem, x: Array) -> Any:
        assert problem.structure is not None
        return problem.structure.blank_hessian(x)

    def wants_hessian(self, problem: Problem, state: State) -> Array:
        return jnp.bool_(True)

    def step(self, problem: Problem, state: State, local: Local) -> tuple[Step, Assessment]:
        view, hessian = View(problem, state, local, state.own), _hessian(state)

        def measured(_: Memory) -> Memory:
            return start.measured(view, hessian, self.may_be_warm)

        view = view.having(run_if(state.own.stage == MEASURE, measured, state.own))
        view = view.having(start.reweighed(view))
        found = barrier.residuals(view)
        goal, stuck = convergence.allowed_gap(view, found), progress.is_stuck(self, state)
        gave, own = view.relaxation, barrier.lowered(view, found, goal, stuck)
        view = view.having(complementarity.after_barrier_update(view, own))
        relaxed = found.constraints + (gave - view.relaxation) * own.iterate.duals
        found = replace(found, constraints=relaxed)
        wanted = ~view.estimating | ((view.own.stage == ESTIMATE) & (problem.equalities > 0))
        system = newton.step(view, hessian, found, wanted & state.running)
        assessment, passes = convergence.assess(view, hessian, found, system)
        along = line_search.line(view, found, system)
        return Step(view.own, found, system, along, passes, assessment.at_noise_floor), assessment

    def first_trial(self, problem: Problem, state: State, local: Local, step: Step) -> Trial:
        trial = line_search.first_trial(
            View(problem, state, local, step.own), step.system, step.line
        )
        centring = replace(
            trial, x=step.own.proposed.x, length=0 * trial.length, finished=trial.accepted
        )
        return choose(step.own.stage == MEASURE, centring, trial)

    def judge(
        self, problem: Problem, state: State, local: Local, step: Step, trial: Trial, values: Values
    ) -> Trial:
        view = View(problem, state, local, step.own)
        judged = line_search.judge(view, step.residuals, step.system, step.line, trial, values)
        centred = replace(
            trial, accepted=all_finite(values.fun, values.constraints), finished=~trial.finished
        )
        return choose(step.own.stage == MEASURE, centred, judged)

    def conclude(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Step,
        trial: Trial,
        searched: Array,
    ) -> Conclusion:
        view, own, accepted = View(problem, state, local, step.own), step.own, trial.accepted
        searched &= ~view.estimating
        unguards = trial.own.left_g & (~accepted | (trial.length < BLOCKED))
        failed = searched & ~accepted & ~unguards
        known = newton.remembered(own.regularisation, step.system)
        misled = searched & (trial.own.halvings >= MISLEADING)
        misled &= state.restoring | (known.damping < LIGHT_DAMPING)
        damping = _damping(known.damping, failed, misled)
        estimated = start.with_estimate(view, step.system.solution)
        barred = line_search.augmented_filter(view, step.line, trial)
        was_centred = (own.stage == MEASURE) & ~start.is_warm(state)
        own = replace(
            own,
            iterate=choose(own.stage == ESTIMATE, estimated, own.iterate),
            proposed=choose(view.estimating, own.proposed, line_search.moved(view, trial)),
            stage=jnp.where(
                was_centred, jnp.where(accepted, MEASURE, ESTIMATE), jnp.int32(ITERATE)
            ),
            filter=choose(searched & ~unguards, barred, own.filter),
            regularisation=replace(known, damping=damping),
            guards=own.guards & ~unguards,
            nearly_done=step.passes,
        )
        duals = jnp.where(accepted, own.proposed.duals, own.iterate.duals)
        duals = jnp.where(
            state.restoring | (own.stage == MEASURE),
            0,
            convergence.general_multipliers(view, duals),
        )
        crawls = (trial.length < CRAWL) & (local.infeasibility > 1) & ~state.restoring
        gained = accepted & searched & line_search.has_gained(step.line, trial) & ~crawls
        gained &= ~step.at_noise_floor  # where only a smaller error is progress
        return Conclusion(own, problem.padded(duals), gained, failed)

    def update(self, problem: Problem, state: State, there: Point, change: Array) -> Memory:
        return replace(state.own, iterate=state.own.proposed)

    def basis(self, state: State) -> Array:
        return jnp.zeros((0, 0), state.point.x.dtype)
