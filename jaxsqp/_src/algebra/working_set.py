"""The working set and the factors that solve its equality-constrained subproblem.

`basis` is a matrix J with JᵀJ = H⁻¹, so in coordinates p, where the step is d = Jᵀp, the model
Hessian is the identity. J is rotated so that its first `count` rows span the members' gradients
N and the rest span their null space: JN = [R; 0]. `dual` holds R⁻ᵀ. Adding or dropping a member
is then one Householder reflection, and solving is two products with `dual`.
"""

import functools
from dataclasses import replace
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsqp._src.algebra.dense import BLOCKED_ORDER, indices, matvec, outer, pick, put, take, vecmat
from jaxsqp._src.control import loop, record, run_if

# A gradient is dependent when its part outside the members' span is below eps to this power:
# far above rounding, yet below the sqrt(eps) that an ill-conditioned Hessian can produce.
DEPENDENCE_EXPONENT = 2 / 3
# One blocked QR costs about as much as adding n / 16 members singly.
BLOCKED_SHARE = 16


class Normals(Protocol):
    """The gradients A of all constraints."""

    def normal(self, constraint: Array) -> Array: ...
    def times(self, step: Array) -> Array: ...


@record
class WorkingSet:
    basis: Array  # J, n × n
    dual: Array  # R⁻ᵀ, zero outside its leading count × count block
    gradient: Array  # J∇f
    members: Array  # the constraint in each of the n slots; meaningful below `count`
    slots: Array  # the slot of each constraint, or −1
    count: Array

    @property
    def occupied(self) -> Array:
        return indices(len(self.basis)) < self.count

    @property
    def includes(self) -> Array:
        """Which constraints are members."""
        return self.slots >= 0

    def gather(self, per_constraint: Array) -> Array:
        """The members' entries, by slot."""
        return jnp.where(
            self.occupied, take(per_constraint, self.members), jnp.zeros((), per_constraint.dtype)
        )

    def scatter(self, per_slot: Array) -> Array:
        """Slot values placed at their constraints, with zeros elsewhere."""
        return jnp.where(
            self.includes, take(per_slot, jnp.maximum(self.slots, 0)), jnp.zeros((), per_slot.dtype)
        )

    def solve(self, gradient: Array, values: Array) -> tuple[Array, Array]:
        """Minimise gradient·p + ½‖p‖² with values + Nᵀd = 0; return p and the multipliers."""
        normal = -matvec(self.dual, values)
        return jnp.where(self.occupied, normal, -gradient), -vecmat(normal + gradient, self.dual)


def empty(basis: Array, gradient: Array, constraint_count: int) -> WorkingSet:
    members, slots = jnp.zeros(len(basis), jnp.int32), jnp.full(constraint_count, -1, jnp.int32)
    return WorkingSet(basis, jnp.zeros_like(basis), gradient, members, slots, jnp.int32(0))


def dependence_threshold(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** DEPENDENCE_EXPONENT


def is_independent(working: WorkingSet, whitened: Array, threshold: float | None = None) -> Array:
    """Whether a gradient a, given as Ja, lies outside the span of the members."""
    signs = jnp.where(working.occupied, -((threshold or dependence_threshold(whitened)) ** 2), 1)
    return jnp.sum(whitened**2 * signs.astype(whitened.dtype)) > 0


def shares(working: WorkingSet, whitened: Array, scales: Array, scale: Array) -> Array:
    """The combination of the members that gives a dependent gradient a, given as Ja.

    A share counts only if a would be independent without that member, and if it is more than
    rounding when the members and a have these scales.
    """
    combination, threshold = vecmat(whitened, working.dual), dependence_threshold(whitened)
    reach = jnp.sqrt(jnp.sum(working.dual**2, axis=0) * (whitened @ whitened))
    size = jnp.abs(combination)
    return jnp.where(
        (size > threshold * reach) & (size * scales > threshold * scale), combination, 0
    )


def _reflector(vector: Array, slot: Array) -> tuple[Array, Array]:
    """u such that I − uuᵀ maps `vector` onto the slot's axis, and the coordinate it lands on."""
    length, entry = jnp.sqrt(vector @ vector), pick(vector, slot)
    landing = jnp.where(entry > 0, -length, length)
    mirror = jnp.where(indices(vector.size) == slot, entry - landing, vector)
    return mirror / jnp.sqrt(length * (length + jnp.abs(entry))), landing


def _reflect(working: WorkingSet, mirror: Array) -> WorkingSet:
    return replace(
        working,
        basis=working.basis - outer(mirror, vecmat(mirror, working.basis)),
        gradient=working.gradient - mirror * (mirror @ working.gradient),
    )


@jax.jit
def add(working: WorkingSet, constraint: Array, whitened: Array) -> WorkingSet:
    """Add an independent constraint whose gradient a is given as Ja."""
    slot = working.count
    mirror, landing = _reflector(jnp.where(working.occupied, 0, whitened), slot)
    # Written as a sum, this product would be stored whole before `dual` is updated in place.
    dual_row = jnp.where(indices(whitened.size) == slot, 1, -(whitened @ working.dual)) / landing
    return replace(
        _reflect(working, mirror),
        dual=put(working.dual, slot, dual_row),
        members=put(working.members, slot, constraint),
        slots=put(working.slots, constraint, slot),
        count=slot + 1,
    )


def drop(working: WorkingSet, slot: Array) -> WorkingSet:
    """Drop a member. The last member moves into its slot."""
    last = working.count - 1
    leaving, moving = pick(working.members, slot), pick(working.members, last)
    mirror, _ = _reflector(pick(working.dual, slot, axis=1), last)
    dual = working.dual - outer(mirror, vecmat(mirror, working.dual))
    dual, zeros = put(dual, slot, pick(dual, last, axis=1), axis=1), jnp.zeros_like(mirror)
    return replace(
        _reflect(working, mirror),
        dual=put(put(dual, last, zeros), last, zeros, axis=1),
        members=put(working.members, slot, moving),
        slots=put(put(working.slots, moving, slot), leaving, jnp.int32(-1)),
        count=last,
    )


@functools.partial(jax.jit, static_argnums=5)
def factorise(
    basis: Array,
    gradient: Array,
    normals: Normals,
    wanted: Array,
    first: Array,
    threshold: float | None = None,
) -> WorkingSet:
    """The working set of the `wanted` constraints, less any that depend on earlier ones.

    `gradient` is J∇f. Those marked `first` are tried before the others. A gradient is dependent
    if the share of it that lies outside their span is within `threshold`.
    """
    n, constraint_count = len(basis), wanted.size
    done, threshold = 2 * constraint_count, threshold or dependence_threshold(basis)
    rank = jnp.where(
        wanted, jnp.where(first, 0, constraint_count) + indices(constraint_count), done
    )
    working = empty(basis, gradient, constraint_count)
    start = working, jnp.min(rank)
    if n >= BLOCKED_ORDER:
        many = jnp.count_nonzero(wanted) > n // BLOCKED_SHARE
        start = run_if(many, lambda _: _add_block(working, normals, rank, threshold), start)

    def add_next(carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        working, current = carry
        constraint = jnp.where(current < constraint_count, current, current - constraint_count)
        whitened = matvec(working.basis, normals.normal(constraint))
        enters = is_independent(working, whitened, threshold)
        working = run_if(enters, lambda w: add(w, constraint, whitened), working)
        return working, jnp.min(jnp.where(rank > current, rank, done))

    return loop(lambda carry: carry[1] < done, add_next, start)[0]


def _add_block(
    vacant: WorkingSet, normals: Normals, rank: Array, threshold: float
) -> tuple[WorkingSet, Array]:
    """Add constraints by rank in one QR, up to the first dependent one. Return the next rank."""
    n, constraint_count = len(vacant.basis), rank.size
    done = 2 * constraint_count
    ranks = jnp.sort(jnp.pad(rank, (0, n + 1), constant_values=done))[: n + 1]
    members = ranks[:n] % constraint_count
    whitened = jax.vmap(normals.times)(vacant.basis)[:, members]
    reflectors, scales = jnp.linalg.qr(whitened, mode="raw")
    triangle = reflectors.T  # in its upper half
    lengths = jnp.linalg.norm(whitened, axis=0)
    usable = (ranks[:n] < done) & (jnp.abs(jnp.diagonal(triangle)) > threshold * lengths)
    count = jnp.min(jnp.where(usable, n, indices(n)))
    block = (indices(n) < count)[:, None] & (indices(n) < count)[None, :]
    identity = jnp.eye(n, dtype=triangle.dtype)
    dual = solve_triangular(jnp.where(block, triangle, identity), identity, trans="T")
    rotated = lax.linalg.ormqr(
        triangle, scales, jnp.column_stack([vacant.basis, vacant.gradient]), transpose=True
    )
    basis, gradient = rotated[:, :n], rotated[:, n]
    holds = (indices(constraint_count)[:, None] == members[None, :]) & (indices(n) < count)[None, :]
    slots = jnp.max(jnp.where(holds, indices(n)[None, :], -1), axis=1)
    return WorkingSet(basis, jnp.where(block, dual, 0), gradient, members, slots, count), pick(
        ranks, count
    )
