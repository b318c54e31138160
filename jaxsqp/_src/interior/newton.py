"""The step: one equality-constrained subproblem, its Hessian shifted until it has a minimum."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.control import loop, record, run_if
from jaxsqp._src.interior import barrier
from jaxsqp._src.interior.barrier import Residuals
from jaxsqp._src.interior.local import Local
from jaxsqp._src.interior.state import Iterate, Regularisation, State
from jaxsqp._src.interior.view import View
from jaxsqp._src.model.sparse_kkt import FLOOR_GROWTH, LEAST_FLOOR, MOST_FLOOR, Kkt, power_of_eps
from jaxsqp._src.sparse.matrix import Symmetric

# The first shift ever, and its growth; and for later ones, their start below the last, and their
# growth. These are Wächter and Biegler's.
FIRST_SHIFT, FIRST_GROWTH, SHIFT_DECAY, SHIFT_GROWTH = 1e-4, 100.0, 1 / 3, 8.0
# Enough attempts to take the shift from the least to the largest that can matter.
MOST_ATTEMPTS = 60
# Refinement stops at a residual of eps to the first power, and has failed above the second.
REFINED, USABLE = 9 / 16, 1 / 3
# It may take this many solves. Taking more than the second number shows that pivots are too small.
MOST_SOLVES, EASY_SOLVES = 5, 2
# The floor then rises by this factor, up to eps to this power.
FLOOR_STEP, EASY_FLOOR = 10.0, 1 / 2
# No scaled slope or variable is larger than this, or the shift and the floor would mean nothing.
OUTGROWN = 100.0
# Nor is a row scaled down to a slope below this, as one would be that started beside a pole.
SHRUNK = 1e-4
# Restoration has many solutions. A shift of this share of the root of mu picks a near one.
PROXIMITY = 1e-2


@record
class Attempt:
    """A factorisation and a solve. If it failed, the shift and floor are the next to try."""

    factors: Array
    solution: Array  # (dx, d duals)
    shift: Array  # that the inertia called for
    floor: Array
    solves: Array
    attempts: Array
    found: Array


@record
class Newton(Attempt):
    matrix: Kkt
    right: Array

    @property
    def curves_down(self) -> Array:
        """Whether the Hessian needed a shift, and pivots were sound enough for that to be real."""
        return (self.shift > 0) & (self.floor < power_of_eps(REFINED, self.floor))

    def corrected(self, view: View, change: Array) -> Array:
        """The solution if the rows' residuals were this much larger."""
        right = self.right - jnp.pad(change, (self.right.size - change.size, 0))
        goal = power_of_eps(REFINED, right)
        return self.matrix.solve(view.structure.plan, self.factors, right, goal, MOST_SOLVES)[0]


def _subproblem(view: View, state: State, local: Local, found: Residuals) -> tuple[Kkt, Array]:
    """The matrix and the right side. To estimate multipliers, the Hessian is the metric instead."""
    iterate, mu, hessian = state.iterate, state.mu, local.hessian
    of_g, estimating = iterate.duals[: view.inequalities], state.estimating
    # The scales of the start are kept, unless x or the slopes have outgrown them.
    metric = jnp.maximum(state.scaling.unit, jnp.abs(iterate.x) / OUTGROWN)
    slope = jnp.where(state.restoring, 0, max_abs(local.point.gradient * metric))
    root = jnp.sqrt(jnp.minimum(state.objective_scale, OUTGROWN / slope))
    steepest = local.point.jacobian.largest_in_rows(metric)
    of_x = root * metric * view.free
    of_rows = jnp.maximum(state.scaling.of_rows, jnp.minimum(SHRUNK / steepest, 1))
    of_rows = jnp.minimum(of_rows, OUTGROWN / steepest) / root
    diagonal = hessian.diagonal + jnp.sum(iterate.bound_duals / iterate.gaps, axis=0)
    hessian = Symmetric(
        jnp.where(estimating, (root * metric) ** -2, diagonal),
        hessian.lower.with_entries(jnp.where(estimating, 0, hessian.lower.entries)),
    )
    softness = jnp.where(state.restoring, state.scaling.of_rows**-2, 0)
    compliance = view.padded(iterate.slacks / of_g) + softness
    push = jnp.where(estimating, -view.on_x(iterate.bound_duals), mu * barrier.slope(view, state))
    rows = found.rows + view.padded(mu / of_g - iterate.slacks) - softness * iterate.duals
    right = -jnp.concatenate([found.gradient + push, jnp.where(estimating, 0, rows)])
    matrix = Kkt.scaled(hessian, local.point.jacobian, compliance, of_x, of_rows)
    return matrix.shifted(~view.free, jnp.zeros_like(mu)), right


def step(view: View, state: State, local: Local, found: Residuals, wanted: Array) -> Newton:
    plain, right = _subproblem(view, state, local, found)
    plan, known, is_equality = view.structure.plan, state.regularisation, ~view.is_g
    near = jnp.where(state.restoring, PROXIMITY * jnp.sqrt(state.objective_scale * state.mu), 0)
    most_floor, zero = power_of_eps(MOST_FLOOR, right), jnp.zeros_like(known.shift)

    def matrix(shift: Array, floor: Array) -> Kkt:
        shifted = plain.shifted(shift + near + known.damping, zero)
        return shifted.regularised(view.structure, floor, is_equality)

    def attempt(last: Attempt) -> Attempt:
        shift, floor = last.shift, last.floor
        tried = matrix(shift, floor)
        factors, excess = tried.factorise(plan)
        solution, error, solves = run_if(
            excess == 0,
            lambda _: tried.solve(plan, factors, right, power_of_eps(REFINED, right), MOST_SOLVES),
            (jnp.zeros_like(right), zero + jnp.inf, jnp.int32(0)),
        )
        good = error <= power_of_eps(USABLE, right)
        # Too many negative eigenvalues are the Hessian's doing. Any other failure is the pivots'.
        lifts = ~good & ((excess <= 0) | state.estimating) & (floor < most_floor)
        first = jnp.where(known.shift == 0, FIRST_SHIFT, SHIFT_DECAY * known.shift)
        grown = shift * jnp.where(known.shift == 0, FIRST_GROWTH, SHIFT_GROWTH).astype(shift.dtype)
        shift = jnp.where(good | lifts, shift, jnp.where(shift == 0, first, grown))
        floor = jnp.where(lifts, jnp.minimum(FLOOR_GROWTH * floor, most_floor), floor)
        return Attempt(factors, solution, shift, floor, solves, last.attempts + 1, good)

    none, no = jnp.int32(0), jnp.bool_(False)
    blank = Attempt(plan.blank(right), jnp.zeros_like(right), zero, known.floor, none, none, no)
    end = loop(lambda last: wanted & ~last.found & (last.attempts < MOST_ATTEMPTS), attempt, blank)
    return Newton(**vars(end), matrix=matrix(end.shift, end.floor), right=right)


def remembered(known: Regularisation, newton: Newton) -> Regularisation:
    """What the next step starts from. A floor that was not needed sinks again."""
    least, most = (power_of_eps(exponent, known.floor) for exponent in (LEAST_FLOOR, EASY_FLOOR))
    floor = jnp.where(newton.solves > EASY_SOLVES, FLOOR_STEP * newton.floor, newton.floor)
    floor = jnp.where(newton.solves == 1, floor / FLOOR_STEP, floor)
    shift = jnp.where(newton.shift > 0, newton.shift, known.shift)
    return replace(known, shift=shift, floor=jnp.clip(floor, least, most))


def expanded(view: View, state: State, solution: Array) -> Iterate:
    """The step of every part of the iterate."""
    iterate, mu, m = state.iterate, state.mu, view.inequalities
    x, duals = jnp.split(solution, [iterate.x.size])
    slacks = (mu - iterate.slacks * duals[:m]) / iterate.duals[:m] - iterate.slacks
    gaps = jnp.where(view.binding, view.signs * x, 0)
    target = (mu - iterate.bound_duals * gaps) / iterate.gaps
    return Iterate(x, slacks, duals, gaps, jnp.where(view.binding, target - iterate.bound_duals, 0))
