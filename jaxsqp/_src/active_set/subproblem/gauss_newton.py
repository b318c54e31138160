"""The model of a sum of squares: Gauss–Newton's, with Levenberg–Marquardt damping.

H = RᵀR + damping · diag(metric) for the residuals' Jacobian R. It is never formed, since squaring R
would lose half the digits: the model's factor comes from orthogonalising R's columns.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.active_set.iterate.state import State
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra.dense import indices, matvec, max_abs, outer, pick, put, vecmat
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import record, repeat
from jaxsqp._src.model.problem import Problem

# No variable is damped by less than this share of the strongest, each over its own size. One that
# hardly matters yet would otherwise be thrown to where it never matters again.
LEAST_SLOPE = 0.1
# A column within this many ulps of the span of the others depends on them.
DEPENDENT_ULPS = 1e3
# The residuals' curvature is measured over this share of the step, if that is longer than eps to
# the second power. The step is cut to where its bend is the third share of it.
PROBE, SHORTEST_EXPONENT, MOST_BEND = 0.1, 1 / 3, 0.5


@record
class Fit:
    residuals: Array
    columns: Array  # Rᵀ
    slopes: Array  # the largest norm of each column so far
    metric: Array
    basis: Array
    gradient: Array  # in that basis, taken from the residuals and not from ∇f
    full_rank: Array
    terms: Array  # that each residual adds up, to first order


def _orthogonalised(
    columns: Array, residuals: Array, damping: Array, eps: float
) -> tuple[Array, ...]:
    """Modified Gram–Schmidt, which is as accurate for least squares as Householder's QR.

    Each line is a column, followed by the combination of the columns that it now is. The last line
    is the residuals.
    """
    n, count = columns.shape
    lines = jnp.vstack([columns, residuals])
    lines = jnp.hstack([lines, jnp.eye(n + 1, n, dtype=lines.dtype)])
    is_data = indices(count + n) < count
    weights, least = jnp.where(is_data, 1, damping), (DEPENDENT_ULPS * eps) ** 2

    def take_out(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lines, gradient, full_rank = carry
        line = pick(lines, k)
        square, spread = weights @ line**2, line[count:] @ line[count:]
        # A direction that changes no residual gets an ordinary stiffness, so x stays put along it.
        flat = square <= least * spread
        line = jnp.where(flat & is_data, 0, line) / jnp.sqrt(jnp.where(flat, spread, square))
        shares = jnp.where(indices(n + 1) > k, matvec(lines, weights * line), 0)
        return (
            put(lines - outer(shares, line), k, line),
            put(gradient, k, shares[n]),
            full_rank & ~flat,
        )

    start = lines, jnp.zeros(n, lines.dtype), jnp.bool_(True)
    lines, gradient, full_rank = repeat(n, take_out, start)
    return lines[:n, count:], gradient, full_rank


def model(problem: Problem, state: State) -> Fit:
    x, functions = state.point.x, problem.functions
    residuals = functions.residual_values(x, problem.parameters)
    columns = functions.residual_jacobian(x, problem.parameters).T
    columns = jnp.where(jnp.isfinite(columns), columns, 0)  # as of a pinned variable
    slopes = jnp.maximum(state.curvature.slopes, jnp.sqrt(jnp.sum(columns**2, axis=1)))
    scale = jnp.maximum(slopes, LEAST_SLOPE * max_abs(slopes * state.size) / state.near_reach)
    scale = jnp.where(scale > 0, scale, 1 / state.near_reach)
    basis, gradient, full_rank = _orthogonalised(
        columns / scale[:, None], residuals, state.curvature.damping, problem.eps
    )
    terms = vecmat(jnp.abs(x), jnp.abs(columns))
    return Fit(residuals, columns, slopes, scale**2, basis / scale, gradient, full_rank, terms)


def bend(
    problem: Problem, state: State, local: Linearisation, fit: Fit, step: Array, working: WorkingSet
) -> tuple[Array, Array]:
    """The geodesic acceleration b for the arc x + t·step + t²·b, and the longest t to trust it for.

    It lets a step follow a curved valley. It leaves the working set's rows as they are.
    """
    x, stride = local.point.x, max_abs(step / local.size)
    length = PROBE * jnp.minimum(1, state.progress.radius / stride)
    probe = problem.clip(x + jnp.where(jnp.isfinite(stride), length * step, 0))
    there = problem.functions.residual_values(probe, problem.parameters)
    remainder = (there - fit.residuals - vecmat(probe - x, fit.columns)) / length**2
    force = matvec(working.basis, matvec(fit.columns, remainder))
    found = -vecmat(jnp.where(working.occupied, 0, force), working.basis)
    share = jnp.sqrt((fit.metric @ found**2) / (fit.metric @ step**2))
    usable = (
        (stride > problem.eps**SHORTEST_EXPONENT) & ~state.curvature.stale & jnp.isfinite(share)
    )
    return jnp.where(usable, found, 0), jnp.where(usable, jnp.minimum(MOST_BEND / share, 1), 1)
