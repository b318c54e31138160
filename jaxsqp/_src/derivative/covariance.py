"""How well the data determine a fit: (JᵀJ)⁻¹ on the null space of the active constraints."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.driver.contract import Outcome
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Covariance
from jaxsqp._src.status import Status

# With rows or columns of length 1, a singular value below eps to this power is rounding.
RANK_EXPONENT = 3 / 4
# A parameter is undetermined if its part in such a direction exceeds eps to this power.
PART_EXPONENT = 2 / 5


def _lengths(matrix: Array, axis: int, otherwise: Array | float) -> Array:
    """They only equilibrate, so the result does not depend on them."""
    lengths = jnp.linalg.norm(lax.stop_gradient(matrix), axis=axis)
    return jnp.where(lengths > 0, lengths, otherwise)


def _projector(problem: Problem, point: Point, active: Array, scale: Array) -> Array:
    """Onto the moves that the active constraints allow, in scaled variables."""
    general, lower, upper = point.split(active)
    free = ~(lower | upper | (problem.lower == problem.upper))
    normals = jnp.where(general[:, None] & free[None, :], point.jacobian * scale[None, :], 0)
    normals /= _lengths(normals, 1, 1)[:, None]
    across = jnp.linalg.pinv(normals, rtol=problem.eps**RANK_EXPONENT) @ normals
    return jnp.diag(free.astype(scale.dtype)) - across


def at(wanted: Covariance, oracle: Oracle, outcome: Outcome) -> Array:
    functions, report = oracle.functions.unchecked, outcome.report
    assert functions.residuals
    count = functions.residuals.size
    problem = replace(oracle.problem, residual_count=count, structure=None)
    oracle = replace(oracle, functions=functions, problem=problem)
    point, identity = oracle.linearise(report.x), jnp.eye(problem.n, dtype=report.x.dtype)
    scale = 1 / _lengths(point.residual_jacobian, 0, 1 / outcome.size)
    projector = _projector(problem, point, report.active, scale)
    # The second block keeps the directions that are held from passing for undetermined ones.
    rows = (point.residual_jacobian * scale[None, :]) @ projector
    stacked, rtol = jnp.concatenate([rows, identity - projector]), problem.eps**RANK_EXPONENT
    _, values, directions = jnp.linalg.svd(lax.stop_gradient(stacked), full_matrices=False)
    is_idle = values <= rtol * values[0]
    parts = jnp.linalg.norm(jnp.where(is_idle[:, None], directions, 0), axis=0)
    freedom = count + jnp.sum(is_idle) - jnp.round(lax.stop_gradient(jnp.trace(projector)))
    undetermined = (parts > problem.eps**PART_EXPONENT) | (freedom < (not wanted.absolute_sigma))

    if wanted.is_robust:  # Huber's sandwich, since outliers weigh less than their squares
        hessian = oracle.lagrangian_hessian(report.x, jnp.ones_like(point.fun), report.multipliers)
        hessian = projector @ (hessian * jnp.outer(scale, scale)) @ projector
        inverse = projector @ jnp.linalg.pinv(hessian + identity - projector, rtol=rtol) @ projector
        scores = (point.residuals[:, None] * rows) @ inverse
        matrix = inverse if wanted.absolute_sigma else scores.T @ scores
        squares = count
    else:
        response = projector @ jnp.linalg.pinv(stacked, rtol=rtol)[:, :count]
        matrix, squares = response @ response.T, point.residuals @ point.residuals
    variance = 1 if wanted.absolute_sigma else squares / jnp.maximum(freedom, 1)
    matrix *= variance * jnp.outer(scale, scale)
    matrix = jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, matrix)
    return matrix * jnp.where(outcome.status == int(Status.CONVERGED), 1, jnp.nan).astype(
        scale.dtype
    )


def standard_errors(covariance: Array) -> Array:
    """That of a parameter which is held is zero, and so is its derivative."""
    variances = jnp.diagonal(covariance)
    is_held = variances <= 0
    return jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, variances)))
