"""The incumbent, which is the point that would be returned now, and the record of the iterates."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src import logbook
from jaxsqp._src.control import choose
from jaxsqp._src.driver.state import Report, State


def is_no_worse(current: Report, best: Report) -> Array:
    """g <= 0 wins, then less violation, and then lower f."""
    ties = (current.shortfall == best.shortfall) & (current.fun <= best.fun)
    no_worse = (current.shortfall < best.shortfall) | ties
    return jnp.where(current.keeps_g == best.keeps_g, no_worse, current.keeps_g)


def with_iterate(state: State, current: Report, is_iterate: Array, is_answer: Array) -> State:
    """With `current` on show and in the history, if it is an iterate of the solve and not of a
    check. Once g <= 0 has held, the incumbent stands in for any point without, but the answer."""
    if state.latest is None:
        return state
    admissible = is_iterate & (current.keeps_g | ~state.best.keeps_g | is_answer)
    shown = choose(admissible, current, state.best)
    latest = choose(is_iterate | (state.iterations == 0) & ~state.checking, shown, state.latest)
    entry = logbook.entry(latest, state.target.length)
    is_first = (state.passes == 0) & (state.iterations == 0)  # which has a row even if it is NaN
    history = logbook.write(state.history, state.iterations, entry, is_iterate | is_first)
    return replace(state, latest=latest, history=history)
