"""The method of Luo, Zhu, He and Long (2011), with the three repairs of docs/method.md.

Equation numbers are the paper's. Throughout, g includes the bounds and a few ulps of margin against
rounding. It needs a feasible point. Until it has one, it takes the same steps on restoration's
objective, within the bounds.
"""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsqp._src.algebra import bfgs, working_set
from jaxsqp._src.algebra.convexification import convexified
from jaxsqp._src.algebra.dense import all_finite, diagonal_matrix, max_abs
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import choose, loop, record, run_if
from jaxsqp._src.driver import curvature, restoration
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.contract import Assessment, Conclusion, Method, Trial, WarmStart
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.options import Options


@record
class Memory:
    basis: Array  # J, with JᵀJ = H⁻¹
    active: Array  # the last working set


@record
class Steps:
    """The paper's quantities at one iterate; a and v are by slot of the working set."""

    frame: WorkingSet  # with the identity for H
    working: WorkingSet
    a: Array
    v: Array
    d0: Array
    d: Array


@record
class Arc:
    """The search is along x + td + t²d̃. Its first trial, at x + d, is to find d̃."""

    d_tilde: Array
    known: Array


def sub_algorithm_a(point: Point, g: Array, epsilon0: float) -> WorkingSet:
    """Step 1: halve ε until the ε-active gradients (2.2) have det(AᵀA) ≥ ε.

    The paper's loop never ends if active gradients are dependent. This one ends when ε reaches
    rounding level, with an independent subset of them.
    """
    identity = jnp.eye(point.x.size, dtype=g.dtype)

    def attempt(carry: tuple[Array, WorkingSet, Array]) -> tuple[Array, WorkingSet, Array]:
        epsilon = carry[0]
        near = g >= -epsilon
        frame = working_set.factorise(identity, point.gradient, point, near, near)
        log_det = -2 * jnp.sum(
            jnp.log(jnp.where(frame.occupied, jnp.abs(jnp.diagonal(frame.dual)), 1))
        )
        regular = (frame.count == jnp.sum(near, dtype=jnp.int32)) & (log_det >= jnp.log(epsilon))
        return epsilon / 2, frame, regular | (epsilon < working_set.dependence_threshold(g))

    empty = working_set.empty(identity, point.gradient, g.size)
    return loop(
        lambda carry: ~carry[2], attempt, (jnp.asarray(epsilon0, g.dtype), empty, jnp.bool_(False))
    )[1]


def _multiplier_estimate(point: Point, working: WorkingSet) -> Array:
    """Step 2: solve A¹a = −∇f₁ (2.3), on the rows of A that partial pivoting selects."""
    used = working.occupied
    normals = jnp.where(used[None, :], jax.vmap(point.normal, out_axes=1)(working.members), 0)
    factors, _, order = lax.linalg.lu(normals)
    factors = jnp.where(
        used[:, None] & used[None, :], factors, jnp.eye(used.size, dtype=factors.dtype)
    )
    forward = solve_triangular(
        factors, jnp.where(used, -point.gradient[order], 0), lower=True, unit_diagonal=True
    )
    return solve_triangular(factors, forward)


def _shortest_step(frame: WorkingSet, by_slot: Array) -> Array:
    """A(AᵀA)⁻¹ · by_slot."""
    return (frame.dual @ by_slot) @ frame.basis


def steps(point: Point, g: Array, basis: Array, options: Options) -> Steps:
    """Steps 1 to 4."""
    frame = sub_algorithm_a(point, g, options.epsilon0)
    active = frame.includes
    working = working_set.factorise(basis, basis @ point.gradient, point, active, active)

    def subproblem(a: Array) -> tuple[Array, Array]:
        """Step 3: d₀ and v of (2.4)."""
        coordinates, v = working.solve(working.gradient, jnp.where(a < 0, -a, working.gather(g)))
        return coordinates @ working.basis, v

    # Repair 2: where (2.3) gives no descent, a = −(AᵀH⁻¹A)⁻¹AᵀH⁻¹∇f does.
    a = _multiplier_estimate(point, working)
    descends = point.gradient @ subproblem(a)[0] < 0
    a = jnp.where(descends, a, -(working.gradient @ working.dual))
    d0, v = subproblem(a)

    # Step 4. Repair 2 again: |∇fᵀd₀| stands for d₀ᵀHd₀ in (2.6).
    e, length = frame.occupied.astype(g.dtype), jnp.linalg.norm(d0)
    mu = -(frame.gradient @ frame.dual)
    delta = length * jnp.abs(point.gradient @ d0) / (2 * jnp.abs(mu @ e) * length + 1)  # (2.6)
    return Steps(frame, working, a, v, d0, d0 - delta * _shortest_step(frame, e))  # (2.5)


def correction(point: Point, found: Steps, at_d: Array, options: Options) -> Array:
    """Step 5: d̃, given the constraints at x + d."""
    frame, remainder = found.frame, at_d - point.constraints - point.times(found.d)  # (2.8)
    inward = jnp.linalg.norm(found.d0) ** options.tau * frame.occupied.astype(at_d.dtype)
    # Repair 1: (2.7) without its factor δ. Repair 3: no d̃ that is longer than d.
    d_tilde = -_shortest_step(frame, inward + frame.gather(remainder))
    return jnp.where(jnp.linalg.norm(d_tilde) <= jnp.linalg.norm(found.d), d_tilde, 0)


def _multipliers(found: Steps) -> Array:
    return found.working.scatter(jnp.maximum(found.v, 0))


def _rounding(problem: Problem, local: Local, found: Steps) -> Array:
    terms = jnp.abs(local.objective) + jnp.abs(local.point.gradient) @ jnp.abs(local.point.x)
    return stopping.MARGIN_ULPS * problem.eps * terms + 2 * _multipliers(found) @ local.margin


def _imposed(problem: Problem, state: State, local: Local) -> Array:
    return (problem.is_bound | ~state.restoring) & (local.noise == 0)


@dataclasses.dataclass(frozen=True)
class Luo2011(Method):
    options: Options

    takes_checks = False

    def init(self, problem: Problem, x0: Array, warm: WarmStart | None) -> tuple[Memory, Array]:
        """Step 0, with H₀ = I."""
        basis = jnp.eye(x0.size, dtype=x0.dtype)
        none = jnp.zeros(problem.constraint_count, x0.dtype)
        if warm is not None and warm.basis.size:
            basis = jnp.where(all_finite(warm.basis) & jnp.any(warm.basis != 0), warm.basis, basis)
        return Memory(basis, none != 0), none

    def restart(self, problem: Problem, state: State, local: Local) -> Memory:
        return self.init(problem, state.point.x, None)[0]

    def wants_hessian(self, problem: Problem, state: State) -> Array:
        return jnp.bool_(self.exact)

    def _model(self, problem: Problem, state: State, local: Local) -> Array:
        def rebuilt(_: Array) -> Array:
            point, active = local.point, state.own.active
            hessian, metric = curvature.dense_model(problem, state, local, self.exact)
            basis = diagonal_matrix(lax.rsqrt(metric))
            frame = working_set.factorise(basis, basis @ point.gradient, point, active, active)
            undamped = jnp.zeros_like(local.objective)
            return convexified(frame, hessian, point.gradient, local.reach, undamped)[0].basis

        return run_if(curvature.rebuilds(state), rebuilt, state.own.basis)

    def step(self, problem: Problem, state: State, local: Local) -> tuple[Steps, Assessment]:
        point, limits, no = local.point, problem.limits, jnp.bool_(False)
        g = jnp.where(
            _imposed(problem, state, local), point.constraints + local.margin, -problem.far
        )
        found = steps(point, g, self._model(problem, state, local), self.options)
        level = jnp.all(point.gradient == 0)  # where zero multipliers are exact
        multipliers = jnp.where(level, 0, _multipliers(found))
        errors = localising.errors(
            problem, state, local, multipliers, max_abs(found.d / local.size)
        )
        gain = jnp.abs(point.gradient @ found.d)
        is_rounding = gain <= stopping.UNRESOLVABLE * _rounding(problem, local, found)
        nearly = stopping.passes_at_noise_floor(errors, limits, is_rounding) & state.feasible
        # The paper's own stop, which the KKT error must then bear out.
        solved = (jnp.linalg.norm(found.d0) <= limits.tol) & nearly
        exhausted, nearly_exhausted = restoration.is_stationary(problem, local, gain, is_rounding)
        return found, Assessment(
            multipliers=multipliers,
            active=found.working.includes,
            optimality=errors.relative,
            keeps_g=state.feasible,
            stationary=jnp.where(state.restoring, exhausted, solved),
            unconfirmed=no,
            at_noise_floor=jnp.where(state.restoring, nearly_exhausted, nearly),
            doubted=no,
            unopposed=errors.unopposed,
            repeats=no,
            needs_restoration=~state.feasible,
        )

    def first_trial(self, problem: Problem, state: State, local: Local, step: Steps) -> Trial:
        no, length = jnp.bool_(False), state.progress.longest
        arc = Arc(jnp.zeros_like(step.d), no)
        return Trial(local.point.x + step.d, length, no, ~all_finite(step.d), arc)

    def judge(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Steps,
        trial: Trial,
        values: Values,
    ) -> Trial:
        """Step 6: the first of t = 1, 1/2, 1/4, … with (2.9) and (2.10)."""
        point, arc, t = local.point, trial.own, trial.length
        objective = restoration.objective_at(problem, state, local, values.fun, values.constraints)
        decrease = self.options.alpha * t * jnp.minimum(point.gradient @ step.d, 0)
        lower = objective <= local.objective + decrease + _rounding(problem, local, step)
        inside = values.constraints <= jnp.maximum(-local.margin / 2, point.constraints)
        accepted = lower & jnp.all(inside | ~_imposed(problem, state, local)) & arc.known
        accepted &= all_finite(values.fun, values.constraints) & jnp.any(trial.x != point.x)
        finished = accepted | (arc.known & ~(t * max_abs(step.d / local.size) > problem.eps))

        d_tilde = correction(point, step, values.constraints, self.options)
        t = jnp.where(arc.known, t / 2, t)
        arc = Arc(jnp.where(arc.known, arc.d_tilde, d_tilde), jnp.bool_(True))
        following = replace(trial, x=point.x + t * step.d + t**2 * arc.d_tilde, length=t, own=arc)
        return choose(finished, replace(trial, accepted=accepted, finished=finished), following)

    def conclude(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Steps,
        trial: Trial,
        searched: Array,
    ) -> Conclusion:
        values = trial.values
        objective = restoration.objective_at(problem, state, local, values.fun, values.constraints)
        gained = trial.accepted & (objective < local.objective - _rounding(problem, local, step))
        own = Memory(step.working.basis, step.working.includes)
        return Conclusion(own, _multipliers(step), gained, searched & ~trial.accepted)

    def update(self, problem: Problem, state: State, there: Point, change: Array) -> Memory:
        """Step 7."""
        if self.exact:
            return state.own
        basis = state.own.basis
        coordinates = jnp.linalg.solve(basis.T, there.x - state.point.x)
        return replace(state.own, basis=bfgs.update(basis, coordinates, change))

    def basis(self, state: State) -> Array:
        return state.own.basis
