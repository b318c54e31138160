"""The active-set SQP method, as the driver sees it. docs/method.md describes each step."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import convergence, gauss_newton, hessian_update, subproblem
from jaxsqp._src.active_set.gauss_newton import FitMemory
from jaxsqp._src.active_set.state import Memory, Model, Step
from jaxsqp._src.algebra.convexification import FLAT_STEP
from jaxsqp._src.algebra.dense import max_abs, vecmat
from jaxsqp._src.control import choose
from jaxsqp._src.driver import progress
from jaxsqp._src.driver.contract import Assessment, Conclusion, Method, Trial, WarmStart
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.sqp import line_search, merit
from jaxsqp._src.sqp.direction import RELAXATION, restrained
from jaxsqp._src.sqp.line_search import Search


@dataclasses.dataclass(frozen=True)
class ActiveSet(Method):
    # SLSQP starts from the identity, and a script with many minima expects the one that leads to.
    from_identity: bool = False

    def _cold(self, problem: Problem, x: Array) -> Memory:
        zero, zeros, no = jnp.zeros_like(x[0]), jnp.zeros_like(x), jnp.bool_(False)
        fits, none = problem.residual_count > 0, jnp.zeros(problem.constraint_count, bool)
        model = Model(
            basis=jnp.eye(x.size, dtype=x.dtype),
            exists=jnp.bool_(self.from_identity),
            proven=no,
            stale=jnp.bool_(self.exact and not fits),
            age=jnp.int32(0),
            damping=zero + gauss_newton.FIRST_DAMPING * fits,
            last_step=zeros,
            fit=FitMemory(zeros, zeros != 0, zeros, no) if fits else None,
        )
        return Memory(
            model, none, jnp.zeros(problem.general, x.dtype), zero + 1, zero + FLAT_STEP, no
        )

    def init(self, problem: Problem, x0: Array, warm: WarmStart | None) -> tuple[Memory, Array]:
        own = self._cold(problem, x0)
        if warm is None:
            return own, own.working.astype(x0.dtype)
        if not warm.basis.size:  # from a method without one, where a multiplier is never quite zero
            small = problem.eps**0.5 * max_abs(warm.multipliers)
            multipliers = jnp.where(jnp.abs(warm.multipliers) > small, warm.multipliers, 0)
            return replace(own, working=multipliers != 0), multipliers
        is_warm = jnp.any(warm.basis != 0)
        yes, multipliers = jnp.bool_(True), jnp.where(is_warm, warm.multipliers, 0)
        model = replace(own.model, basis=warm.basis, exists=yes, proven=yes, damping=0 * x0[0])
        model = choose(is_warm, model, own.model)
        return replace(own, model=model, working=multipliers != 0), multipliers

    def restart(self, problem: Problem, state: State, local: Local) -> Memory:
        own, known = self._cold(problem, state.point.x), state.own.model
        damping = jnp.where(state.restoring, 0, own.model.damping)
        unused = {"basis": known.basis, "last_step": known.last_step}
        return replace(
            own, model=replace(own.model, exists=jnp.bool_(False), damping=damping, **unused)
        )

    def wants_hessian(self, problem: Problem, state: State) -> Array:
        return state.own.model.stale

    def step(self, problem: Problem, state: State, local: Local) -> tuple[Step, Assessment]:
        fit = gauss_newton.model(problem, state, local) if problem.residual_count else None
        direction = subproblem.solve(problem, state, local, fit, self.exact)
        # Residuals are far smaller than the data, whose rounding they carry.
        hidden = (
            jnp.where(state.restoring, 0, jnp.abs(state.point.residuals) @ fit.terms) if fit else 0
        )
        found = merit.build(problem, state, local, direction, hidden)
        return convergence.assess(self, problem, state, local, direction, found, fit)

    def first_trial(self, problem: Problem, state: State, local: Local, step: Step) -> Trial:
        search = Search(problem, state, local, step.direction, step.merit)
        return gauss_newton.first_trial(search) if step.fit else search.first_trial()

    def judge(
        self, problem: Problem, state: State, local: Local, step: Step, trial: Trial, values: Values
    ) -> Trial:
        search = Search(problem, state, local, step.direction, step.merit)
        judged = search.judge(trial, values)
        return (
            gauss_newton.judge(search, step.direction, trial, values, judged)
            if step.fit
            else judged
        )

    def conclude(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Step,
        trial: Trial,
        searched: Array,
    ) -> Conclusion:
        own, direction, accepted = state.own, step.direction, trial.accepted
        failed, damping = searched & ~accepted, own.model.damping
        moving = hessian_update.after_search(problem, state, local, step, trial, self.exact)
        staying = replace(
            moving,
            stale=own.model.stale | step.rebuilds,
            age=own.model.age,
            damping=jnp.where(
                failed & progress.is_troubled(state), progress.heavier(damping), damping
            ),
        )
        # A violation that is already within tolerance need not be reduced at all.
        relaxed = jnp.where(local.infeasibility > 1, RELAXATION * own.relaxation, 0)
        regained = jnp.where(own.relaxation > 0, jnp.minimum(2 * own.relaxation, 1), 1)
        working = jnp.where(accepted, direction.members, step.strong)
        memory = Memory(
            model=choose(accepted, moving, staying),
            working=jnp.where(direction.consistent, working, own.working),
            penalty=jnp.where(accepted, step.merit.penalty, own.penalty),
            relaxation=jnp.where(
                step.relaxes, relaxed, jnp.where(accepted, regained, own.relaxation)
            ),
            radius=jnp.where(accepted, line_search.next_radius(local, trial), own.radius),
            repeated=step.rebuilds,
        )
        frame, multipliers = direction.working, direction.multipliers
        estimate = vecmat(frame.gradient, frame.dual) * frame.gather(local.scale)
        # A convexified step that had to be cut brings multipliers that are as much too large.
        share = jnp.where(accepted & direction.convexified, trial.length, 1)
        multipliers = share * multipliers + (1 - share) * state.multipliers
        multipliers = jnp.where(accepted, restrained(local, multipliers, estimate), multipliers)
        multipliers = jnp.where(direction.consistent, multipliers, state.multipliers)
        return Conclusion(
            memory, multipliers, line_search.has_gained(problem, state, step.merit, trial), failed
        )

    def update(self, problem: Problem, state: State, there: Point, change: Array) -> Memory:
        return replace(
            state.own, model=hessian_update.after_move(state.own.model, change, self.exact)
        )

    def basis(self, state: State) -> Array:
        return jnp.where(state.own.model.exists, state.own.model.basis, 0)
