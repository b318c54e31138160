"""How well the data determine a fit: (JᵀJ)⁻¹ on the null space of the active constraints."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point
from jaxsqp._src.options import Covariance
from jaxsqp._src.status import Status

# With rows or columns of length 1, a singular value below eps to this power is rounding.
RANK_EXPONENT = 3 / 4


def _lengths(matrix: Array, axis: int, otherwise: Array | float = 1) -> Array:
    """They only equilibrate, so the result does not depend on them."""
    lengths = jnp.linalg.norm(lax.stop_gradient(matrix), axis=axis)
    return jnp.where(lengths > 0, lengths, otherwise)


def _scale(point: Point, normals: Array) -> Array:
    """Under which J's columns have length 1. A parameter that no residual reads is scaled like the
    others in its constraints."""
    known = 1 / _lengths(point.residual_jacobian, 0, jnp.inf)
    of_others = _lengths(normals / _lengths(normals * known, 1)[:, None], 0)
    return jnp.where(known > 0, known, 1 / of_others)


def _projector(normals: Array, free: Array, rtol: float) -> Array:
    """Onto the moves of the free variables that these constraints allow."""
    normals /= _lengths(normals, 1)[:, None]
    return jnp.diag(free.astype(normals.dtype)) - jnp.linalg.pinv(normals, rtol=rtol) @ normals


def _is_unresolved(directions: Array, values: Array, floor: Array) -> Array:
    """Which parameters would owe most of their variance to the directions whose singular values
    are below the floor, even if these were as large as that. `directions` has a row for each."""
    is_lost = (values <= floor)[:, None]
    variances = (directions / jnp.maximum(values, floor)[:, None]) ** 2
    return jnp.sum(jnp.where(is_lost, variances, -variances), axis=0) > 0


def _inverse_hessian(
    oracle: Oracle, x: Array, multipliers: Array, moves: Array, others: Array, rounding: Array
) -> tuple[Array, Array]:
    """That of the cost, in the coordinates of these moves, which are rows; and which parameters it
    leaves unresolved. `others` fills in the coordinates that are no move.

    The moves make JᵀJ the identity. Formed in the parameters themselves, the Hessian would have
    the square of J's condition, which for a line through years is more than float32 holds.
    """
    hessian = moves @ lax.map(lambda move: oracle.hessian_product(x, multipliers, move), moves).T
    hessian = (hessian + hessian.T) / 2 + others
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(hessian))
    lost = jnp.where(values <= rounding, vectors, 0)
    parts = vectors.T @ lax.stop_gradient(moves)
    unresolved = _is_unresolved(parts, jnp.sqrt(jnp.maximum(values, 0)), jnp.sqrt(rounding))
    return jnp.linalg.inv(hessian + lost @ lost.T), unresolved


def at(wanted: Covariance, oracle: Oracle, outcome: Outcome) -> Array:
    functions, report = oracle.functions.unchecked, outcome.report
    assert functions.residuals
    count = functions.residuals.size
    problem = replace(oracle.problem, residual_count=count, structure=None)
    oracle = replace(oracle, functions=functions, problem=problem)
    point, identity = oracle.linearise(report.x), jnp.eye(problem.n, dtype=report.x.dtype)
    general, lower, upper = point.split(report.active)
    free, rtol = ~(lower | upper | (problem.lower == problem.upper)), problem.eps**RANK_EXPONENT
    normals = jnp.where(general[:, None] & free[None, :], point.jacobian, 0)
    scale = _scale(point, normals)
    projector = _projector(normals * scale, free, rtol)
    # The second block keeps the directions that are held from passing for unresolved ones.
    rows, held = (point.residual_jacobian * scale) @ projector, identity - projector
    stacked = lax.stop_gradient(jnp.concatenate([rows, held]))
    _, values, directions = jnp.linalg.svd(stacked, full_matrices=False)
    is_idle = values <= rtol * values[0]
    freedom = count + jnp.sum(is_idle) - jnp.round(lax.stop_gradient(jnp.trace(projector)))
    unresolved = _is_unresolved(directions, values, rtol * values[0]) | (values[0] == 0)
    unresolved |= freedom < (not wanted.absolute_sigma)

    if wanted.is_robust:  # Huber's sandwich, since outliers weigh less than their squares
        basis = jnp.where(is_idle[:, None], 0, directions / values[:, None])
        moves, of_held = basis @ projector, basis @ held
        others = of_held @ of_held.T + jnp.diag(is_idle.astype(scale.dtype))
        # J's rounding, as those moves magnify it.
        rounding = rtol + problem.eps * values[0] / jnp.min(jnp.where(is_idle, jnp.inf, values))
        inverse, is_flat = _inverse_hessian(
            oracle, report.x, report.multipliers, moves * scale, others, rounding
        )
        scores = (point.residuals[:, None] * (rows @ basis.T)) @ inverse @ moves
        matrix = moves.T @ inverse @ moves if wanted.absolute_sigma else scores.T @ scores
        squares, unresolved = count, unresolved | is_flat
    else:
        response = projector @ jnp.linalg.pinv(jnp.concatenate([rows, held]), rtol=rtol)[:, :count]
        matrix, squares = response @ response.T, point.residuals @ point.residuals
    variance = 1 if wanted.absolute_sigma else squares / jnp.maximum(freedom, 1)
    matrix *= variance * jnp.outer(scale, scale)
    matrix = jnp.where(unresolved[:, None] | unresolved[None, :], jnp.inf, matrix)
    return matrix * jnp.where(outcome.status == int(Status.CONVERGED), 1, jnp.nan).astype(
        scale.dtype
    )


def standard_errors(covariance: Array) -> Array:
    """That of a parameter which is held is zero, and so is its derivative."""
    variances = jnp.diagonal(covariance)
    is_held = variances <= 0
    return jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, variances)))
