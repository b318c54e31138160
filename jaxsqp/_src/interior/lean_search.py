"""The lean iteration's search: halve the step until the violation θ or the barrier objective φ
falls. Each trial has its first derivatives taken, since nearly all are accepted.

In real time a step need not lower either, so that every tick takes about as long.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import all_finite
from jaxsqp._src.control import loop, record
from jaxsqp._src.driver.contract import Linearise, Request
from jaxsqp._src.interior import certificate, lean_step
from jaxsqp._src.interior.lean_step import NEARLY_ALL, Direction, Iterate, Residuals, Units
from jaxsqp._src.interior.line_search import LONGEST_STEP, THETA_RANGE
from jaxsqp._src.model.problem import Point, Problem

# A step that needs more halvings than this is for the safeguarded iteration.
MOST_HALVINGS = 16


@record
class Trial:
    point: Point
    iterate: Iterate
    length: Array
    accepted: Array


def _violation(known: Units, residuals: Array, rounding: Array) -> Array:
    return jnp.sum(jnp.maximum(jnp.abs(residuals) - rounding, 0) / known.of_constraints)


def search(
    problem: Problem,
    linearise: Linearise,
    point: Point,
    known: Units,
    at: Iterate,
    residuals: Residuals,
    direction: Direction,
    is_start: Array,
    request: Request | None,
) -> Trial:
    """At the start the step is zero, and all that is asked is that the point be finite. A request
    takes the place of the trials."""
    step, rounding, mu = direction.step, residuals.rounding, direction.mu
    share = 1 - jnp.clip(mu / known.of_f, jnp.finfo(mu.dtype).eps ** (3 / 4), 1 - NEARLY_ALL)
    longest, dual = lean_step.lengths(known, at, step, share)
    stride = jnp.where(known.of_x > 0, step.x / jnp.maximum(known.of_x, jnp.abs(at.x)), 0)
    longest = jnp.minimum(longest, LONGEST_STEP / jnp.sqrt(jnp.mean(stride**2)))
    theta = _violation(known, residuals.constraints, rounding)
    noise = certificate.rounding_of_f(problem, point, jnp.abs(at.multipliers) @ rounding)

    def attempt(last: Trial) -> Trial:
        length = last.length / 2
        x = problem.clip(at.x + length * step.x)
        there = linearise(x if request is None else jnp.where(request.first, request.x, x))
        constraints = lean_step.constraints_at(problem, there, x)
        slacks = at.slacks + length * step.slacks
        unmet = lean_step.constraint_residuals(problem, known, constraints, slacks, rounding)
        # A slack that is less than its inequality's room would be a violation of nothing.
        room = jnp.where(known.is_pair, jnp.maximum(-unmet, 0), 0)
        new_theta = _violation(known, unmet + room, rounding)
        rise = there.fun - point.fun - mu * jnp.sum(jnp.log((slacks + room) / at.slacks))
        descends = (new_theta < theta) | (rise <= noise) | problem.real_time
        bounded = new_theta <= THETA_RANGE * jnp.maximum(theta, 1)
        accepted = all_finite(there.fun, there.gradient, constraints) & (
            is_start | descends & bounded
        )
        accepted |= request is not None and request.first
        multipliers = at.multipliers + jnp.where(known.is_pair, dual, length) * step.multipliers
        return Trial(there, Iterate(x, slacks + room, multipliers), length, accepted)

    def goes_on(trial: Trial) -> Array:
        may_try = trial.length > jnp.where(is_start, 1, 0.5**MOST_HALVINGS) * longest
        if request is not None:
            may_try = jnp.where(request.is_made, request.first, may_try)
        return ~trial.accepted & may_try

    end = loop(goes_on, attempt, Trial(point, at, 2 * longest, jnp.bool_(False)))
    return replace(end, length=jnp.where(is_start, 0, end.length))
