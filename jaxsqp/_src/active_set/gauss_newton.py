"""The model of a sum of squares: Gauss–Newton's, with Levenberg–Marquardt damping.

H = RᵀR + damping · diag(metric) for the residuals' Jacobian R. It is never formed, since squaring R
would lose half the digits: the model's factor comes from orthogonalising R's columns.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.state import Direction, Model, Step
from jaxsqp._src.algebra.dense import indices, matvec, max_abs, outer, pick, put, vecmat
from jaxsqp._src.control import choose, record, repeat
from jaxsqp._src.driver import curvature
from jaxsqp._src.driver.contract import Trial
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem, Values
from jaxsqp._src.model.stopping import RESIDUAL_ULPS
from jaxsqp._src.sqp.line_search import Search
from jaxsqp._src.sqp.merit import Merit

# A fit starts with the damping that Marquardt chose, of a metric with a unit diagonal.
FIRST_DAMPING = 1e-3
# No variable is damped by less than this share of the strongest, each over its own size. One that
# hardly matters yet would otherwise be thrown to where it never matters again.
LEAST_NORM = 0.1
# A column within eps to this power of the span of the others depends on them. That is 20 ulps of
# float32, which must tell a line's slope from its offset where t is 100,000 ± 10.
DEPENDENT_EXPONENT = 13 / 16
# The residuals' curvature is measured over this share of the step.
PROBE = 0.1
# The last step must be within tol to this power of each parameter.
STEP_EXPONENT = 7 / 8
# No parameter counts as less than this share of its size.
SMALL_PARAMETER = 1e-2
# A step is slow if it gains less than this share of f.
SLOW_GAIN = 1e-2
# The model has misjudged such a step if it missed the curvature by this share.
MISJUDGED = 0.25


@record
class FitMemory:
    norms: Array  # as in `Fit`
    free: Array  # the slots of the last working set's null space
    expected: Array  # the change of ∇L over the last step that the model predicts, in those slots
    slow: Array  # that step gained little


@record
class Fit:
    norms: Array  # the largest of each column of R so far
    metric: Array
    basis: Array
    gradient: Array  # in that basis, taken from the residuals and not from ∇f
    full_rank: Array
    terms: Array  # that each residual adds up, to first order


def _orthogonalised(
    columns: Array, residuals: Array, damping: Array, eps: float
) -> tuple[Array, ...]:
    """Modified Gram–Schmidt, which is as accurate for least squares as Householder's QR.

    Each row is a column of R, followed by the combination of the columns that it now is. The last
    row is the residuals.
    """
    n, count = columns.shape
    rows = jnp.vstack([columns, residuals])
    rows = jnp.hstack([rows, jnp.eye(n + 1, n, dtype=rows.dtype)])
    is_data = indices(count + n) < count
    weights, least = jnp.where(is_data, 1, damping), eps ** (2 * DEPENDENT_EXPONENT)

    def take_out(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, gradient, full_rank = carry
        row = pick(rows, k)
        square, spread = weights @ row**2, row[count:] @ row[count:]
        # A direction that changes no residual gets an ordinary stiffness, so x stays put along it.
        flat = square <= least * spread
        row = jnp.where(flat & is_data, 0, row) / jnp.sqrt(jnp.where(flat, spread, square))
        shares = jnp.where(indices(n + 1) > k, matvec(rows, weights * row), 0)
        return (
            put(rows - outer(shares, row), k, row),
            put(gradient, k, shares[n]),
            full_rank & ~flat,
        )

    start = rows, jnp.zeros(n, rows.dtype), jnp.bool_(True)
    rows, gradient, full_rank = repeat(n, take_out, start)
    return rows[:n, count:], gradient, full_rank


def model(problem: Problem, state: State, local: Local) -> Fit:
    point, known = state.point, state.own.model
    columns = point.residual_jacobian.T
    norms = jnp.maximum(known.fit.norms, jnp.sqrt(jnp.sum(columns**2, axis=1)))
    # A faint column makes a reach large, and so a start that was given overrules it.
    reach = jnp.where(state.scales.start > 0, jnp.maximum(local.size, 1), local.reach)
    reach = jnp.minimum(reach, local.reach)
    scale = jnp.maximum(norms, LEAST_NORM * max_abs(norms * local.size) / reach)
    scale = jnp.where(scale > 0, scale, 1 / local.reach)
    basis, gradient, full_rank = _orthogonalised(
        columns / scale[:, None], point.residuals, known.damping, problem.eps
    )
    terms = vecmat(jnp.abs(point.x), jnp.abs(columns))
    return Fit(norms, scale**2, basis / scale, gradient, full_rank, terms)


def is_settled(
    problem: Problem, state: State, local: Local, fit: Fit, direction: Direction, merit: Merit
) -> Array:
    """A fit is for its parameters, so its step must be smaller, and its data's units do not count.

    An undamped Gauss–Newton step is free of units and tells the error of x, however flat f is.
    """
    magnitude = jnp.maximum(jnp.abs(state.point.x), SMALL_PARAMETER * local.size)
    rounding = problem.eps * state.point.fun + jnp.sum(
        (RESIDUAL_ULPS * problem.eps * fit.terms) ** 2
    )
    small = max_abs(direction.step / magnitude) <= problem.limits.tol**STEP_EXPONENT
    undamped = (state.own.model.damping == 0) | (merit.stride == 0)
    return (small | (jnp.abs(merit.slope) <= rounding)) & undamped


def first_trial(search: Search) -> Trial:
    """One that only measures the residuals' curvature, which a cut of 0 marks. A step that is short
    or from the whole Hessian needs none."""
    trial, problem = search.first_trial(), search.problem
    probes = (search.merit.stride > problem.eps ** (1 / 3)) & ~curvature.rebuilds(search.state)
    arc = replace(trial.own, bend=jnp.zeros_like(trial.x), cut=jnp.where(probes, 0, trial.own.cut))
    return replace(
        trial, x=jnp.where(probes, search.point_at(PROBE * trial.length), trial.x), own=arc
    )


def judge(
    search: Search, direction: Direction, trial: Trial, values: Values, judged: Trial
) -> Trial:
    """After the probe, the arc follows a curved valley (geodesic acceleration), leaving the working
    set's constraints as they are. It is cut to where its bend is half its length."""
    point, working, metric = search.state.point, direction.working, direction.metric
    remainder = (
        values.residuals - point.residuals - matvec(point.residual_jacobian, trial.x - point.x)
    )
    pull = matvec(working.basis, vecmat(remainder, point.residual_jacobian))
    bend = (
        -vecmat(jnp.where(working.occupied, 0, pull), working.basis) / (PROBE * trial.length) ** 2
    )
    share = jnp.sqrt((metric @ bend**2) / (metric @ direction.step**2))
    bend, share = (jnp.where(jnp.isfinite(share), own, 0) for own in (bend, share))
    length = jnp.minimum(1 / (2 * share), trial.length)
    arc = replace(trial.own, bend=bend, cut=jnp.ones_like(length))
    bent = replace(trial, x=search.point_at(length, length**2 * bend), length=length, own=arc)
    return choose(trial.own.cut == 0, bent, judged)


def remembered(
    state: State, step: Step, trial: Trial, coordinates: Array, is_long: Array
) -> FitMemory:
    direction, fun = step.direction, state.point.fun
    damped = state.own.model.damping * direction.metric * (trial.x - state.point.x)
    expected = coordinates - matvec(direction.working.basis, damped)
    slow = (fun - trial.values.fun < SLOW_GAIN * fun) & ~is_long
    return FitMemory(step.fit.norms, ~direction.working.occupied, expected, slow)


def misjudged(model: Model, change: Array) -> Array:
    """Whether the last step was slow for want of curvature that this model leaves out: that of
    large residuals, and of the constraints."""
    miss = jnp.where(model.fit.free, matvec(model.basis, change) - model.fit.expected, 0)
    modelled = jnp.where(model.fit.free, model.last_step, 0)
    return model.fit.slow & (miss @ miss > MISJUDGED**2 * modelled @ modelled)
