"""Recording and printing iterates."""

import os
import time
from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import pick, put
from jaxsqp._src.control import record, serialisable

HEADER = " iter                f  violation optimality      step active  seconds"


@serialisable
@record
class History:
    """One row per iterate. Row 0 is the start, and rows past `iterations` are NaN."""

    x: Array
    fun: Array
    violation: Array
    optimality: Array
    step_size: Array


def check_size(rows: int, n: int, itemsize: int) -> None:
    """XLA would wait for ever for memory that the machine does not have."""
    if rows and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        needed = rows * (n + len(fields(History)) - 1) * itemsize
        if needed > memory:
            raise ValueError(
                f"history=True needs {needed / 1e9:,.0f} GB for its max_iter + 1 "
                f"rows, and this machine has {memory / 1e9:,.0f}. Lower max_iter, or keep what "
                "you need with a callback."
            )


def begin(rows: int, entry: History) -> History | None:
    """A history with this first row, or None if it is to have no rows."""
    blank = jax.tree.map(lambda a: jnp.full((rows, *a.shape), jnp.nan, a.dtype), entry)
    return write(blank if rows else None, jnp.int32(0), entry)


def entry(report: Any, step_size: Array) -> History:
    violation = jnp.max(report.violations)
    return History(report.x, report.fun, violation, report.optimality, step_size)


def write(
    history: History | None, iteration: Array, entry: History, wanted: Array | bool = True
) -> History | None:
    def written(rows: Array, value: Array) -> Array:
        return put(rows, iteration, jnp.where(wanted, value, pick(rows, iteration)))

    return history and jax.tree.map(written, history, entry)


def announce() -> None:
    print("Compiling, unless that has been done before ...", flush=True)


class Table:
    """The lines that `verbose` prints."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    def print(self, iteration: Any, entry: History, active: Any, restoring: Any) -> None:
        if iteration == 0:
            self._began = time.monotonic()
            print(HEADER)
        line = f"{int(iteration):5d} {float(entry.fun):16.8e} {float(entry.violation):10.2e}"
        line += f" {float(entry.optimality):10.2e} {float(entry.step_size):9.2e} {int(active):6d}"
        line += f" {time.monotonic() - self._began:8.2f}"
        print(line + " restoring" * bool(restoring), flush=True)


def show(iteration: Array, entry: History, active: Array, restoring: Array, is_new: Array) -> None:
    """From a traced program, print this iterate's line unless it has had one."""
    table = Table()

    def on_host(is_new: Array, *columns: Any) -> None:
        if is_new:
            table.print(*columns)

    scalars = replace(entry, x=None)  # type: ignore[arg-type]
    jax.debug.callback(on_host, is_new, iteration, scalars, jnp.sum(active), restoring)
