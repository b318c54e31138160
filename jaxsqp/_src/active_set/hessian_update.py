"""Adapting the Hessian model to how each step turned out."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import gauss_newton
from jaxsqp._src.active_set.state import Model, Step
from jaxsqp._src.algebra import bfgs
from jaxsqp._src.driver import curvature, scaling
from jaxsqp._src.driver.contract import Trial
from jaxsqp._src.driver.state import NEWTON, Local, State
from jaxsqp._src.model.problem import Problem

# After a step cut below this share, the next Hessian is damped to propose one like it. A fit's
# model is damped from twice that on.
SHORT_STEP = 0.25
# Damping fades by this factor per good step, and ends at its square times the curvature.
DAMPING_DECAY = 0.1
# A step is long if it changes some variable by this share of its size.
LONG_STEP = 0.3
# Where the functions are cheap, this many columns of differences cost as much as an iteration.
COLUMNS_PER_ITERATION = 4
# A differenced Hessian's factorisation costs about as much as this many iterations.
FACTORISATION_COST = 2
# BFGS unlearns curvature slowly, so a model this much older than n iterations is rebuilt too.
BFGS_LIFETIME = 30
# Damping that all but stops x however steeply f falls. Where f is level, 1 is enough.
RUNAWAY_DAMPING = 1e6


def _is_paid_for(problem: Problem, step: Step, age: Array) -> Array:
    """Whether this many iterations cost as much as a differenced Hessian. BFGS waits for that, so
    easy solves never pay."""
    # Beside its Jacobian, an iteration passes over J once for each member of the working set.
    columns = 1 + step.direction.working.count // problem.jacobian_cost
    price = problem.n // (columns if problem.costly else COLUMNS_PER_ITERATION)
    return age >= FACTORISATION_COST + price


def _damping(state: State, step: Step, cut: Array, short: float) -> Array:
    damping, direction = state.own.model.damping, step.direction
    stiffness = (direction.coordinates @ direction.coordinates) / (
        direction.metric @ direction.step**2
    )
    raised = damping + stiffness * (short / cut - 1)
    faded = jnp.where(damping > DAMPING_DECAY**2 * stiffness, DAMPING_DECAY * damping, 0)
    was_rebuilt = curvature.rebuilds(state) | bool(step.fit)
    return jnp.where(was_rebuilt, jnp.where(cut < short, raised, faded), 0)


def _holding(problem: Problem, state: State, trial: Trial, moves_far: Array) -> Array:
    """Where x has run away or f has levelled off, damping that holds x still, so that the
    constraints can be met and the point judged. Only a long step of a variable that is far out
    shows a level f: a small one may have a long way to go at the same slope."""
    gain = jnp.abs(trial.values.fun - state.point.fun)
    level = jnp.any(moves_far & scaling.far_out(state)) & (gain < scaling.negligible_change(state))
    damping = jnp.where(
        scaling.has_run_away(problem, state), RUNAWAY_DAMPING, level.astype(gain.dtype)
    )
    return jnp.where(state.restoring, 0, damping)


def _deserves_rebuild(
    problem: Problem, state: State, step: Step, trial: Trial, age: Array, is_long: Array
) -> Array:
    """Whether BFGS should restart from a differenced Hessian, as it does when the active set first
    stays the same over a short, full step."""
    same = jnp.all(step.direction.members == state.own.working)
    settled = (trial.length == 1) & ~is_long & same & (age > state.iterations)
    # Steps that are cut show that the model is wrong. The gaps between such rebuilds double.
    gap = jnp.maximum(state.iterations // 2, FACTORISATION_COST)
    misleading = (trial.own.cut <= SHORT_STEP) & (age >= gap)
    is_due = settled | misleading | (age > BFGS_LIFETIME + problem.n)
    # Such a solve is not an easy one, so with cheap functions it need not wait.
    return (is_due & _is_paid_for(problem, step, age)) | (misleading & (not problem.costly))


def after_search(
    problem: Problem, state: State, local: Local, step: Step, trial: Trial, exact: bool
) -> Model:
    """The model once `trial` is accepted, before the derivatives there are known."""
    model, direction = state.own.model, step.direction
    cut, fresh = trial.own.cut, state.phase == NEWTON
    moves_far = jnp.abs(trial.x - state.point.x) > LONG_STEP * local.size
    coordinates = trial.length * direction.coordinates
    coordinates += direction.correction(problem.padded(trial.own.shift)) + trial.own.sidestep
    age, short, memory = jnp.where(fresh, 0, model.age), SHORT_STEP, None
    if step.fit:
        memory = gauss_newton.remembered(state, step, trial, coordinates, jnp.any(moves_far))
        stale = fresh & memory.slow & (cut == 1)
        memory = replace(memory, slow=memory.slow & ~fresh)
        cut, short = jnp.where(curvature.rebuilds(state), cut, trial.length), 2 * SHORT_STEP
    else:
        age += 1
        stale = exact or _deserves_rebuild(problem, state, step, trial, age, jnp.any(moves_far))
    holding = _holding(problem, state, trial, moves_far)
    return Model(
        basis=direction.working.basis,
        exists=jnp.bool_(True),
        proven=model.proven | fresh,
        stale=stale | (holding > 0),
        age=age,
        damping=jnp.maximum(_damping(state, step, cut, short), holding),
        last_step=coordinates,
        fit=memory,
    )


def after_move(model: Model, change: Array, exact: bool) -> Model:
    """Given how much ∇L changed over the step."""
    if model.fit:  # after two misjudged steps in a row, the whole Hessian takes over
        age = jnp.where(gauss_newton.misjudged(model, change), model.age + 1, 0)
        return replace(model, age=age, stale=model.stale | (age >= 2))
    if exact:
        return model
    pair = model.basis, model.last_step, change
    return replace(model, basis=bfgs.update(*pair), stale=model.stale | bfgs.is_swamped(*pair))
