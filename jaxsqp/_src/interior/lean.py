"""The lean iteration: Newton's method and nothing else, for as long as it is healthy.

    until the point is certified, or the iteration is unhealthy:
        until its own errors are small:
            search, take second derivatives, factorise, and keep the incumbent
        measure the scales at this point, and put it to the stopping test

It never gives a status but CONVERGED or MAX_ITER. All else is for the safeguarded iteration, which
then begins at x0. In real time there is none, and it goes on for as long as it has a step.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import choose, loop
from jaxsqp._src.driver import incumbent, scaling, transitions
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.check import DEGENERACY_SLACK, RESIDUAL_EXPONENT
from jaxsqp._src.driver.contract import Evaluations, Request
from jaxsqp._src.driver.state import Local, Mode, State
from jaxsqp._src.driver.transitions import Event, first_of, is_event
from jaxsqp._src.interior import certificate, lean_pass, lean_step
from jaxsqp._src.interior.certificate import Candidate
from jaxsqp._src.interior.lean_pass import MOST_REJECTIONS, Lean
from jaxsqp._src.model.problem import Problem


def _candidate(problem: Problem, local: Local, lean: Lean) -> Candidate:
    at, step, point = lean.iterate, lean.direction.step, local.point
    gaps, strength = jnp.where(lean.units.is_pair, at.slacks, 0), jnp.abs(at.multipliers)
    gain = strength @ (gaps + jnp.abs(lean.residuals.constraints))
    gain += jnp.abs(point.gradient @ step.x)
    gain -= certificate.rounding_of_f(problem, point, strength @ local.margin)
    multipliers = jnp.where(local.noise > 0, 0, lean_pass.all_multipliers(problem, point, lean))
    return Candidate(multipliers, gaps, step.x, step.slacks, gain)


def _is_settled(local: Local, lean: Lean, peak: Array) -> Array:
    """Whether Newton's method is converging in the multipliers too. Where none exist, it doubles
    them at each step."""
    now, step = (own.multipliers * local.scale for own in (lean.iterate, lean.direction.step))
    growth = jnp.max(jnp.abs(now + step) - jnp.abs(now))
    return growth <= certificate.SENSITIVE * jnp.maximum(max_abs(now), peak)


def _is_doubted(problem: Problem, local: Local, lean: Lean, active: Array, peak: Array) -> Array:
    """Whether it may be a saddle, or a point where two constraints touch. Those hold to a relative
    residual ρ even where they meet at an angle of √ρ, and their multipliers are then ∇f / √ρ."""
    residual = ratio(jnp.abs(lean.residuals.constraints), local.scale)
    angle = jnp.sqrt(jnp.minimum(residual, problem.limits.tol) + problem.eps**RESIDUAL_EXPONENT)
    pull = jnp.where(active, lean.iterate.multipliers * local.scale * angle, 0)[: problem.general]
    of_f = jnp.abs(local.point.gradient) @ local.size + problem.limits.tol * peak
    return (lean.direction.shift > 0) | (DEGENERACY_SLACK * max_abs(pull) > of_f)


def reviewed(problem: Problem, state: State) -> State:
    """The verdict rests on measurements at this point, and not on any that the path has left."""
    lean, point = state.lean, state.point
    scales, response = scaling.at_point(problem, state.scales, point, state.hessian[0])
    local = localising.measured(problem, point, scales)
    candidate = _candidate(problem, local, lean)
    verdict = certificate.certify(
        problem, replace(state, scales=scales), local, candidate, response
    )
    has_levelled = verdict.optimality > lean.optimality / 2
    passes = lean.is_near & (verdict.passes | (verdict.at_noise_floor & has_levelled))
    is_inside = jnp.all((point.constraints + lean.residuals.rounding / 2 <= 0) | ~problem.is_g)
    doubted = passes & _is_doubted(problem, local, lean, verdict.active, scales.peak)
    certified = passes & ~doubted & is_inside & _is_settled(local, lean, scales.peak)
    rejections = lean.rejections + lean.is_near.astype(jnp.int32)
    healthy = lean.is_healthy & ((~doubted & (rejections < MOST_REJECTIONS)) | problem.real_time)
    event = transitions.while_lean(certified, healthy, state.iterations, problem.limits.max_iter)
    if problem.real_time:
        has_start = state.best.shortfall < jnp.inf
        event = first_of(
            (has_start, transitions.in_real_time(event, doubted)), otherwise=Event.NO_START
        )

    answer = replace(
        lean_pass.report(problem, point, lean, local.scale),
        violations=local.violations,
        optimality=verdict.optimality,
        multipliers=candidate.multipliers,
        active=verdict.active,
        at_noise_floor=~verdict.passes,
    )
    state = replace(state, best=choose(certified, answer, state.best))
    state = choose(certified, incumbent.with_iterate(state, answer, certified, certified), state)
    gives_up = is_event(event, Event.UNHEALTHY)
    known = lean_step.with_rows_at(problem, point, lean.units)
    rejected = replace(lean, units=known, rejections=rejections, optimality=verdict.optimality)
    return replace(
        state,
        mode=jnp.where(gives_up, int(Mode.OPTIMISE), state.mode),
        status=transitions.status_after(event),
        lean=replace(choose(lean.is_near, rejected, lean), is_near=jnp.bool_(False)),
    )


def passes(
    problem: Problem,
    run: Evaluations,
    state: State,
    allowed: Callable[[State], Array | bool],
    request: Request | None,
) -> State:
    def goes_on(carry: tuple[State, Array]) -> Array:
        (state, is_first), lean = carry, carry[0].lean
        has_budget = (state.iterations < problem.limits.max_iter) | (lean.passes == 0)
        steps_on = state.is_lean & lean.is_healthy & ~lean.is_near & has_budget & allowed(state)
        return steps_on if request is None else steps_on | (request.is_made & is_first)

    def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
        return lean_pass.one_pass(problem, run, carry[0], request), jnp.bool_(False)

    return loop(goes_on, one_pass, (state, jnp.bool_(True)))[0]
