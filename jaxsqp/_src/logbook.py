"""Recording and printing iterates."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.ingredients.state import Report, State
from jaxsqp._src.linalg import put
from jaxsqp._src.options import Settings

HEADER = f"{'iter':>5} {'f':>16} {'violation':>10} {'optimality':>10} {'step':>9} {'active':>6}"


@record
class History:
    """One row per iterate. Row 0 is the start, and rows past `iterations` are NaN."""

    x: Array
    fun: Array
    violation: Array
    optimality: Array
    step_size: Array


def _entry(state: State, report: Report) -> History:
    return History(
        report.x, report.fun, jnp.max(report.violations), report.optimality, state.step_size
    )


def begin(settings: Settings, state: State) -> History | None:
    rows = settings.history_rows
    if not rows:
        return None
    blank = jax.tree.map(
        lambda a: jnp.full((rows, *a.shape), jnp.nan, a.dtype), _entry(state, state.best)
    )
    return _write(blank, state, state.best)


def _write(history: History, state: State, report: Report) -> History:
    return jax.tree.map(
        lambda rows, value: put(rows, state.iterations, value), history, _entry(state, report)
    )


def _print_row(first_visit: Array, restoring: Array, iteration: Array, *columns: Array) -> None:
    if not first_visit:
        return
    fun, violation, optimality, step, active = (column.item() for column in columns)
    row = f"{int(iteration):5d} {fun:16.8e} {violation:10.2e} {optimality:10.2e}"
    row += f" {step:9.2e} {active:6d}"
    print(f"{HEADER}\n" * (int(iteration) == 0) + row + " restoring" * bool(restoring), flush=True)


def note(
    settings: Settings, history: History | None, state: State, report: Report, members: Array
) -> History | None:
    """Print and record the current iterate, as far as the settings ask for either."""
    if settings.verbose:
        entry = _entry(state, report)
        columns = (
            entry.fun,
            entry.violation,
            entry.optimality,
            entry.step_size,
            jnp.count_nonzero(members),
        )
        jax.debug.callback(
            _print_row,
            state.progress.retries == 0,
            state.restoration.active,
            state.iterations,
            *columns,
        )
    return None if history is None else _write(history, state, report)
