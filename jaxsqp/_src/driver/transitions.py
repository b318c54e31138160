"""The table of transitions, and the decisions that find which of its rows applies.

Each decision takes plain facts, so that it can be read and tested without a problem to solve.
"""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import pick
from jaxsqp._src.control import record
from jaxsqp._src.status import Status


class Event(enum.IntEnum):
    """What a pass has found."""

    STEP = 0  # nothing: there is a step to try
    REPEAT = 1  # the method wants another pass at this point
    SOLVED = 2  # the point passes the stopping test
    DIVERGED = 3  # x or f has run away among feasible points
    JAMMED = 4  # the method makes no progress towards feasibility
    RESTORED = 5  # restoration has done its work
    CONFLICT = 6  # the violation is at a minimum above zero
    EXHAUSTED = 7  # no remedy is left
    NO_START = 8  # nothing is finite around the start
    SPENT = 9  # max_iter is reached
    DOUBTED = 10  # a status needs an attempt, or another, from a nearby start
    UNHEALTHY = 11  # the lean iteration fails


class Action(enum.IntEnum):
    """What the loop goes on to do. From RESTORE on, the method starts afresh."""

    STOP = 0
    SEARCH = 1
    REPEAT = 2
    RESTORE = 3
    OPTIMISE = 4
    CHECK = 5


TRANSITIONS = {
    Event.STEP: (Status.RUNNING, Action.SEARCH),
    Event.REPEAT: (Status.RUNNING, Action.REPEAT),
    Event.SOLVED: (Status.CONVERGED, Action.STOP),
    Event.DIVERGED: (Status.UNBOUNDED, Action.STOP),
    Event.JAMMED: (Status.RUNNING, Action.RESTORE),
    Event.RESTORED: (Status.RUNNING, Action.OPTIMISE),
    Event.CONFLICT: (Status.INFEASIBLE, Action.STOP),
    Event.EXHAUSTED: (Status.STALLED, Action.STOP),
    Event.NO_START: (Status.NON_FINITE, Action.STOP),
    Event.SPENT: (Status.MAX_ITER, Action.STOP),
    Event.DOUBTED: (Status.RUNNING, Action.CHECK),
    Event.UNHEALTHY: (Status.RUNNING, Action.OPTIMISE),
}
_STATUSES, _ACTIONS = np.array([TRANSITIONS[event] for event in Event], np.int32).T


def status_after(event: Array) -> Array:
    return pick(jnp.asarray(_STATUSES), event)


def action_after(event: Array) -> Array:
    return pick(jnp.asarray(_ACTIONS), event)


def is_event(event: Array, wanted: Event) -> Array:
    return event == int(wanted)


def first_of(*cases: tuple[Array, Event | Array], otherwise: Event | Array) -> Array:
    """The event of the first case whose condition holds."""
    event = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        event = jnp.where(condition, jnp.asarray(value, jnp.int32), event)
    return event


@record
class Facts:
    """About the current point, and the passes that have been spent on it."""

    stationary: Array  # for the current objective, which is f or the violation
    runs_away: Array  # x or f is past all bounds, at a feasible point
    is_far_out: Array  # the start is lost in the rounding of x, at a feasible point
    out_of_remedies: Array
    out_of_retries: Array  # at this one point, which not even a change of mode excuses
    repeats: Array


def _unfinished(facts: Facts, gives_up: Array, way_out: tuple[Array, Event]) -> Array:
    """In either mode. A solve that gives up far out has diverged as far as rounding lets it."""
    gives_up = (gives_up & ~way_out[0]) | facts.out_of_retries
    return first_of(
        (facts.runs_away | (gives_up & facts.is_far_out), Event.DIVERGED),
        (gives_up, Event.EXHAUSTED),
        way_out,
        (facts.repeats, Event.REPEAT),
        otherwise=Event.STEP,
    )


def while_optimising(facts: Facts, jammed: Array) -> Array:
    unfinished = _unfinished(facts, facts.out_of_remedies, (jammed, Event.JAMMED))
    return first_of((facts.stationary, Event.SOLVED), otherwise=unfinished)


def while_restoring(facts: Facts, restored: Array, violated: Array) -> Array:
    """`violated` is by more than rounding, here and at every point so far."""
    gives_up = facts.stationary | facts.out_of_remedies
    event = _unfinished(facts, gives_up, (restored, Event.RESTORED))
    conflicts = is_event(event, Event.EXHAUSTED) & facts.stationary & ~restored & violated
    return first_of((conflicts, Event.CONFLICT), otherwise=event)


def while_lean(certified: Array, healthy: Array, iterations: Array, max_iter: Array) -> Array:
    """A start that the lean iteration cannot use gets its status from the safeguarded one."""
    is_spent = (iterations >= max_iter) & (healthy | (iterations > 0))
    cases = (certified, Event.SOLVED), (is_spent, Event.SPENT), (~healthy, Event.UNHEALTHY)
    return first_of(*cases, otherwise=Event.STEP)


def in_real_time(event: Array, doubted: Array) -> Array:
    """There is no restoration, no check and no safeguarded iteration to turn to."""
    is_stuck = is_event(event, Event.JAMMED) | is_event(event, Event.UNHEALTHY)
    is_unsure = is_event(event, Event.SOLVED) & doubted
    return first_of((is_stuck, Event.EXHAUSTED), (is_unsure, Event.STEP), otherwise=event)


def needs_check(event: Array, doubted: Array, has_constraints: bool) -> Array:
    """Whether first derivatives cannot vouch for the status that this event would give."""
    is_doubtful = is_event(event, Event.SOLVED) & doubted
    is_cornered = is_event(event, Event.EXHAUSTED) & has_constraints
    return is_doubtful | is_cornered | is_event(event, Event.CONFLICT)


def if_proven(event: Array, has_conflict: Array) -> Array:
    """A minimum of the violation says nothing of a returned point that violates far less."""
    is_unproven = is_event(event, Event.CONFLICT) & ~has_conflict
    return first_of((is_unproven, Event.EXHAUSTED), otherwise=event)


def within_budget(event: Array, is_spent: Array) -> Array:
    """max_iter ends only a solve that would have gone on."""
    goes_on = status_after(event) == int(Status.RUNNING)
    return first_of((goes_on & is_spent, Event.SPENT), otherwise=event)
