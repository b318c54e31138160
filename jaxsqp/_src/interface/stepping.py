"""Driving the loop from Python, a compiled stage at a time.

Stages see shapes and no functions, so problems of one shape share them. Each is compiled when it is
first needed, with little optimisation, while the user's functions get all of it.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsqp._src import releases
from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.compiler import effort
from jaxsqp._src.control import mesh_of, record, static
from jaxsqp._src.driver.contract import Method
from jaxsqp._src.driver.loop import Runner
from jaxsqp._src.driver.state import State
from jaxsqp._src.interface.program import without_debugging
from jaxsqp._src.interface.watcher import Watcher
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.status import Status
from jaxsqp._src.tracing.cache import Cache

T = TypeVar("T")


@dataclasses.dataclass
class Stop(Exception):
    status: Status


class Compiled:
    """A function under `jit`. A call that compiles it, for new types or for a new placement of its
    arguments, does not count against a time limit."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._jitted = jax.jit(function, compiler_options=releases.accepted(options) or None)

    def __call__(self, watcher: Watcher, *args: Any) -> Any:
        before, began = releases.compilations.count, time.monotonic()
        result = self._jitted(*args)
        if releases.compilations.count != before:
            watcher.excuse(time.monotonic() - began)
        return result


@record
class _Changes:
    """A stage's results, less those that it only passes on, which XLA would copy."""

    new: list[Array]
    sources: tuple[int | None, ...] = static()  # for each result, the argument that it is, if any
    structure: Any = static()

    @classmethod
    def of(cls, results: Any, args: Any) -> "_Changes":
        positions = {id(leaf): position for position, leaf in enumerate(jax.tree.leaves(args))}
        leaves, structure = jax.tree.flatten(results)
        sources = tuple(positions.get(id(leaf)) for leaf in leaves)
        return cls([leaf for leaf in leaves if id(leaf) not in positions], sources, structure)

    def applied(self, args: Any) -> Any:
        given, new = jax.tree.leaves(args), iter(self.new)
        leaves = [next(new) if source is None else given[source] for source in self.sources]
        return jax.tree.unflatten(self.structure, leaves)


_stages = Cache[Compiled]()


def _compiled_stage(function: Callable[..., Any], method: Method, oracle: Oracle) -> Compiled:
    def changes(*args: Any) -> _Changes:
        with solver_settings(), mesh_of(args):
            return _Changes.of(function(method, *args), args)

    changes.__name__ = function.__name__
    bulk = method.bulk(oracle.problem.n, oracle.problem.general)
    options = effort.for_stages(bulk, oracle.functions.only_float64)
    key = function, method, *options.items()
    return _stages.found_or_made(key, lambda: Compiled(changes, options))


class Stepper(Runner):
    """`state` is the last whose point was judged."""

    def __init__(
        self,
        method: Method,
        oracle: Oracle,
        state: State,
        watcher: Watcher,
        evaluate: Callable[..., Any],
        see: Callable[[State], Status],
    ) -> None:
        super().__init__(method, oracle)
        self.state, self._is_judged = state, False
        self._watcher, self._evaluate, self._see = watcher, evaluate, see
        self._stages: dict[Callable[..., Any], Compiled] = {}

    def stage(self, function: Callable[..., T], *args: Any) -> T:
        if function not in self._stages:
            self._stages[function] = _compiled_stage(function, self.method, self.oracle)
        args = self.oracle.problem, *args
        result = without_debugging(self._stages[function], self._watcher, *args).applied(args)
        if isinstance(result, State) and not self._is_judged:
            self.state = result
        return result

    def evaluate(self, function: Callable[..., T], *args: Any) -> T:
        if self._is_judged and self._watcher.seconds_left <= 0:
            raise Stop(Status.TIME_LIMIT)
        return self._evaluate(function, self.oracle, *args)

    def read(self, array: Array) -> Any:
        return np.asarray(array)

    def loop(self, condition: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
        while condition(start):
            start = body(start)
        return start

    def run_if(self, condition: Any, change: Callable[[T], T], value: T) -> T:
        return change(value) if condition else value

    def show(self, state: State, is_new: Array | None = None) -> None:
        self.state, self._is_judged = state, True
        if (status := self._see(state)) != Status.RUNNING:
            raise Stop(status)
