"""What the driver asks of a method, and what a solve gives back.

A method never calls the user's functions. It proposes points, and is handed their values.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.control import record
from jaxsqp._src.driver.state import Local, Report, State
from jaxsqp._src.logbook import History
from jaxsqp._src.model.problem import Point, Problem, Values

Linearise = Callable[[Array], Point]


@record
class Request:
    """Derivatives that the safeguarded iteration wants from the lean one's call sites."""

    first: Array  # at x
    second: Array  # at the current point, of f_weight · f + weights · c
    x: Array
    f_weight: Array
    weights: Array

    @property
    def is_made(self) -> Array:
        return self.first | self.second


class Evaluations(Protocol):
    """What a lean iteration, which is a loop of its own, may ask of the driver."""

    def linearise(self, x: Array) -> Point: ...

    def hessian(self, x: Array, f_weight: Array, weights: Array) -> Any: ...

    def show(self, state: State, is_new: Array) -> None: ...


@record
class WarmStart:
    """What an earlier solve passes on. Its basis may be empty, and zeros mean nothing."""

    multipliers: Array
    basis: Array


@record
class Outcome:
    report: Report
    status: Array
    iterations: Array
    basis: Array  # the Hessian model for a warm start; zeros or empty if there is none
    history: History | None


@record
class Assessment:
    """What a method has found out about the current point."""

    multipliers: Array
    active: Array  # the constraints that it holds at zero
    optimality: Array
    keeps_g: Array  # as far as g leaves an interior
    stationary: Array  # a KKT point of the current objective, to tolerance
    unconfirmed: Array  # that rests on a model which has yet to show that its short step is right
    at_noise_floor: Array  # as near to one as rounding may allow
    doubted: Array  # it may be a saddle, or a point where a constraint qualification fails
    unopposed: Array  # the entries of ∇L that are small only beside other variables' terms
    repeats: Array  # it wants another pass here, with what this one has learnt
    needs_restoration: Array  # it has no step towards feasibility


@record
class Trial:
    """A point of a search. Until the search has finished, it is the next to evaluate."""

    x: Array
    length: Array  # of the step; 0 for a move that is no iteration
    accepted: Array
    finished: Array
    own: Any  # the method's
    values: Any = None  # at x once it is accepted, which the driver fills in


@record
class Conclusion:
    """How a pass turned out, whether or not it searched."""

    own: Any  # the method's state
    multipliers: Array
    gained: Array  # the step achieved more than rounding
    failed: Array  # the search found no step


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """Its fields choose the program that is compiled. Its own state is `State.own`."""

    exact: bool  # second derivatives come from autodiff, and not from differences

    # Whether it can be started again from beside a point, to check a status.
    takes_checks: ClassVar[bool] = True
    # Whether it works in float64 on a float32 problem.
    needs_float64: ClassVar[bool] = False
    # Whether it begins with an iteration that has no safeguards, whose state is `State.lean`.
    has_lean: ClassVar[bool] = False

    def blank_lean(self, problem: Problem, x0: Array, multipliers: Array) -> Any:
        return None

    def lean_passes(
        self,
        problem: Problem,
        run: Evaluations,
        state: State,
        allowed: Callable[[State], Array | bool],
        request: Request | None,
    ) -> State:
        """Until a point is worth a review. A request changes only `State.point` or `hessian`."""
        return state

    def review(self, problem: Problem, state: State) -> State:
        """Put the lean iterate to the test, for a status or a change of mode."""
        return state

    def bulk(self, n: int, general: int) -> int:
        """The entries of its largest array, or of what costs as much to work on."""
        return n * (n + general)

    @abc.abstractmethod
    def init(self, problem: Problem, x0: Array, warm: WarmStart | None) -> tuple[Any, Array]:
        """Its own state and its multipliers, before anything is evaluated."""

    @abc.abstractmethod
    def restart(self, problem: Problem, state: State, local: Local) -> Any:
        """Its own state, once restoration has begun or ended, or a check has begun."""

    def blank_hessian(self, problem: Problem, x: Array) -> Any:
        """What `State.hessian` starts as. With None, it gets no second derivatives."""
        return jnp.zeros((x.size + (not self.exact), x.size), x.dtype)

    @abc.abstractmethod
    def wants_hessian(self, problem: Problem, state: State) -> Array:
        """Whether its next step on f needs second derivatives."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State, local: Local) -> tuple[Any, Assessment]:
        """The direction, in a form of its own, and what that shows of the current point."""

    @abc.abstractmethod
    def first_trial(self, problem: Problem, state: State, local: Local, step: Any) -> Trial:
        """It is finished at once if there is no direction to search along."""

    @abc.abstractmethod
    def judge(
        self, problem: Problem, state: State, local: Local, step: Any, trial: Trial, values: Values
    ) -> Trial:
        """The same trial if the search ends with these values, and otherwise the next."""

    @abc.abstractmethod
    def conclude(
        self,
        problem: Problem,
        state: State,
        local: Local,
        step: Any,
        trial: Trial,
        searched: Array,
    ) -> Conclusion:
        """The driver may yet refuse an accepted point, if its derivatives are not finite."""

    @abc.abstractmethod
    def update(self, problem: Problem, state: State, there: Point, change: Array) -> Any:
        """Its own state after the move to `there`, over which ∇L changed by `change`."""

    @abc.abstractmethod
    def basis(self, state: State) -> Array:
        """`Outcome.basis`."""
