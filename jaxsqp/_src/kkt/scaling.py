"""Scaling a KKT matrix from its own entries, so that no choice of units can hide a part of it."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import ratio
from jaxsqp._src.control import repeat
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

# Sweeps of each kind. On controllers and meshes in random units from 1e-6 to 1e6, these leave the
# condition within a factor of 1,000 of what twice as many do.
GEOMETRIC_SWEEPS, RUIZ_SWEEPS = 2, 4
# An entry below this share of its row's largest, such as sin(π), is left out of geometric means.
NEGLIGIBLE_ENTRY = 1e-12

Scales = tuple[Array, Array]  # of the variables, and of the constraints


def _inverse_or_one(value: Array) -> Array:
    return jnp.where(value > jnp.finfo(value.dtype).tiny, 1 / value, 1)


def normalising(jacobian: Matrix, of_x: Array) -> Array:
    """The constraints' scales under which each row of |A| sums to 1."""
    return _inverse_or_one(abs(jacobian).times(of_x))


def _first_guess(curvature: Array, jacobian: Matrix) -> Scales:
    """It is the same in any units, if every variable has curvature.

    The scale |H_jj|^(−1/2) would let a variable with next to no curvature dwarf all others in its
    constraints. So from there, the entries of A are brought to a geometric mean of 1 in each row
    and column (Curtis and Reid), and then the largest curvature to 1.
    """
    is_curved, ones = curvature > jnp.finfo(curvature.dtype).tiny, jnp.ones_like(curvature)
    log_x = jnp.where(is_curved, -jnp.log(curvature) / 2, 0)
    typical = jnp.sum(log_x) / jnp.maximum(jnp.sum(is_curved, dtype=log_x.dtype), 1)
    log_x = jnp.where(is_curved, log_x, typical)
    if jacobian.entries.size:
        sizes, by_row = jnp.abs(jacobian.entries), jacobian.largest_in_rows(ones)
        counts = jacobian.scaled(_inverse_or_one(by_row), ones).entries
        counts = jnp.abs(counts) > NEGLIGIBLE_ENTRY
        pattern = jacobian.with_entries(counts.astype(ones.dtype))
        logs = jacobian.with_entries(jnp.log(jnp.where(counts, sizes, 1)))
        row_ones = jnp.ones_like(by_row)
        in_rows, in_columns = jnp.maximum(pattern.times(ones), 1), pattern.combine(row_ones)
        of_rows, of_columns = logs.times(ones), logs.combine(row_ones)

        def sweep(_: Array, log_x: Array) -> Array:
            log_rows = -(of_rows + pattern.times(log_x)) / in_rows
            mean = -(of_columns + pattern.combine(log_rows)) / in_columns
            return jnp.where(in_columns > 0, mean, log_x)

        log_x = repeat(GEOMETRIC_SWEEPS, sweep, log_x)
    of_x = jnp.exp(log_x)
    of_x *= jnp.sqrt(_inverse_or_one(jnp.max(curvature * of_x**2)))
    return of_x, normalising(jacobian, of_x)


def balanced(hessian: Symmetric, jacobian: Matrix, dual_diagonal: Array, start: Scales) -> Scales:
    """Scales under which each row of |K| sums to about 1 (Ruiz's method, in the 1-norm).

    That method is slow to notice an H that is faint beside A, since A fills those rows. But once
    all rows sum to 1, A has as large a share of the variables' rows as of the constraints'. So each
    sweep also multiplies f by half of the Newton step that would remove A's excess share.
    """
    hessian, jacobian = abs(hessian), abs(jacobian)

    def sweep(_: Array, scales: Scales) -> Scales:
        of_x, of_rows = scales
        from_h, in_columns = of_x * hessian.times(of_x), of_x * jacobian.combine(of_rows)
        from_c, in_rows = dual_diagonal * of_rows**2, of_rows * jacobian.times(of_x)
        shares = ratio(in_columns, from_h + in_columns)
        excess = jnp.sum(shares) - jnp.sum(ratio(in_rows, in_rows + from_c))
        slope = jnp.sum(shares * ratio(from_h, from_h + in_columns))
        lift = jnp.where(slope > jnp.finfo(slope.dtype).eps ** 2, excess / slope / 2, 1)
        lift = jnp.maximum(lift, 1)
        return (
            of_x * jnp.sqrt(_inverse_or_one(from_h + in_columns / lift)),
            of_rows * jnp.sqrt(_inverse_or_one(in_rows * lift + from_c)),
        )

    return repeat(RUIZ_SWEEPS, sweep, start)


def equilibrated(hessian: Symmetric, jacobian: Matrix) -> Scales:
    """For the matrix with C = 0."""
    start = _first_guess(jnp.abs(hessian.diagonal), jacobian)
    return balanced(hessian, jacobian, jnp.zeros_like(start[1]), start)
