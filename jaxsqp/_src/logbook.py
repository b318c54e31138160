"""Recording and printing iterates."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import put
from jaxsqp._src.control import record, serialisable

HEADER = f"{'iter':>5} {'f':>16} {'violation':>10} {'optimality':>10} {'step':>9} {'active':>6}"


@serialisable
@record
class History:
    """One row per iterate. Row 0 is the start, and rows past `iterations` are NaN."""

    x: Array
    fun: Array
    violation: Array
    optimality: Array
    step_size: Array


def begin(rows: int, entry: History) -> History | None:
    """A history with this first row, or None if it is to have no rows."""
    blank = jax.tree.map(lambda a: jnp.full((rows, *a.shape), jnp.nan, a.dtype), entry)
    return write(blank if rows else None, jnp.int32(0), entry)


def write(history: History | None, iteration: Array, entry: History) -> History | None:
    return history and jax.tree.map(lambda rows, value: put(rows, iteration, value), history, entry)


def _print_row(is_new: Array, restoring: Array, iteration: Array, *columns: Array) -> None:
    if not is_new:
        return
    fun, violation, optimality, step, active = (column.item() for column in columns)
    row = f"{int(iteration):5d} {fun:16.8e} {violation:10.2e} {optimality:10.2e}"
    row += f" {step:9.2e} {active:6d}"
    print(f"{HEADER}\n" * (int(iteration) == 0) + row + " restoring" * bool(restoring), flush=True)


def show(iteration: Array, entry: History, active: Array, restoring: Array, is_new: Array) -> None:
    """Print a line of the iteration table, unless this iterate has had one."""
    columns = entry.fun, entry.violation, entry.optimality, entry.step_size
    jax.debug.callback(_print_row, is_new, restoring, iteration, *columns, jnp.sum(active))
