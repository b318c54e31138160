"""Everything that one pass works out at the current point, before it tries another."""

from jax import Array

from jaxsqp._src.control import record, run_if
from jaxsqp._src.ingredients import direction, hessian, local_model, luo2011, merit
from jaxsqp._src.ingredients.convexification import Convexified
from jaxsqp._src.ingredients.direction import Direction
from jaxsqp._src.ingredients.local_model import LocalModel
from jaxsqp._src.ingredients.merit import Merit
from jaxsqp._src.ingredients.state import State
from jaxsqp._src.options import Settings
from jaxsqp._src.problem import Problem


@record
class Plan:
    local: LocalModel
    model: Convexified
    direction: Direction
    merit: Merit


def make(problem: Problem, settings: Settings, state: State, tol: Array) -> Plan:
    local = local_model.build(problem, state, tol)
    model = hessian.current_model(problem, state, local, settings.exact)
    heading = direction.active_set(state, local, model)
    if settings.follows_paper:  # which needs a feasible point; until then, restoration steers
        heading = run_if(
            state.feasible,
            lambda _: luo2011.direction(problem, local, model.basis, settings.options),
            heading,
        )
    return Plan(local, model, heading, merit.build(problem, state, local, heading))
