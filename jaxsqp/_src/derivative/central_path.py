"""From a solution to the point of the central path at which a derivative is taken.

    ∇L(x, λ) = 0,    h(x) = 0,    c(x) + s = 0,    s·λ = mu    for each inequality and bound c

With mu > 0 this is Newton's method on those equations, with Mehrotra's corrector. With mu = 0 the
point is the solution itself, and the question is which constraints are active, which a solve that
ends at a small s·λ leaves open. A set is right if the step that holds it keeps its multipliers and
all other gaps positive. While it is wrong, Newton's steps on the local quadratic model lower s·λ.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite, max_abs
from jaxsqp._src.control import cast, choose, in_float64, loop, record, repeat, run_if, widest
from jaxsqp._src.derivative import barrier_system, local_model
from jaxsqp._src.derivative.barrier_system import BarrierSystem
from jaxsqp._src.derivative.local_model import Anchor, LocalModel
from jaxsqp._src.driver.state import Report
from jaxsqp._src.kkt import scaling, solver
from jaxsqp._src.kkt.solver import Refined
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Problem

# Most take 1 to 8 factorisations. A path that needs this many has no end.
MOST_PASSES = 60
# A step goes at most this share of the way to a zero of any s or λ.
TO_BOUNDARY = 0.995
# After a step that changes each s and λ by less than this share, the error is below its square.
SETTLED = 1e-3
# Newton's steps shrink from this share on. If they do not, they are the functions' rounding.
NOISY = 3e-2
# A gap that must fall below this share of its first guess shows a constraint with no interior,
# whose multiplier would have to be infinite. It is moved out to leave that gap.
LEAST_GAP = 1e-4
# Where the Hessian curves down, a shift of its scaled diagonal starts here, and moves tenfold.
LEAST_SHIFT, SHIFT_FACTOR = 1e-4, 10.0
# Steps get this many ulps of curvature, or rounding would throw x along a flat direction.
PROXIMAL_ULPS = 4
# A step to where the functions are not finite is halved up to this many times.
MOST_HALVINGS = 20


@record
class _Iterate:
    offset: Array  # of x from the model's point, since a gap can be below the rounding of x
    multipliers: Array
    gaps: Array  # 1 where there is no inequality


@record
class _Path:
    """What stays the same in every pass. The masks are by constraint."""

    mu: Array
    scales: scaling.Scales
    is_pair: Array  # an inequality or a bound that can bind
    is_equality: Array  # or one bound of a variable whose two are equal
    least_gaps: Array


@record
class _State:
    iterate: _Iterate
    model: LocalModel
    allowance: Array  # by how much each constraint has been moved out
    system: BarrierSystem
    active: Array  # the set to try next, if mu = 0
    is_last: Array  # the next factors are for the derivative, unless they fail a test
    change: Array  # the largest relative change of any s or λ in the last step
    shift: Array
    regularisation: Array
    passes: Array
    found: Array


def _start(
    problem: Problem, model: LocalModel, report: Report, mu: Array
) -> tuple[_Path, _Iterate, Array, Array]:
    """Also the constraints' allowances, and a guess of the active set.

    If a force λ moved a constraint by r·λ and nothing else, s − r·λ would stay the same along the
    path. That gives each pair from its product, with r from the scales.
    """
    point, is_pair, is_equality = model.point, *local_model.kinds(problem, model, report)
    held = point.jacobian.only_rows((report.active & (is_pair | is_equality))[: problem.general])
    of_x = scaling.equilibrated(model.hessian, held)[0]
    scales = of_x, scaling.normalising(point.jacobian, of_x)
    response = jnp.concatenate([1 / scales[1], of_x, of_x])[: is_pair.size] ** 2
    # With the solution's own violations allowed, the model is feasible whatever its rounding.
    allowance = jnp.where(is_pair, jnp.maximum(point.constraints, 0), point.constraints)
    gaps = jnp.where(is_pair, allowance - point.constraints, 1)
    multipliers = jnp.where(is_pair, jnp.maximum(report.multipliers, 0), report.multipliers)
    multipliers = jnp.where(is_pair | is_equality, multipliers, 0)

    # A product below the solution's own error would jam the steps.
    error = (point.gradient + point.combine(multipliers)) * of_x
    error = jnp.mean(jnp.where(problem.lower == problem.upper, 0, error) ** 2)
    product = _mean_product(is_pair, gaps, multipliers) + error + jnp.finfo(mu.dtype).tiny ** 0.25
    product = jnp.where(mu > 0, mu, product)
    lead = gaps - response * multipliers
    larger = (jnp.abs(lead) + jnp.sqrt(lead**2 + 4 * response * product)) / 2
    gaps = jnp.where(lead > 0, larger, response * product / larger)
    width = problem.upper - problem.lower
    room = jnp.concatenate([jnp.full(problem.general, jnp.inf), width, width])[: is_pair.size]
    gaps = jnp.where(is_pair, jnp.minimum(gaps, room), 1)
    iterate = _Iterate(jnp.zeros_like(of_x), jnp.where(is_pair, product / gaps, multipliers), gaps)
    path = _Path(mu, scales, is_pair, is_equality, jnp.where(mu > 0, LEAST_GAP * gaps, 0))
    return path, iterate, allowance, lead < 0


def _mean_product(is_pair: Array, gaps: Array, multipliers: Array) -> Array:
    count = jnp.maximum(jnp.sum(is_pair, dtype=gaps.dtype), 1)
    return jnp.sum(jnp.where(is_pair, gaps * multipliers, 0)) / count


@record
class _Step:
    offset: Array
    multipliers: Array
    of_gaps: Array  # ds / s, or 0 where there is no inequality
    of_multipliers: Array  # dλ / λ, likewise

    @property
    def length(self) -> Array:
        fall = jnp.max(jnp.maximum(-self.of_gaps, -self.of_multipliers))
        return TO_BOUNDARY / jnp.maximum(fall, TO_BOUNDARY)

    def applied(self, iterate: _Iterate, length: Array) -> _Iterate:
        return _Iterate(
            iterate.offset + length * self.offset,
            iterate.multipliers + length * self.multipliers,
            iterate.gaps * (1 + length * self.of_gaps),
        )


def _factorised(problem: Problem, path: _Path, state: _State) -> tuple[BarrierSystem, Array, Array]:
    """The system, what is added to its scaled Hessian, and whether that curves down."""
    iterate, model, holds = state.iterate, state.model, state.is_last & (path.mu == 0)
    included = path.is_equality | (path.is_pair & (state.active | ~holds))
    compliance = jnp.where(path.is_pair & ~holds, iterate.gaps / iterate.multipliers, 0)
    system = barrier_system.assembled(
        problem, model.hessian, model.point.jacobian, included, compliance, path.scales
    )
    shift = jnp.where(state.is_last, 0, state.shift + PROXIMAL_ULPS * problem.eps)
    how = barrier_system.factorisation_of(problem)
    matrix = solver.regularised(how, system.matrix.shifted(shift, 0), state.regularisation)
    factors, excess = how.factorise(matrix)
    return replace(system, factors=factors), matrix, excess > 0


def _steps(
    problem: Problem, path: _Path, state: _State, system: BarrierSystem, matrix: Array
) -> tuple[_Step, _Step, Array]:
    """Newton's step, the corrected one, and whether both solves were accurate.

    The last factors need no correction, and are tried on a probe instead.
    """
    iterate, model, how = state.iterate, state.model, barrier_system.factorisation_of(problem)
    multipliers = jnp.where(system.included, iterate.multipliers, 0)
    gradient = model.lagrangian_gradient(iterate.offset, multipliers)
    values = model.constraints(iterate.offset) - state.allowance
    products = iterate.gaps * iterate.multipliers
    mean = _mean_product(path.is_pair, iterate.gaps, iterate.multipliers)

    def reduced(right: Array) -> Refined:
        return solver.for_step(how, matrix, system.factors, right)

    def solve(k: Array, carry: tuple[_Step, _Step, Array]) -> tuple[_Step, _Step, Array]:
        newton, length = carry[0], carry[0].length
        ahead = newton.applied(iterate, length)
        share = _mean_product(path.is_pair, ahead.gaps, ahead.multipliers) / mean
        target = jnp.maximum(path.mu, jnp.minimum(share, 1) ** 3 * mean * (path.mu == 0))
        target -= length**2 * newton.of_gaps * newton.of_multipliers * products
        target = jnp.where(k == 0, path.mu, target)
        pushed = values + jnp.where(path.is_pair, target / iterate.multipliers, 0)
        right = jnp.where(state.is_last & (k == 1), system.probe(), -jnp.append(gradient, pushed))
        found = system.solve(reduced, right)
        offset, change = jnp.split(found.solution, [problem.n])
        of_multipliers = jnp.where(path.is_pair, change / iterate.multipliers, 0)
        of_gaps = jnp.where(path.is_pair, target / products - 1 - of_multipliers, 0)
        step = _Step(offset, change, of_gaps, of_multipliers)
        return choose(k == 0, step, newton), step, carry[2] & found.is_accurate

    zeros = jnp.zeros_like(values)
    none = _Step(jnp.zeros_like(gradient), zeros, zeros, zeros)
    return repeat(2, solve, (none, none, jnp.bool_(True)))


def _is_active_set(problem: Problem, path: _Path, state: _State, step: _Step) -> Array:
    """A sign may be wrong by √eps of its value before the step, so either side of a tie passes."""
    iterate = state.iterate
    values = state.model.constraints(iterate.offset + step.offset) - state.allowance
    kept = jnp.where(state.active, 1 + step.of_multipliers, -values / iterate.gaps)
    return jnp.all(~path.is_pair | (kept >= -(problem.eps**0.5)))


def _advanced(path: _Path, state: _State, newton: _Step, step: _Step) -> _State:
    iterate = step.applied(state.iterate, step.length)
    residual = state.model.constraints(iterate.offset) - state.allowance + iterate.gaps
    change = jnp.maximum(max_abs(newton.of_gaps), max_abs(newton.of_multipliers))
    settled = (change <= SETTLED) | ((change <= NOISY) & (change >= state.change))
    return replace(
        state,
        iterate=iterate,
        allowance=state.allowance + jnp.where(iterate.gaps < path.least_gaps, residual, 0),
        active=newton.of_gaps < newton.of_multipliers,  # whichever falls faster heads for zero
        is_last=(path.mu == 0) | (settled & (state.shift == 0)),
        change=change,
        shift=jnp.where(state.shift > LEAST_SHIFT, state.shift / SHIFT_FACTOR, 0),
    )


def _relinearised(oracle: Oracle, before: _State, state: _State) -> _State:
    """At the new iterate, or nearer to the last if the functions are not finite there."""

    def attempt(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        share = 0.5 ** carry[1].astype(state.shift.dtype)
        ends = vars(before.iterate).values(), vars(state.iterate).values()
        iterate = _Iterate(*(b + (1 - share) * (a - b) for a, b in zip(*ends, strict=True)))
        here = state.model.point.x
        model = local_model.at(oracle, oracle.problem.clip(here + iterate.offset), iterate.multipliers)
        iterate = replace(iterate, offset=here - model.point.x + iterate.offset)
        is_last = state.is_last & (carry[1] == 0)
        moved = replace(state, iterate=iterate, model=model, is_last=is_last)
        return moved, carry[1] + 1, model.is_finite

    first = state, jnp.int32(0), jnp.bool_(False)
    return loop(lambda carry: ~carry[2] & (carry[1] < MOST_HALVINGS), attempt, first)[0]


def _pass(oracle: Oracle, path: _Path, state: _State, smooths: bool) -> _State:
    problem = oracle.problem
    system, matrix, curves_down = _factorised(problem, path, state)
    newton, step, is_accurate = _steps(problem, path, state, system, matrix)
    needs_shift = curves_down & ~state.is_last
    works = is_accurate & ~needs_shift
    holds = (path.mu == 0) & state.is_last
    found = works & state.is_last & (~holds | _is_active_set(problem, path, state, newton))
    rises = ~is_accurate & ~needs_shift & solver.can_rise(state.regularisation)
    multipliers = jnp.where(system.included, state.iterate.multipliers + newton.multipliers, 0)
    stayed = replace(
        state,
        iterate=choose(found & holds, replace(state.iterate, multipliers=multipliers), state.iterate),
        is_last=state.is_last & rises,
        shift=jnp.where(needs_shift, jnp.maximum(SHIFT_FACTOR * state.shift, LEAST_SHIFT), state.shift),
        regularisation=jnp.where(rises, solver.raised(state.regularisation), state.regularisation),
    )
    moves = works & ~state.is_last
    after = choose(moves, _advanced(path, state, newton, step), stayed)
    if smooths:
        after = run_if(moves & (path.mu > 0), lambda s: _relinearised(oracle, state, s), after)
    least = solver.least_regularisation(problem.eps, path.mu)
    regularisation = jnp.where(after.is_last == state.is_last, after.regularisation, least)
    return replace(
        after, system=system, regularisation=regularisation, passes=state.passes + 1, found=found
    )


def follow(
    oracle: Oracle, report: Report, converged: Array, mu: Array | None = None
) -> tuple[Anchor, BarrierSystem]:
    """The point with this mu, and the factorised equations there."""
    dtype, smooths = report.x.dtype, mu is not None
    with in_float64():
        given = oracle.problem, report, jnp.zeros((), dtype) if mu is None else mu
        problem, report, mu = cast(given, widest(dtype))
        oracle = replace(oracle, problem=problem)
        model = local_model.at(oracle, report.x, report.multipliers)
        path, iterate, allowance, active = _start(problem, model, report, mu)
        zero, no = jnp.zeros_like(mu), jnp.bool_(False)
        system = barrier_system.assembled(
            problem, model.hessian, model.point.jacobian, active, iterate.gaps, path.scales
        )
        blank = barrier_system.factorisation_of(problem).blank(system.matrix)
        system = jax.tree.map(_zeros_unless_indices, replace(system, factors=blank))
        least = solver.least_regularisation(problem.eps, mu)
        first = _State(
            iterate, model, allowance, system, active, mu == 0, zero + jnp.inf, zero, least,
            jnp.int32(0), no,
        )
        wanted = converged & (mu >= 0) & (mu < jnp.inf) & local_model.is_sound(problem, model, report)

        def goes_on(state: _State) -> Array:
            return wanted & ~state.found & (state.passes < MOST_PASSES) & state.model.is_finite

        end = loop(goes_on, lambda state: _pass(oracle, path, state, smooths), first)
        if DEBUG: jax.debug.print("passes {} found {} reg {}", end.passes, end.found, end.regularisation)
        gaps = jnp.where(path.is_pair & (mu > 0), end.iterate.gaps, 0)
        anchor = Anchor(
            end.model.point.x, end.iterate.multipliers, gaps, end.system.included, end.found
        )
        return cast(anchor, dtype), end.system


def _zeros_unless_indices(leaf: Array) -> Array:
    return leaf if leaf.dtype == jnp.int32 else jnp.zeros_like(leaf)
import jax, os
DEBUG = os.environ.get("DBG")
