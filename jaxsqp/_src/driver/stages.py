"""What happens between evaluations. Each stage is a function of a method, a problem and arrays."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite
from jaxsqp._src.control import choose, record, run_if
from jaxsqp._src.driver import check, curvature, progress, restoration, scaling, start, termination
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver.contract import Method, Trial
from jaxsqp._src.driver.state import (
    CURVATURE,
    MOVE,
    NEWTON,
    PROBE,
    START,
    STEP,
    Local,
    Mode,
    State,
    Target,
    in_pattern,
)
from jaxsqp._src.driver.transitions import Action
from jaxsqp._src.model.problem import Point, Problem, Values
from jaxsqp._src.sparse.matrix import entries_of


@record
class Pass:
    """What a pass has worked out at the current point."""

    local: Local
    step: Any  # the method's
    action: Array


def _ready(method: Method, problem: Problem, state: State) -> Array:
    """The phase that follows first derivatives."""
    if state.hessian is None:
        return jnp.int32(STEP)
    wanted = method.wants_hessian(problem, state) | progress.is_troubled(state)
    wanted = jnp.where(state.restoring, state.restoration.second_order, wanted)
    return jnp.where(wanted, jnp.int32(CURVATURE), STEP)


def request(method: Method, problem: Problem, state: State) -> Array:
    """Where first derivatives are wanted."""
    x = jnp.where(state.phase == START, start.attempt(problem, state), state.target.x)
    return jnp.where(state.phase == PROBE, scaling.probe(problem, state), x)


def _move(method: Method, problem: Problem, state: State, there: Point, change: Array) -> State:
    counts, checking = state.target.length > 0, state.checking
    retries = jnp.where(counts, 0, state.progress.retries)
    return replace(
        state,
        own=method.update(problem, state, there, change),
        iterations=state.iterations + (counts & ~checking).astype(jnp.int32),
        check=replace(state.check, steps=state.check.steps + counts.astype(jnp.int32)),
        progress=replace(state.progress, retries=retries, longest=jnp.ones_like(there.fun)),
    )


def _refuse(problem: Problem, state: State) -> State:
    """Stay, and search again short of a point whose derivatives are not finite."""
    before, target = state.progress, state.target
    longest = target.length * progress.retreat(problem, state, target.constraints, target.length)
    longest = jnp.where(target.length > 0, longest, before.longest)
    return replace(state, progress=replace(before, stalls=before.stalls + 1, longest=longest))


def receive(method: Method, problem: Problem, state: State, there: Point) -> State:
    """Take in the first derivatives at `request`."""
    phase, here, target = state.phase, state.point, state.target
    there, (f_weight, weights) = in_pattern(there, here), restoration.lagrangian(problem, state)
    turned = replace(here, jacobian=there.jacobian - here.jacobian)
    change = jnp.where(f_weight > 0, there.gradient - here.gradient, 0)  # of ∇L
    change += turned.combine(jnp.where(problem.is_bound, 0, weights))
    finite = all_finite(there.fun, there.constraints, there.gradient, entries_of(there.jacobian))
    moves, probes = (phase == MOVE) & finite, phase == PROBE

    def measure(state: State) -> State:
        return replace(state, scales=scaling.measured(problem, state, there, change))

    def probe(carry: tuple[State, Array]) -> tuple[State, Array]:
        scales, again = scaling.cut(problem, carry[0], change)
        return replace(carry[0], scales=scales), again

    def resize(state: State) -> State:
        return replace(state, scales=scaling.resized(problem, state.scales, state.point))

    state = run_if(phase == START, lambda s: start.arrive(problem, s, there, finite), state)
    state = run_if(moves, lambda s: _move(method, problem, s, there, change), state)
    state = choose((phase == MOVE) & ~finite, _refuse(problem, state), state)
    state = run_if(moves | probes, measure, state)
    state, again = run_if(probes, probe, (state, jnp.bool_(False)))

    # The values that the search accepted stand, though this evaluation may round differently.
    accepted = replace(there, fun=target.fun, constraints=target.constraints)
    starts = (phase == START) & (state.phase != START)
    resizes = starts | again | (moves & scaling.has_grown(state, there.x))
    point = choose(moves | starts, choose(moves, accepted, there), here)
    state = run_if(resizes, resize, replace(state, point=point))

    looks_round = again | (moves & progress.is_troubled(state))
    onward = jnp.where(looks_round, PROBE, _ready(method, problem, state))
    onward = jnp.where((phase == MOVE) | probes, onward, state.phase)
    return replace(state, phase=onward, count=jnp.where(onward == phase, state.count + 1, 0))


def curvature_request(method: Method, problem: Problem, state: State) -> tuple[Array, ...]:
    """Where second derivatives are wanted, and of what Lagrangian."""
    at = state.point.x, *restoration.lagrangian(problem, state)
    return at if method.exact else (*at, curvature.ends(problem, state), state.count)


def receive_curvature(method: Method, problem: Problem, state: State, answer: Any) -> State:
    """Take in the Hessian, or some of the gradients that it is differenced from."""
    if method.exact:
        return replace(state, hessian=in_pattern(answer, state.hessian), phase=jnp.int32(NEWTON))
    return curvature.with_gradients(state, answer)


def plan(method: Method, problem: Problem, state: State) -> tuple[State, Pass, Trial]:
    """Find a direction, judge the current point by it, and begin a search if one is called for."""
    local = localising.build(problem, state)
    state = replace(state, feasible=state.feasible | problem.satisfies_g(local.point.constraints))
    step, found = method.step(problem, state, local)
    state, action = termination.decide(method, problem, state, local, found)
    trial, point = method.first_trial(problem, state, local, step), state.point
    values = Values(point.fun, point.constraints)
    trial = replace(trial, finished=trial.finished | (action != int(Action.SEARCH)), values=values)
    return state, Pass(local, step, action), trial


def judge(
    method: Method, problem: Problem, state: State, done: Pass, trial: Trial, values: Values
) -> Trial:
    constraints = localising.without_identities(problem, values.constraints, done.local.noise)
    seen = replace(values, constraints=constraints)
    trial = method.judge(problem, state, done.local, done.step, trial, seen)
    return replace(trial, values=Values(values.fun, values.constraints))


def _restart(method: Method, problem: Problem, state: State, done: Pass) -> State:
    """Begin or end restoration, or begin an attempt of a check."""
    checks, restores = (done.action == int(action) for action in (Action.CHECK, Action.RESTORE))
    attempts = state.check.attempts + checks.astype(jnp.int32)
    phase = jnp.where(checks, START, jnp.where(restores, jnp.int32(STEP), PROBE))
    retries = jnp.where(checks, 0, state.progress.retries)
    state = replace(
        state,
        mode=jnp.where(restores, jnp.int32(Mode.RESTORE), int(Mode.OPTIMISE)),
        phase=phase,
        target=replace(state.target, x=check.next_start(problem, state)),
        multipliers=jnp.zeros_like(state.multipliers),
        feasible=state.feasible & ~checks,
        restoration=restoration.begin(problem, state, done.local),
        progress=replace(progress.fresh(state.point.fun), retries=retries),
        check=replace(
            state.check, attempts=attempts, steps=jnp.where(checks, 0, state.check.steps)
        ),
    )
    return replace(state, own=method.restart(problem, state, done.local))


def conclude(method: Method, problem: Problem, state: State, done: Pass, trial: Trial) -> State:
    """Ask for the accepted point; failing that, get ready for another pass."""
    local, values, searched = done.local, trial.values, done.action == int(Action.SEARCH)
    found = method.conclude(problem, state, local, done.step, trial, searched)
    stepped = trial.accepted & (trial.length > 0)
    after = restoration.objective_at(problem, state, local, values.fun, values.constraints)
    after = jnp.where(stepped, after, local.objective)
    target = Target(trial.x, values.fun, values.constraints, trial.length)
    state = replace(
        state,
        passes=state.passes + 1,
        target=choose(trial.accepted, target, state.target),
        multipliers=found.multipliers,
        restoration=restoration.after_search(state, local.objective, after),
        progress=progress.after_pass(state.progress, found, stepped),
        own=found.own,
    )
    phase = jnp.where(found.failed, PROBE, _ready(method, problem, state))
    state = replace(state, phase=jnp.where(trial.accepted, MOVE, phase), count=jnp.int32(0))
    if problem.real_time:
        return state
    restarts = done.action >= int(Action.RESTORE)
    return run_if(restarts, lambda s: _restart(method, problem, s, done), state)
