"""The decisions of a pass, on every combination of their facts."""

import dataclasses
import itertools
import re

import jax.numpy as jnp
import numpy as np
from helpers import ROOT

from jaxsqp import Status
from jaxsqp._src.driver import transitions
from jaxsqp._src.driver.transitions import TRANSITIONS, Action, Event, Facts

NAMES = [field.name for field in dataclasses.fields(Facts)]
*COLUMNS, WAY_OUT, VIOLATED = np.array(list(itertools.product([False, True], repeat=8))).T
ALL = Facts(*COLUMNS)
OPTIMISING = np.asarray(transitions.while_optimising(ALL, WAY_OUT))
RESTORING = np.asarray(transitions.while_restoring(ALL, WAY_OUT, VIOLATED))
NO, YES = np.False_, np.True_


def only(*true):
    return Facts(*(np.bool_(name in true) for name in NAMES))


def test_a_success_is_a_stationary_point_of_f():
    assert np.array_equal(OPTIMISING == Event.SOLVED, ALL.stationary)
    assert Event.SOLVED not in RESTORING


def test_a_conflict_is_a_stationary_point_of_a_real_violation():
    may_conflict = ALL.stationary & VIOLATED & ~WAY_OUT
    diverges = ALL.runs_away | ALL.is_far_out
    assert np.array_equal(RESTORING == Event.CONFLICT, may_conflict & ~diverges)
    assert Event.CONFLICT not in OPTIMISING
    assert transitions.while_restoring(only("stationary"), NO, NO) == Event.EXHAUSTED


def test_a_change_of_mode_comes_before_giving_up_but_cannot_go_on_for_ever():
    assert transitions.while_optimising(only("out_of_remedies"), NO) == Event.EXHAUSTED
    assert transitions.while_optimising(only("out_of_remedies"), YES) == Event.JAMMED
    assert transitions.while_restoring(only("out_of_remedies"), YES, NO) == Event.RESTORED
    for events in OPTIMISING, RESTORING:
        assert all(TRANSITIONS[e][1] == Action.STOP for e in events[ALL.out_of_retries])


def test_a_point_far_out_has_diverged_only_if_the_solve_gives_up_there():
    assert transitions.while_optimising(only("is_far_out"), NO) == Event.STEP
    assert transitions.while_optimising(only("is_far_out", "repeats"), NO) == Event.REPEAT
    assert transitions.while_optimising(only("is_far_out", "out_of_remedies"), NO) == Event.DIVERGED
    assert transitions.while_restoring(only("runs_away"), YES, NO) == Event.DIVERGED


def test_the_lean_iteration_gives_only_success_or_max_iter():
    assert transitions.while_lean(YES, NO, 5, 5) == Event.SOLVED
    assert transitions.while_lean(NO, YES, 4, 5) == Event.STEP
    assert transitions.while_lean(NO, NO, 4, 5) == Event.UNHEALTHY
    assert transitions.while_lean(NO, NO, 5, 5) == Event.SPENT
    assert transitions.while_lean(NO, YES, 0, 0) == Event.SPENT
    assert transitions.while_lean(NO, NO, 0, 0) == Event.UNHEALTHY, "the start may be NaN"


def test_which_statuses_are_checked():
    def checked(doubted, has_constraints):
        return {e for e in Event if transitions.needs_check(jnp.int32(e), doubted, has_constraints)}

    assert checked(NO, False) == {Event.CONFLICT}
    assert checked(YES, True) == {Event.CONFLICT, Event.SOLVED, Event.EXHAUSTED}


def test_max_iter_overrules_no_other_status():
    for event, (status, _) in TRANSITIONS.items():
        assert transitions.within_budget(jnp.int32(event), NO) == event
        spent = transitions.within_budget(jnp.int32(event), YES)
        assert spent == (Event.SPENT if status == Status.RUNNING else event)


def test_a_refuted_conflict_is_a_stall_and_no_other_event_needs_proof():
    for event in Event:
        assert transitions.if_proven(jnp.int32(event), YES) == event
        unproven = transitions.if_proven(jnp.int32(event), NO)
        assert unproven == (Event.EXHAUSTED if event == Event.CONFLICT else event)


def test_the_page_has_the_table():
    page = (ROOT / "docs" / "driver.md").read_text()
    rows = dict(re.findall(r"^\| `([A-Z_]+)` \|.*\| `([A-Z_]+)` \|$", page, re.MULTILINE))
    assert rows == {
        event.name: (status if action == Action.STOP else action).name
        for event, (status, action) in TRANSITIONS.items()
    }


def test_real_time_has_no_remedy_and_no_unchecked_success():
    for event in Event.JAMMED, Event.UNHEALTHY:
        assert transitions.in_real_time(jnp.int32(event), NO) == Event.EXHAUSTED
    assert transitions.in_real_time(jnp.int32(Event.SOLVED), NO) == Event.SOLVED
    assert transitions.in_real_time(jnp.int32(Event.SOLVED), YES) == Event.STEP
