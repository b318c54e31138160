"""The quadratic subproblem: its Hessian model, and its solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.active_set import pivoting
from jaxsqp._src.active_set.gauss_newton import Fit
from jaxsqp._src.active_set.state import Direction
from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.convexification import convexified
from jaxsqp._src.algebra.dense import diagonal_matrix, matvec
from jaxsqp._src.control import run_if
from jaxsqp._src.driver import curvature
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.sqp.direction import linearised


def solve(problem: Problem, state: State, local: Local, fit: Fit | None, exact: bool) -> Direction:
    """From the last working set. One factorisation of it serves the model and the pivoting."""
    point, own, always = local.point, state.own, exact and not fit
    values, imposed = linearised(problem, state, local, own.relaxation)
    tolerance = local.tolerance * jnp.where(local.infeasibility > 1, own.relaxation, 1)
    given = pivoting.Constraints(
        values, problem.is_h & imposed, local.scale, local.margin, tolerance
    )

    def from_hessian(_: object) -> tuple[Array, Array]:
        return curvature.dense_model(problem, state, local, exact)

    if always:
        hessian, metric = from_hessian(None)
        basis = diagonal_matrix(lax.rsqrt(metric))
    else:
        rebuilds = curvature.rebuilds(state)
        metric = fit.metric if fit else curvature.guessed_diagonal(state, local)
        hessian, metric = run_if(rebuilds, from_hessian, (state.hessian[: problem.n], metric))
        stored, exists = (fit.basis, True) if fit else (own.model.basis, own.model.exists)
        basis = jnp.where(exists & ~rebuilds, stored, diagonal_matrix(lax.rsqrt(metric)))
    gradient = matvec(basis, point.gradient)
    gradient = jnp.where(rebuilds, gradient, fit.gradient) if fit else gradient
    wanted = given.equality | (own.working & imposed)
    frame = working_set.factorise(basis, gradient, point, wanted, given.equality)

    def convexify(_: object) -> tuple[working_set.WorkingSet, Array]:
        return convexified(frame, hessian, point.gradient, local.reach, own.model.damping)

    kept = frame, jnp.zeros(problem.n, bool)
    working, replaced = convexify(None) if always else run_if(rebuilds, convexify, kept)
    solved = pivoting.solve(working, point, given, local.size)
    multipliers = jnp.where(solved.consistent, solved.working.scatter(solved.multipliers), 0)
    found = solved.step, solved.coordinates, solved.working, multipliers, solved.tight
    return Direction(*found, solved.consistent, metric, replaced, frame.count)
