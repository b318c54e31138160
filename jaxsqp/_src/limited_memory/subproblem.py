"""The step, as L-BFGS-B finds its own, with a projection in place of its clip.

1. A projected gradient step, the Cauchy step, finds the active set.
2. One equality-constrained subproblem, as in the paper, minimises the model on that set.
3. Its solution is projected back, and shortened until the model is no higher than after step 1.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import linear_solve, max_abs
from jaxsqp._src.control import choose, loop, record, run_if
from jaxsqp._src.driver import progress
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.limited_memory.pairs import MEMORY, Pairs, restricted, solved
from jaxsqp._src.limited_memory.projection import Polytope, Projection, on_free, project
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.sqp.direction import LEAST_RELAXATION, linearised
from jaxsqp._src.sqp.merit import PENALTY_FACTOR

# Step 3 cuts by this factor, and gives way to the Cauchy step below its cube.
CUT = 0.3
# A violation above this share of its constraint's scale is removed only as far as the bounds would
# allow twice as much. At the very edge of what they allow, the multipliers explode.
LARGE_VIOLATION = 1e-3
# The share that is asked for falls by this factor, which is under a half for the same reason.
RELAXATION = 0.4
# A projection is regularised, which leaves errors of up to eps to this power of its length.
ROUNDING_EXPONENT = 2 / 3


@record
class Direction:
    step: Array
    multipliers: Array  # by constraint
    members: Array
    tight: Array
    consistent: Array
    duals: Array  # of the Cauchy step's projection, for the next to start from
    # What a correction is made from:
    normals: Array
    lengths: Array  # that the normals had before they were divided by them
    gram: Array
    scale: Array  # of each variable
    free: Array  # the variables that the step leaves off their bounds

    @property
    def coordinates(self) -> Array:
        return self.step / self.scale

    def as_step(self, coordinates: Array) -> Array:
        return self.scale * coordinates

    def _across(self, changes: Array) -> Array:
        """A combination of the normals. On the free variables, it is their shortest move that
        changes the members by this much."""
        if not changes.size:
            return jnp.zeros_like(self.step)
        changes = jnp.where(self.members[: changes.size], changes, 0)
        return linear_solve(self.gram, changes) @ self.normals

    def first_order(self, gradient: Array) -> Array:
        """The general constraints' multipliers by least squares."""
        if not self.lengths.size:
            return self.lengths
        rates = self.normals @ jnp.where(self.free, self.scale * gradient, 0)
        rates = jnp.where(self.members[: rates.size], rates, 0)
        return -linear_solve(self.gram, rates) / self.lengths

    def correction(self, shift: Array) -> Array:
        return jnp.where(self.free, self.response(shift) / self.scale, 0)

    def response(self, shift: Array) -> Array:
        """With the part that the bounds hold back, which shows a member that depends on them."""
        return -self.scale * self._across(shift[: self.lengths.size] / self.lengths)

    def tangent(self, normal: Array) -> Array:
        normal = jnp.where(self.free, self.scale * normal, 0)
        return jnp.where(self.free, normal - self._across(self.normals @ normal), 0)


@record
class _Cauchy:
    found: Projection
    values: Array  # of the polytope that it lies in
    share: Array  # of the violation that is to be removed
    is_test: Array  # the next projection only asks whether twice that could be
    consistent: Array
    finished: Array


def _cauchy(
    problem: Problem, state: State, local: Local, polytope: Polytope, lengths: Array, target: Array
) -> _Cauchy:
    count = problem.general
    allowed = (local.tolerance + 2 * local.margin)[:count] / lengths

    def attempt(last: _Cauchy) -> _Cauchy:
        share = jnp.where(last.is_test, 2 * last.share, last.share)
        values = linearised(problem, state, local, share)[0][:count] / lengths
        duals = jnp.where(last.is_test | (last.share < 1), 0, state.own.duals)
        found = project(replace(polytope, values=values), jnp.where(last.is_test, 0, target), duals)
        rounding = problem.eps**ROUNDING_EXPONENT * jnp.sqrt(found.step @ found.step)
        consistent = jnp.all(polytope.excess(found.residual) <= share * allowed + rounding)
        share = jnp.where(consistent, last.share, RELAXATION * last.share)
        finished = jnp.where(consistent, ~last.is_test, share < LEAST_RELAXATION)
        return _Cauchy(found, values, share, last.is_test & ~consistent, consistent, finished)

    is_large = jnp.any(local.violations > LARGE_VIOLATION * local.scale) & ~state.restoring
    no, zeros = jnp.bool_(False), jnp.zeros_like(lengths)
    first = _Cauchy(
        Projection(target, target, zeros, zeros), zeros, jnp.ones_like(target[0]), is_large, no, no
    )
    return (
        loop(lambda last: ~last.finished, attempt, first)
        if count
        else attempt(replace(first, is_test=no))
    )


def _on_active_set(
    problem: Problem,
    pairs: Pairs,
    polytope: Polytope,
    gradient: Array,
    cauchy: Projection,
    along: Array,
) -> tuple[Array, Array]:
    """The way from the Cauchy step to the model's minimum, and the change of the duals there.

    By Woodbury's identity it takes one small system in the pairs and the constraints together.
    """
    theta, free, middle = pairs.theta, polytope.is_free(cauchy.step), pairs.middle()
    # The Cauchy step leaves θ·d + ∇f + Aᵀλ zero on the free variables, so only the pairs remain.
    weights = solved(middle, along)
    of_pairs = on_free(pairs.products, pairs.vectors, free) if problem.bounded else pairs.products
    across = pairs.vectors @ jnp.where(free[None, :], polytope.normals, 0).T
    gram = jnp.block([[of_pairs, across], [across.T, polytope.gram(free)]])
    counted = jnp.append(pairs.used, polytope.equality | (cauchy.duals > 0))
    matrix = gram - theta * jnp.pad(middle, (0, problem.general))
    right = jnp.where(counted, gram[:, : 2 * MEMORY] @ weights, 0)
    of_pairs, of_normals = jnp.split(solved(restricted(matrix, counted), right), [2 * MEMORY])
    way = (weights - of_pairs) @ pairs.vectors - of_normals @ polytope.normals
    return jnp.where(free, way, 0) / theta, of_normals / theta


def solve(problem: Problem, state: State, local: Local, pairs: Pairs, scale: Array) -> Direction:
    """The variables count in units of `scale`."""
    point, count, theta = local.point, problem.general, pairs.theta
    gradient, normals = point.gradient * scale, point.jacobian * scale[None, :]
    largest = jnp.max(jnp.abs(normals), axis=1)  # taken out first, or the squares could overflow
    largest = jnp.where(largest > 0, largest, 1)
    lengths = largest * jnp.sqrt(jnp.maximum(jnp.sum((normals / largest[:, None]) ** 2, axis=1), 1))
    imposed = linearised(problem, state, local, 1)[1][:count]
    normals /= lengths[:, None]
    polytope = Polytope(
        normals=normals,
        products=normals @ normals.T,
        values=lengths,
        equality=problem.is_h[:count] & imposed,
        rounding=local.margin[:count] / (4 * lengths),
        low=(problem.lower - point.x) / scale,
        high=(problem.upper - point.x) / scale,
    )
    first = _cauchy(problem, state, local, polytope, lengths, -gradient / theta)
    polytope, cauchy = replace(polytope, values=first.values), first.found

    def model(step: Array, along: Array) -> Array:
        return gradient @ step + pairs.curvature(step, along) / 2

    def refined(_: object) -> tuple[Array, Array]:
        along = pairs.along(cauchy.step)
        way, change = _on_active_set(problem, pairs, polytope, gradient, cauchy, along)
        duals = cauchy.duals + change
        duals = jnp.where(polytope.equality, duals, jnp.maximum(duals, 0))
        to_beat = model(cauchy.step, along)
        violation = local.violations[:count] / lengths * first.share * ~state.restoring
        credit = PENALTY_FACTOR * theta * jnp.abs(duals) @ violation

        face = replace(polytope, equality=polytope.equality | (duals > 0))
        allowed = jnp.maximum(face.excess(cauchy.residual), local.tolerance[:count] / lengths)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found = project(face, cauchy.step + carry[1] * way, 0 * duals)
            # Both keep the constraints only to rounding, which the duals put a price on.
            price = theta * duals @ (found.residual - cauchy.residual)
            is_lower = model(found.step, pairs.along(found.step)) + price <= to_beat
            descends = gradient @ found.step + price < credit
            keeps = jnp.all(face.excess(found.residual) <= 2 * allowed)
            return found.step, CUT * carry[1], is_lower & descends & keeps

        start = cauchy.step, jnp.ones_like(theta), jnp.bool_(False)
        step, _, is_better = loop(lambda c: ~c[2] & (c[1] > CUT**3.5), attempt, start)
        return choose(is_better, (step, duals), (cauchy.step, cauchy.duals))

    step, duals = run_if((pairs.count > 0) & first.consistent, refined, (cauchy.step, cauchy.duals))
    # Rounding must not move a variable off zero or a bound, where it would pass for its size.
    rests = (point.x == 0) | (polytope.low == 0) | (polytope.high == 0)
    is_rounding = jnp.abs(step) < problem.eps**ROUNDING_EXPONENT * max_abs(step)
    step = jnp.where(rests & is_rounding, 0, step)
    general = jnp.where(first.consistent, theta * duals / lengths, 0)
    members = polytope.equality | (duals > 0)
    conflicts = polytope.excess(cauchy.residual) > 2 * polytope.rounding
    tight = problem.padded(conflicts & ~problem.is_h[:count])
    free, multipliers, every = polytope.is_free(step), general, members
    if problem.bounded:  # which take up whatever of ∇L presses against them
        residual = point.gradient + general @ point.jacobian
        on_bounds = jnp.append(step <= polytope.low, step >= polytope.high)
        # Not before x is on them: a singular bound's gradient would excuse what is left of the way.
        holds = on_bounds & ((point.constraints[count:] == 0) | progress.is_troubled(state))
        of_bounds = jnp.where(holds, jnp.maximum(jnp.append(residual, -residual), 0), 0)
        multipliers, every = jnp.append(general, of_bounds), jnp.append(members, on_bounds)
    return Direction(
        step=step * scale,
        multipliers=multipliers,
        members=every,
        tight=tight,
        consistent=first.consistent & jnp.isfinite(max_abs(step)),
        duals=jnp.where(first.consistent, cauchy.duals, 0),
        normals=polytope.normals,
        lengths=lengths,
        gram=restricted(polytope.gram(free), members),
        scale=scale,
        free=free,
    )
