"""Counting the passes that achieve nothing. Each level of that stall count calls a stronger remedy:
fresh second derivatives, the noise floor's tolerance or restoration, damping, and giving up."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.driver.contract import Conclusion, Method
from jaxsqp._src.driver.state import Progress, State
from jaxsqp._src.model.problem import Problem

# A step that gains nothing counts 1, and a failed search this much, which calls the first remedy.
FAILED_SEARCH = 3
# Six failed searches, by which time damping has shortened the step beyond use.
GIVE_UP_AT = 18
# A backstop on passes at one point, above what all the remedies together can use.
MAX_RETRIES = 40
# A quasi-Newton model may be far too stiff in a direction that it has not seen, and then its short
# step says nothing. The next steps take that direction, so this many points in a row must pass.
CONFIRMATIONS = 3
# Damping starts too light to matter, in a matrix with a unit diagonal.
LEAST_DAMPING = 1e-4
# Each failed search then shortens the next step by this factor.
DAMPING_GROWTH = 100.0
# Where a function is singular on a bound, as x·log x is, a step goes this share of the way there.
# Halving would take an iteration for each bit of a tiny solution.
SHORT_OF_BOUND = 0.9


def fresh(like: Array) -> Progress:
    none, one = jnp.int32(0), jnp.ones_like(like)
    return Progress(stalls=none, least_error=jnp.inf * one, retries=none, passed=none, longest=one)


def is_troubled(state: State) -> Array:
    return state.progress.stalls >= FAILED_SEARCH


def is_stuck(method: Method, state: State) -> Array:
    """Whether even second derivatives have achieved nothing. A quasi-Newton model gets them only
    once it is troubled."""
    return state.progress.stalls >= FAILED_SEARCH + (not method.exact)


def is_held_back(problem: Problem, state: State) -> Array:
    """Whether steps are being cut and gain nothing, where second derivatives would be too dear a
    way to confirm that rounding is the cause."""
    return problem.costly & (state.progress.stalls >= FAILED_SEARCH - 1) & (state.target.length < 1)


def is_confirmed(state: State) -> Array:
    return (state.progress.passed >= CONFIRMATIONS) | is_troubled(state)


def is_out_of_remedies(state: State) -> Array:
    return state.progress.stalls >= GIVE_UP_AT


def is_out_of_retries(state: State) -> Array:
    return state.progress.retries > MAX_RETRIES


def heavier(damping: Array) -> Array:
    return jnp.maximum(damping, LEAST_DAMPING) * DAMPING_GROWTH


def retreat(problem: Problem, state: State, constraints: Array, length: Array) -> Array:
    """The share of a step to try next, if something was not finite at its end."""
    arrives = jnp.any(problem.is_bound & (constraints == 0) & (state.point.constraints < 0))
    return jnp.where((length == 1) & arrives, SHORT_OF_BOUND, jnp.full_like(length, 1 / 2))


def credited(before: Progress, error: Array, stationary: Array) -> Progress:
    """A step too small to show in the objective is still progress if it halved the error."""
    improved = (before.retries == 0) & (error < before.least_error / 2)
    return replace(
        before,
        stalls=jnp.where(improved, 0, before.stalls),
        passed=jnp.where(stationary, before.passed + 1, 0),
        least_error=jnp.where(improved, error, before.least_error),
    )


def after_pass(before: Progress, found: Conclusion, stepped: Array) -> Progress:
    setback = jnp.where(found.failed, FAILED_SEARCH, stepped.astype(jnp.int32))
    return replace(
        before,
        stalls=jnp.where(found.gained, 0, before.stalls + setback),
        least_error=jnp.where(found.gained, jnp.inf, before.least_error),
        retries=before.retries + 1,
    )
