"""Watching a solve from Python, and stopping it: callbacks, time limits and what is printed."""

import contextlib
import math
import operator
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxsqp._src import logbook
from jaxsqp._src.control import outside_any_trace
from jaxsqp._src.driver.state import State
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status

_INSTEAD = {
    "callback": "Use history=True to keep the iterates, or verbose=True to print them.",
    "time_limit": "Use max_iter, which may be traced.",
    "progress": "Use verbose=True, or for many starts multistart(..., progress=True).",
}


def progress_bar(**keywords: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it, or jaxsqp's `progress` extra."
        ) from error
    return tqdm(**keywords)


def _asks_to_stop(answer: Any) -> bool:
    """Only a boolean does, since a callback may pass on whatever its last call returned."""
    if isinstance(answer, np.ndarray | np.generic | jax.Array):
        return not answer.ndim and answer.dtype == bool and bool(answer)
    return answer is True


class Watcher:
    """One for each call. As a context it spans the whole call, tracing and compilation included."""

    def __init__(
        self,
        callback: Callable[[Solution], Any] | None = None,
        time_limit: Any = None,
        progress: bool = False,
        verbose: bool = False,
        serve: Callable[[Callable[[], Any]], Any] = operator.call,
    ) -> None:
        """`serve` runs an evaluation whose functions are on the host."""
        given = {"callback": callback, "time_limit": time_limit, "progress": progress or None}
        asked = [name for name, value in given.items() if value is not None]
        if asked and not outside_any_trace():
            raise ValueError(
                f"{asked[0]} needs Python between the iterations, but this solve is inside jit, "
                f"vmap, grad or the like. {_INSTEAD[asked[0]]}"
            )
        if not (callback is None or callable(callback)):
            raise TypeError(
                f"callback is a {type(callback).__name__}, not a function of a Solution."
            )
        seconds = np.asarray(math.inf if time_limit is None else time_limit).tolist()
        if isinstance(seconds, bool) or not (isinstance(seconds, int | float) and seconds >= 0):
            raise ValueError(f"time_limit={time_limit!r} is not a number of seconds, or None.")
        self.is_idle = not (asked or verbose)
        self.wants_iterates = callback is not None or bool(verbose)
        self.callback, self.serve = callback, serve
        self._progress, self._verbose = progress, verbose
        self._seconds, self._deadline = float(seconds), math.inf
        self._table, self._seen = logbook.Table(), -1
        self._bar: Any = None
        self._interrupted = self._has_begun = False

    def __enter__(self) -> Self:
        if self._verbose:
            logbook.announce()
        if self._progress:
            self._bar = progress_bar(desc="compiling", unit=" iterations")
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if isinstance(error, KeyboardInterrupt) and not hasattr(error, "solution"):
            error.solution = None  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def deferring_interrupts(self, wanted: bool) -> Iterator[None]:
        """Raised inside a callback of the user's functions, Ctrl-C would come out as XLA's error.
        So it waits for the next look at the clock, unless it is pressed again."""
        is_main = threading.current_thread() is threading.main_thread()
        if not (
            wanted and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ):
            yield
            return

        def note(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            raise KeyboardInterrupt

    def start_clock(self) -> None:
        self._deadline = time.monotonic() + self._seconds

    def excuse(self, seconds: float) -> None:
        """Leave this time, which went on compiling, out of the limit."""
        self._deadline += seconds

    @property
    def seconds_left(self) -> float:
        if self._interrupted:
            raise KeyboardInterrupt
        return self._deadline - time.monotonic()

    def see(self, state: State, as_solution: Callable[[State], Solution]) -> Status:
        """Show the iterate if it is new. The result is RUNNING unless the solve must stop."""
        stops = False
        if not self.is_idle and (iteration := int(state.iterations)) > self._seen:
            self._seen = iteration
            self._report(state)
            stops = self.callback is not None and _asks_to_stop(self.callback(as_solution(state)))
        if stops:
            return Status.STOPPED
        return Status.TIME_LIMIT if self.seconds_left <= 0 else Status.RUNNING

    def _report(self, state: State) -> None:
        if self._bar is None and not self._verbose:
            return
        shown, length, restoring = jax.device_get(
            (state.latest or state.best, state.target.length, state.restoring)
        )
        entry = logbook.History(
            shown.x, shown.fun, shown.violations.max(), shown.optimality, length
        )
        if self._verbose:
            self._table.print(self._seen, entry, shown.active.sum(), restoring)
        if self._bar is not None:
            if not self._has_begun:
                self._has_begun = True
                self._bar.set_description_str("solving", refresh=False)
                self._bar.reset()
            self._bar.set_postfix_str(f"f={entry.fun:.6g}, violation={entry.violation:.1e}", False)
            self._bar.update(self._seen - self._bar.n)
