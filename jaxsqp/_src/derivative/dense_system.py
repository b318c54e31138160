"""The dense KKT matrix on a working set, factorised so that rank deficiency does no harm.

Dependent active constraints are left out, which does not change dx. The reduced Hessian may be
indefinite or singular. It gets its pseudo-inverse, which gives the shortest dx.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.dense import (
    BLOCKED_ORDER,
    TINY,
    diagonal_matrix,
    matmul,
    matvec,
    pick,
    put,
    vecmat,
)
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import cast, in_float64, record, repeat, widest
from jaxsqp._src.derivative import local_model
from jaxsqp._src.derivative.local_model import Anchor
from jaxsqp._src.driver.state import Report
from jaxsqp._src.kkt import scaling
from jaxsqp._src.kkt.solver import DATA_ULPS
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.model.problem import Point
from jaxsqp._src.sparse.matrix import Symmetric, as_matrix

# Curvature or a slope is rounding if it is within `DATA_ULPS` of the terms that form it, in the
# functions' precision, plus this many ulps in that of the factorisation.
ARITHMETIC_ULPS = 256


@record
class DenseSystem:
    point: Point
    hessian: Array
    constraints: WorkingSet  # whose basis ends with Z, which spans the null space
    curvatures: WorkingSet  # of the independent rows of ZᵀHZ

    def times(self, change: Array) -> Array:
        """The KKT matrix times (dx, dλ), where only the active constraints count."""
        (point, hessian), active = cast((self.point, self.hessian), change.dtype), self.active
        step, duals = jnp.split(change, [len(hessian)])
        upper = hessian @ step + point.combine(jnp.where(active, duals, 0))
        return jnp.concatenate([upper, jnp.where(active, point.times(step), 0)])

    @property
    def active(self) -> Array:
        return self.constraints.includes


def _shortest_step(working: WorkingSet, changes: Array) -> Array:
    """The one that changes each member by its entry."""
    return vecmat(matvec(working.dual, working.gather(changes)), working.basis)


def _reduced(hessian: Array, null: Array, count: Array) -> Array:
    """ZᵀHZ, where the first `count` rows of Zᵀ are zero. A loop can skip those."""
    if null.size <= TINY or len(null) >= BLOCKED_ORDER:
        return matmul(matmul(null, hessian), null.T)

    def add_row(k: Array, rows: Array) -> Array:
        return put(rows, count + k, matvec(null, vecmat(pick(null, count + k), hessian)))

    return repeat(len(null) - count, add_row, jnp.zeros_like(hessian))


def factorise(oracle: Oracle, report: Report, converged: Array) -> tuple[Anchor, DenseSystem]:
    problem, x, multipliers = oracle.problem, report.x, report.multipliers
    point = oracle.linearise(x)
    hessian = oracle.lagrangian_hessian(x, jnp.ones((), x.dtype), multipliers)
    # Equalities outside the working set depend on its members, or are rounding noise.
    wanted = report.active | (multipliers != 0)
    if problem.bounded:
        # A pinned variable follows its bounds even with no multiplier on them.
        pinned = problem.lower == problem.upper
        wanted = wanted | jnp.concatenate([jnp.zeros(problem.general, bool), pinned, pinned])
    rows, at_lower, at_upper = point.split(wanted)
    # Any NaN that is left in it reaches every derivative.
    hessian = local_model.finite_on_bounds(hessian, at_lower | at_upper)

    with in_float64():
        point = Point(x, point.fun, multipliers, x, point.jacobian)
        point, hessian = cast((point, hessian), widest(x.dtype))
        rounding = DATA_ULPS * problem.eps + ARITHMETIC_ULPS * float(jnp.finfo(hessian.dtype).eps)
        held = as_matrix(point.jacobian).only_rows(rows)
        basis = diagonal_matrix(scaling.equilibrated(Symmetric.of_dense(hessian), held)[0])
        first = (multipliers != 0) | (problem.is_h & wanted)
        frame = working_set.factorise(basis, point.x, point, wanted, first, rounding)
        null = jnp.where(frame.occupied[:, None], 0, frame.basis)
        reduced = _reduced(hessian, null, frame.count)
        terms = matvec(jnp.abs(null), matvec(jnp.abs(hessian), jnp.sum(jnp.abs(null), axis=0)))
        curved = jnp.max(jnp.abs(reduced), axis=1) > rounding * terms
        equations = replace(point, constraints=point.x, jacobian=reduced)
        identity = jnp.eye(x.size, dtype=reduced.dtype)
        curvatures = working_set.factorise(identity, point.x, equations, curved, curved, rounding)
    anchor = Anchor(x, multipliers, jnp.zeros_like(multipliers), frame.includes, converged)
    return anchor, DenseSystem(point, hessian, frame, curvatures)


def solve(_: Oracle, system: DenseSystem, right: Array) -> Array:
    """(dx, dλ) with H·dx + Aᵀdλ = primal and A·dx = dual, each pair stacked. It is symmetric."""
    frame, curvatures, hessian = system.constraints, system.curvatures, system.hessian
    with in_float64():
        primal, dual = jnp.split(right.astype(hessian.dtype), [len(hessian)])
        step = _shortest_step(frame, dual)
        reduced = jnp.where(frame.occupied, 0, matvec(frame.basis, primal - matvec(hessian, step)))
        flat = jnp.where(curvatures.occupied, 0, matvec(curvatures.basis, reduced))
        along = _shortest_step(curvatures, reduced - vecmat(flat, curvatures.basis))
        step += vecmat(jnp.where(frame.occupied, 0, along), frame.basis)
        duals = vecmat(matvec(frame.basis, primal - matvec(hessian, step)), frame.dual)
        return jnp.concatenate([step, frame.scatter(duals)]).astype(right.dtype)
