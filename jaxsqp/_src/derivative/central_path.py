"""From a solution to the point of the central path at which a derivative is taken.

    ∇L(x, λ) = 0,    h(x) = 0,    c(x) + s = 0,    s·λ = mu    for each inequality and bound c

With mu > 0, Newton's method finds it. No step is cut to keep s and λ positive: each pair is put
back on its hyperbola, as in the smoothing methods of Chen, Harker, Kanzow and Smale. A step is
halved only if it outruns the local model.

With mu = 0 the point is the solution itself, and the question is which constraints are active. A
solve that ends at a small s·λ leaves that open. A set is right if the step that holds it keeps its
multipliers and all other gaps positive. While it is wrong, the same Newton steps lower s·λ on the
local quadratic model, which needs no evaluation. A constraint that is left with neither a gap nor a
multiplier is a tie, and counts as active: a state that rests on its limit then follows that limit.

In real time the point need not be a solution, nor near one. With mu = 0, or if no point of the path
is found, the equations are then those at the point itself, with its own products s·λ.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import cast, choose, in_float64, loop, record, repeat, run_if, widest
from jaxsqp._src.derivative import barrier_system, local_model
from jaxsqp._src.derivative.barrier_system import BarrierSystem
from jaxsqp._src.derivative.local_model import Anchor, LocalModel
from jaxsqp._src.driver.state import Report
from jaxsqp._src.kkt import scaling, solver
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Problem

# Most take 1 to 8 factorisations. A path that needs this many has no end.
MOST_PASSES = 80
# In real time, the search for its end gives way after this many.
REAL_TIME_PASSES = 20
# After a step that changes each s and λ by less than this share, the error is below its square.
SETTLED = 1e-2
# With mu = 0, a step aims at this share of the last product.
DECREASE = 0.03
# Within this share of its value at the solution, a gap or a multiplier is zero. Those of a tie are
# about √tol there, so what is left is no more than tol.
TIE = 1e-3
# A constraint is rigid if its compliance is this share of its response. Ties get that much, since
# they may outnumber the variables. And a constraint that leaves no interior is left there: it would
# need λ = ∞, and each step closes its gap to within `SETTLED`.
RIGID = 1e-6
# The opposite is a gap that nothing stops from growing, as that of an unused variable with one
# bound. Each step takes its λ to zero, within eps to this power. It is left at 1 / `RIGID`.
IDLE_EXPONENT = 3 / 4
# Where the Hessian curves down, a shift of its scaled diagonal starts here, and moves tenfold.
LEAST_SHIFT, SHIFT_FACTOR = 1e-4, 10.0
# Steps get this many ulps of curvature, or rounding would throw x along a flat direction.
PROXIMAL_ULPS = 4
# A step is halved if the local model misses its end by more than this share of its length. On a
# vehicle's plan, 0.5 let Newton's method diverge at a large mu, and 0.1 cut sound steps.
TRUSTED_ERROR = 0.2
# It is halved up to this many times, also where the functions are not finite.
MOST_HALVINGS = 20


@record
class _Path:
    """What stays the same in every pass. All but the first two are by constraint."""

    mu: Array
    scales: scaling.Scales
    response: Array  # r: a force λ moves its constraint by about r·λ
    is_pair: Array  # an inequality or a bound that can bind
    is_equality: Array  # or one bound of a variable whose two are equal
    allowance: Array  # the solution's own violation, without which rounding could leave no point


@record
class _Iterate:
    offset: Array  # of x from the model's point, since a gap can be below the rounding of x
    multipliers: Array
    gaps: Array  # 1 where there is no pair


@record
class _State:
    iterate: _Iterate
    model: LocalModel
    system: BarrierSystem
    target: Array  # the product that the next step aims at
    is_last: Array  # the next factors are for the derivative, unless they fail a test
    is_direct: Array  # they are those of the point as it was given, and hold no set
    active: Array  # the set that they hold, if mu = 0
    tied: Array  # none, until that set has passed
    shift: Array
    regularisation: Array
    passes: Array
    found: Array


def _centred(path: _Path, iterate: _Iterate, product: Array) -> _Iterate:
    """With s·λ = product for each pair, and s − r·λ as it was. Either may have been negative."""
    lead = iterate.gaps - path.response * iterate.multipliers
    larger = (jnp.abs(lead) + jnp.sqrt(lead**2 + 4 * path.response * product)) / 2
    gaps = jnp.where(path.is_pair, jnp.where(lead > 0, larger, path.response * product / larger), 1)
    multipliers = jnp.where(path.is_pair, product / gaps, iterate.multipliers)
    return _Iterate(iterate.offset, multipliers, gaps)


def _start(problem: Problem, model: LocalModel, report: Report, mu: Array) -> tuple[_Path, _State]:
    point, (is_pair, is_equality) = model.point, local_model.kinds(problem, model, report)
    counted = is_pair | is_equality
    held = point.jacobian.only_rows((report.active & counted)[: problem.general])
    of_x = scaling.equilibrated(model.hessian, held)[0]
    scales = of_x, scaling.normalising(point.jacobian, of_x)
    response = jnp.concatenate([1 / scales[1], of_x, of_x])[: counted.size] ** 2
    allowance = jnp.where(is_pair, jnp.maximum(point.constraints, 0), point.constraints)
    path = _Path(mu, scales, response, is_pair, is_equality, allowance)

    gaps = jnp.where(is_pair, allowance - point.constraints, 0)
    multipliers = jnp.where(counted, report.multipliers, 0)
    # The solution is about as far along the path as its mean product and its residual show.
    residual = jnp.where(problem.lower == problem.upper, 0, of_x)
    residual *= point.gradient + point.combine(multipliers)
    product = jnp.abs(gaps @ multipliers) / jnp.maximum(jnp.sum(is_pair, dtype=mu.dtype), 1)
    product += jnp.mean(residual**2) + jnp.finfo(mu.dtype).tiny ** 0.25
    product = jnp.where(mu > 0, mu, product)
    iterate = _centred(path, _Iterate(jnp.zeros_like(of_x), multipliers, gaps), product)

    def blank(leaf: Array) -> Array:
        return leaf if leaf.dtype == jnp.int32 else jnp.zeros_like(leaf)

    system = barrier_system.assembled(problem, model.hessian, held, counted, gaps, scales)
    factors = barrier_system.factorisation_of(problem).blank(system.matrix)
    return path, _State(
        iterate=iterate,
        model=model,
        system=jax.tree.map(blank, replace(system, factors=factors)),
        target=product,
        is_last=mu == 0,
        is_direct=jnp.bool_(False),
        active=gaps < response * multipliers,
        tied=jnp.zeros_like(is_pair),
        shift=jnp.zeros_like(mu),
        regularisation=solver.least_regularisation(problem.eps, mu),
        passes=jnp.int32(0),
        found=jnp.bool_(False),
    )


def _holds_set(path: _Path, state: _State) -> Array:
    return state.is_last & (path.mu == 0) & ~state.is_direct


def _factorised(problem: Problem, path: _Path, state: _State) -> tuple[BarrierSystem, Kkt, Array]:
    """The system, the regularised matrix that its factors are of, and whether that curves down."""
    iterate, model, holds = state.iterate, state.model, _holds_set(path, state)
    included = path.is_equality | (path.is_pair & (state.active | state.tied | ~holds))
    compliance = jnp.where(path.is_pair & ~holds, iterate.gaps / iterate.multipliers, 0)
    # Away from a solution the constraints may conflict, and rigid ones would then leave no answer.
    gives = state.tied | (state.is_direct & path.is_pair)
    compliance = jnp.where(gives, jnp.maximum(compliance, RIGID * path.response), compliance)
    system = barrier_system.assembled(
        problem, model.hessian, model.point.jacobian, included, compliance, path.scales
    )
    shift = jnp.where(state.is_last, 0, state.shift + PROXIMAL_ULPS * problem.eps)
    how = barrier_system.factorisation_of(problem)
    matrix = solver.regularised(how, system.matrix.shifted(shift, 0), state.regularisation)
    factors, excess = how.factorise(matrix)
    return replace(system, factors=factors), matrix, excess > 0


def _newton(
    problem: Problem, path: _Path, state: _State, system: BarrierSystem, matrix: Kkt
) -> tuple[_Iterate, Array]:
    """Where the full step leads, and whether the factors are accurate. The last ones are also
    tried on a probe, since this step's right side may be zero."""
    iterate, model, holds = state.iterate, state.model, _holds_set(path, state)
    how = barrier_system.factorisation_of(problem)
    multipliers = jnp.where(system.included, iterate.multipliers, 0)
    aimed_gaps = jnp.where(path.is_pair & ~holds, state.target / iterate.multipliers, 0)
    values = model.constraints(iterate.offset) - path.allowance + aimed_gaps
    right = -jnp.append(model.lagrangian_gradient(iterate.offset, multipliers), values)

    def solve(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        found = system.solve(
            lambda reduced: solver.for_step(how, matrix, system.factors, reduced),
            run_if(k > 0, lambda _: system.probe(), right),
        )
        return jnp.where(k > 0, last[0], found.solution), last[1] & found.is_accurate

    count = 1 + state.is_last.astype(jnp.int32)
    solution, is_accurate = repeat(count, solve, (right, jnp.bool_(True)))
    step, change = jnp.split(solution, [problem.n])
    gaps = aimed_gaps - system.compliance * change
    gaps = jnp.where(holds, path.allowance - model.constraints(iterate.offset + step), gaps)
    return _Iterate(iterate.offset + step, multipliers + change, gaps), is_accurate


def _growths(path: _Path, here: _Iterate, there: _Iterate) -> tuple[Array, Array]:
    """The factors by which each s and each λ change."""
    of_gaps, of_multipliers = there.gaps / here.gaps, there.multipliers / here.multipliers
    return jnp.where(path.is_pair, of_gaps, 1), jnp.where(path.is_pair, of_multipliers, 1)


def _judged(path: _Path, state: _State, there: _Iterate) -> tuple[Array, Array]:
    """Whether the set that this step held is the active set, and which constraints are ties."""
    of_gaps, of_multipliers = _growths(path, state.iterate, there)
    left = jnp.where(state.active, of_multipliers, of_gaps)
    return jnp.all(left >= -TIE), left <= TIE


def _moved(problem: Problem, path: _Path, state: _State, there: _Iterate) -> _State:
    here, smooths = state.iterate, path.mu > 0
    of_gaps, of_multipliers = _growths(path, here, there)
    give = path.response * here.multipliers
    is_rigid = (here.gaps < RIGID * give) & (jnp.abs(of_gaps) < SETTLED)
    is_idle = (RIGID * here.gaps > give) & (jnp.abs(of_multipliers) < problem.eps**IDLE_EXPONENT)
    stays = smooths & (is_rigid | is_idle)
    there = _Iterate(
        there.offset,
        jnp.where(stays, here.multipliers, there.multipliers),
        jnp.where(stays, here.gaps, there.gaps),
    )
    is_settled = max_abs(jnp.where(stays, 0, of_gaps - 1)) <= SETTLED
    is_near = jnp.min(jnp.minimum(of_gaps, of_multipliers)) > -1
    return replace(
        state,
        iterate=_centred(path, there, state.target),
        target=jnp.where(is_near & ~smooths, DECREASE * state.target, state.target),
        is_last=jnp.where(smooths, is_settled & (state.shift == 0), is_near),
        active=of_gaps < of_multipliers,  # whichever falls faster is heading for zero
        shift=jnp.where(state.shift > LEAST_SHIFT, state.shift / SHIFT_FACTOR, 0),
    )


def _was_predicted(problem: Problem, before: _State, after: _State) -> Array:
    """Whether the last model foretold ∇L and c at the new one's point. Errors and the step compare
    in the unknowns of the scaled matrix, whose rows sum to 1."""
    old, new, multipliers = before.model, after.model, after.iterate.multipliers
    scale, moved = after.system.matrix.scale, new.point.x - old.point.x
    of_gradient = old.lagrangian_gradient(moved, multipliers)
    of_gradient -= new.lagrangian_gradient(jnp.zeros_like(moved), multipliers)
    errors = jnp.append(of_gradient, old.constraints(moved) - new.point.constraints)[: scale.size]
    step = jnp.append(moved, multipliers - before.iterate.multipliers)[: scale.size]
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    rounding = problem.eps**0.5 * max_abs(new.point.x * inverse[: problem.n])
    allowed = TRUSTED_ERROR * max_abs(step * inverse) + rounding
    return max_abs(jnp.where(scale > 0, scale * errors, 0)) <= allowed


def _relinearised(oracle: Oracle, before: _State, state: _State) -> _State:
    """At the new iterate, or nearer to the one before if the model does not reach that far."""

    def attempt(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        halvings, x = carry[1], state.model.point.x
        share = 0.5 ** halvings.astype(x.dtype)
        ends = before.iterate, state.iterate
        iterate = jax.tree.map(lambda old, new: (1 - share) * old + share * new, *ends)
        model = local_model.at(oracle, oracle.problem.clip(x + iterate.offset), iterate.multipliers)
        iterate = replace(iterate, offset=x - model.point.x + iterate.offset)
        moved = replace(state, iterate=iterate, model=model, is_last=state.is_last & (share == 1))
        is_near = state.is_last | _was_predicted(oracle.problem, before, moved)
        return moved, halvings + 1, model.is_finite & is_near

    first = state, jnp.int32(0), jnp.bool_(False)
    return loop(lambda carry: ~carry[2] & (carry[1] < MOST_HALVINGS), attempt, first)[0]


def _pass(oracle: Oracle, path: _Path, state: _State, may_smooth: bool) -> _State:
    problem, holds = oracle.problem, _holds_set(path, state)
    system, matrix, curves_down = _factorised(problem, path, state)
    there, is_accurate = _newton(problem, path, state, system, matrix)
    shifts = curves_down & ~state.is_last
    rises = ~is_accurate & ~shifts & solver.can_rise(state.regularisation)
    moves = is_accurate & ~shifts & ~state.is_last
    is_usable, is_tested = is_accurate & state.is_last, holds & ~jnp.any(state.tied)
    is_right, ties = _judged(path, state, there)
    passes = is_usable & is_tested & is_right
    adds_ties = passes & jnp.any(ties)

    larger_shift = jnp.maximum(SHIFT_FACTOR * state.shift, LEAST_SHIFT)
    stayed = replace(
        state,
        iterate=choose(passes, there, state.iterate),
        is_last=(state.is_last & rises) | adds_ties,
        tied=jnp.where(passes, ties, state.tied),
        shift=jnp.where(shifts, larger_shift, state.shift),
    )
    after = replace(choose(moves, _moved(problem, path, state, there), stayed), system=system)
    if may_smooth:
        relinearises = moves & (path.mu > 0)
        after = run_if(relinearises, lambda s: _relinearised(oracle, state, s), after)
    least = solver.least_regularisation(problem.eps, path.mu)
    return replace(
        after,
        regularisation=jnp.where(rises, solver.raised(state.regularisation), least),
        passes=state.passes + 1,
        found=(is_usable & ~is_tested) | (passes & ~adds_ties),
    )


def follow(
    oracle: Oracle, report: Report, wanted: Array, converged: Array, mu: Array | None
) -> tuple[Anchor, BarrierSystem]:
    """The point with this mu, and the factorised equations there."""
    dtype, may_smooth = report.x.dtype, mu is not None
    with in_float64():
        given = oracle.problem, report, jnp.zeros((), dtype) if mu is None else mu
        problem, report, mu = cast(given, widest(dtype))
        oracle = replace(oracle, problem=problem)
        model = local_model.at(oracle, report.x, report.multipliers)
        path, first = _start(problem, model, report, mu)
        wanted &= local_model.is_sound(problem, model, report) & (path.mu >= 0)

        def goes_on(state: _State) -> Array:
            return wanted & ~state.found & (state.passes < MOST_PASSES) & state.model.is_finite

        def one_pass(state: _State) -> _State:
            state = _pass(oracle, path, state, may_smooth)
            if not problem.real_time:
                return state
            is_lost = (state.passes >= REAL_TIME_PASSES) | ~state.model.is_finite
            is_lost &= ~state.found & ~state.is_direct
            return choose(is_lost, replace(direct, passes=state.passes), state)

        direct = replace(first, is_last=jnp.bool_(True), is_direct=jnp.bool_(True))
        if problem.real_time:
            first = choose(converged | (path.mu > 0), first, direct)
        end = loop(goes_on, one_pass, first)
        gaps = jnp.where(path.is_pair & ((path.mu > 0) | end.is_direct), end.iterate.gaps, 0)
        at = end.model.point.x, end.iterate.multipliers, gaps
        return cast(Anchor(*at, end.system.included, end.found), dtype), end.system
