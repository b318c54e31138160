"""Steps 1 to 5 of Luo, Zhu, He and Long (2011), with the three repairs of docs/method.md.

Equation numbers are the paper's. Step 0 is in `start`, Step 6 in `arc_search` and Step 7 in
`acceptance`. Throughout, g includes the bounds and a few ulps of margin against rounding.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsqp._src.active_set.subproblem.direction import Direction
from jaxsqp._src.active_set.subproblem.linearisation import Linearisation
from jaxsqp._src.algebra import working_set
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import loop, record
from jaxsqp._src.model.problem import Point, Problem
from jaxsqp._src.options import Options


@record
class Steps:
    """The paper's quantities at one iterate; a and v are by slot of the working set."""

    working: WorkingSet
    a: Array
    v: Array
    d0: Array
    d: Array
    d_tilde: Array


@record
class Arc:
    """What the paper's method knows beyond the step d. It searches along x + td + t²d̃."""

    d_tilde: Array
    d0_norm: Array  # it stops when this is small


def sub_algorithm_a(point: Point, g: Array, epsilon0: float) -> WorkingSet:
    """Step 1: halve ε until the ε-active gradients (2.2) have det(AᵀA) ≥ ε.

    The paper's loop never ends if active gradients are dependent. This one ends when ε reaches
    rounding level, with an independent subset of them.
    """
    identity = jnp.eye(point.x.size, dtype=g.dtype)

    def attempt(carry: tuple[Array, WorkingSet, Array]) -> tuple[Array, WorkingSet, Array]:
        epsilon = carry[0]
        near = g >= -epsilon
        frame = working_set.factorise(identity, point.gradient, point, near, near)
        log_det = -2 * jnp.sum(
            jnp.log(jnp.where(frame.occupied, jnp.abs(jnp.diagonal(frame.dual)), 1))
        )
        regular = (frame.count == jnp.sum(near, dtype=jnp.int32)) & (log_det >= jnp.log(epsilon))
        return epsilon / 2, frame, regular | (epsilon < working_set.dependence_threshold(g))

    empty = working_set.empty(identity, point.gradient, g.size)
    return loop(
        lambda carry: ~carry[2], attempt, (jnp.asarray(epsilon0, g.dtype), empty, jnp.bool_(False))
    )[1]


def _multiplier_estimate(point: Point, working: WorkingSet) -> Array:
    """Step 2: solve A¹a = −∇f₁ (2.3), on the rows of A that partial pivoting selects."""
    used = working.occupied
    normals = jnp.where(used[None, :], jax.vmap(point.normal, out_axes=1)(working.members), 0)
    factors, _, order = lax.linalg.lu(normals)
    factors = jnp.where(
        used[:, None] & used[None, :], factors, jnp.eye(used.size, dtype=factors.dtype)
    )
    forward = solve_triangular(
        factors, jnp.where(used, -point.gradient[order], 0), lower=True, unit_diagonal=True
    )
    return solve_triangular(factors, forward)


def steps(problem: Problem, local: Linearisation, basis: Array, options: Options) -> Steps:
    point, g = local.point, local.values
    frame = sub_algorithm_a(point, g, options.epsilon0)
    active = frame.includes
    working = working_set.factorise(basis, basis @ point.gradient, point, active, active)

    def subproblem(a: Array) -> tuple[Array, Array]:
        """Step 3: d₀ and v of (2.4)."""
        coordinates, v = working.solve(working.gradient, jnp.where(a < 0, -a, working.gather(g)))
        return coordinates @ working.basis, v

    def shortest_step(by_slot: Array) -> Array:
        """A(AᵀA)⁻¹ · by_slot."""
        return (frame.dual @ by_slot) @ frame.basis

    # Repair 2: where (2.3) gives no descent, a = −(AᵀH⁻¹A)⁻¹AᵀH⁻¹∇f does.
    a = _multiplier_estimate(point, working)
    descends = point.gradient @ subproblem(a)[0] < 0
    a = jnp.where(descends, a, -(working.gradient @ working.dual))
    d0, v = subproblem(a)

    # Step 4. Repair 2 again: |∇fᵀd₀| stands for d₀ᵀHd₀ in (2.6).
    e = frame.occupied.astype(g.dtype)
    length = jnp.linalg.norm(d0)
    mu = -(frame.gradient @ frame.dual)
    delta = length * jnp.abs(point.gradient @ d0) / (2 * jnp.abs(mu @ e) * length + 1)  # (2.6)
    d = d0 - delta * shortest_step(e)  # (2.5)

    # Step 5. Repair 1: (2.7) without its factor δ. Repair 3: no d̃ that is longer than d.
    remainder = problem.values(point.x + d)[1] - point.rows - point.times(d)  # (2.8)
    d_tilde = -shortest_step(length**options.tau * e + frame.gather(remainder))  # (2.7)
    d_tilde = jnp.where(jnp.linalg.norm(d_tilde) <= jnp.linalg.norm(d), d_tilde, 0)
    return Steps(working, a, v, d0, d, d_tilde)


def straight(step: Array) -> Arc:
    return Arc(jnp.zeros_like(step), jnp.linalg.norm(step))


def direction(
    problem: Problem, local: Linearisation, basis: Array, options: Options
) -> tuple[Direction, Arc]:
    found = steps(problem, local, basis, options)
    return Direction(
        step=found.d,
        coordinates=coordinates_of(found.d, found.working.basis),
        working=found.working,
        multipliers=found.working.scatter(jnp.maximum(found.v, 0)),
        tight=jnp.zeros(local.values.size, bool),
        consistent=jnp.isfinite(jnp.sum(found.d)),
        escaping=jnp.bool_(False),
    ), Arc(found.d_tilde, jnp.linalg.norm(found.d0))


def coordinates_of(step: Array, basis: Array) -> Array:
    """p with step = Jᵀp."""
    return jnp.linalg.solve(basis.T, step)
