"""Everything that one pass works out at the current point, before it tries another."""

from jax import Array

from jaxsqp._src.active_set import luo2011
from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.search import merit
from jaxsqp._src.active_set.search.merit import Merit
from jaxsqp._src.active_set.subproblem import direction, gauss_newton, hessian, linearisation
from jaxsqp._src.active_set.subproblem.convexification import Convexified
from jaxsqp._src.active_set.subproblem.direction import Direction
from jaxsqp._src.active_set.subproblem.gauss_newton import Fit
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.control import record, run_if
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.options import Settings


@record
class SqpStep:
    local: Linearisation
    model: Convexified
    direction: Direction
    arc: luo2011.Arc | None
    merit: Merit
    fit: Fit | None  # if f is a sum of squares


def make(problem: Problem, settings: Settings, state: State, tol: Array) -> SqpStep:
    local = linearisation.build(problem, state, tol)
    fit = None if state.curvature.slopes is None else gauss_newton.model(problem, state)
    model = hessian.current_model(problem, state, local, settings.exact, fit)
    heading, arc = direction.active_set(state, local, model, fit), None
    if settings.follows_paper:  # which needs a feasible point; until then, restoration steers
        heading, arc = run_if(
            state.feasible,
            lambda _: luo2011.direction(problem, local, model.basis, settings.options),
            (heading, luo2011.straight(heading.step)),
        )
    return SqpStep(
        local, model, heading, arc, merit.build(problem, state, local, heading, fit), fit
    )
