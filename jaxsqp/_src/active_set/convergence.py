"""Putting the current iterate to the stopping test, and deciding whether to believe it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set import gauss_newton
from jaxsqp._src.active_set.gauss_newton import Fit
from jaxsqp._src.active_set.state import Direction, Step
from jaxsqp._src.algebra.dense import indices, max_abs
from jaxsqp._src.driver import local as localising
from jaxsqp._src.driver import progress
from jaxsqp._src.driver.contract import Assessment, Method
from jaxsqp._src.driver.state import NEWTON, Local, State
from jaxsqp._src.model import stopping
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.model.stopping import Errors
from jaxsqp._src.sqp import assessment
from jaxsqp._src.sqp.direction import LEAST_RELAXATION
from jaxsqp._src.sqp.merit import Merit

# A Hessian built with multipliers this far from the final ones cannot vouch for a minimum.
MULTIPLIER_DRIFT = 1e-3
# A KKT error or a multiplier within this many ulps is rounding.
EXACT_ULPS = 100


def _with_whole_bounds(problem: Problem, point: Point, multipliers: Array) -> Array:
    """Let each bound that is being approached take up its variable's whole residual.

    The subproblem leaves part of it to the curvature. Next to a singular bound, as that of x·log x,
    this part does not shrink as x closes in.
    """
    residual = point.gradient + point.combine(multipliers)
    change = jnp.pad(jnp.concatenate([residual, -residual]), (problem.general, 0))
    approached = problem.is_bound & (multipliers > 0)
    return jnp.where(approached, jnp.maximum(multipliers + change, 0), multipliers)


def _is_unproven(
    method: Method, state: State, direction: Direction, fit: Fit | None, errors: Errors, eps: float
) -> Array:
    """Whether a model that is not from second derivatives has no right to stop the solve."""
    if fit:  # whose model is blind to a saddle, which equal or idle parameters often are
        return ~fit.full_rank | method.exact
    # A BFGS model grown from a diagonal may be far too stiff in directions that it has not seen,
    # and then its short step says nothing. It matters unless x is at a vertex or exact.
    # So may any older model, for a variable that is still small but has a gradient of its own.
    rests_on_step = errors.relative > eps ** (stopping.LEVEL_EXPONENT / 2)
    unproven = (~state.own.model.proven & rests_on_step) | jnp.any(errors.unopposed)
    at_vertex = direction.working.count == direction.step.size
    return unproven & ~at_vertex & (errors.relative > EXACT_ULPS * eps)


def assess(
    method: Method,
    problem: Problem,
    state: State,
    local: Local,
    direction: Direction,
    merit: Merit,
    fit: Fit | None,
) -> tuple[Step, Assessment]:
    own, eps, stuck = state.own, problem.eps, progress.is_stuck(method, state)
    # Where ∇f is exactly zero, zero multipliers are exact, whatever the subproblem found.
    change = max_abs(local.point.gradient * local.size)
    multipliers = jnp.where(change == 0, 0, direction.multipliers)
    terms = jnp.abs(multipliers) * local.scale
    largest = jnp.max(terms)
    rounding = (
        EXACT_ULPS * eps * jnp.maximum(largest, jnp.where(state.restoring, 0, state.scales.peak))
    )
    strong = terms > jnp.maximum(eps**0.5 * change, rounding)
    if problem.bounded:
        whole = _with_whole_bounds(problem, local.point, multipliers)
        multipliers = jnp.where(merit.gain_is_rounding & stuck, whole, multipliers)
    stride = jnp.where(change == 0, 0, merit.stride)
    errors = localising.errors(problem, state, local, multipliers, stride)
    settled: Array | bool = True
    if fit:
        settled = (change == 0) | gauss_newton.is_settled(
            problem, state, local, fit, direction, merit
        )
        errors = replace(errors, absolute=jnp.where(settled, 0, errors.absolute))
    found = assessment.assess(problem, state, local, direction, merit, multipliers, errors)
    stationary = found.stationary & jnp.where(state.restoring, own.model.damping == 0, settled)

    fresh = state.phase == NEWTON
    unproven = ~fresh & ~state.restoring & _is_unproven(method, state, direction, fit, errors, eps)
    # More steps prove the point as well, and with costly functions more cheaply.
    unconfirmed = unproven & (problem.costly and not fit)
    unproven &= ~unconfirmed
    # Second derivatives tell a saddle only with the right multipliers, and on the null space of the
    # constraints that really hold x.
    drift = jnp.abs(direction.multipliers - state.multipliers) * local.scale
    in_range = indices(problem.n) < direction.first_count
    weak = own.working & ~problem.is_h & ~strong & jnp.any(direction.replaced & in_range)
    misbuilt = jnp.any(((drift > MULTIPLIER_DRIFT * largest) & ~problem.is_bound) | weak)
    misbuilt &= fresh & ~own.repeated & ~state.restoring
    # The very first Hessian knows no multipliers, and is worth building again once there are some.
    rebuilds = (stationary & unproven) | (misbuilt & (stationary | (state.passes == 0)))

    inconsistent = ~direction.consistent & ~state.restoring
    relaxes = inconsistent & ~stuck & (own.relaxation > LEAST_RELAXATION)
    return Step(direction, merit, fit, relaxes, rebuilds, strong), replace(
        found,
        stationary=stationary,
        unconfirmed=unconfirmed,
        doubted=found.doubted | direction.convexified,
        repeats=relaxes | rebuilds,
        needs_restoration=found.needs_restoration & ~relaxes,
    )
