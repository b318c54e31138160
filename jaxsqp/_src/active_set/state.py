"""What the active-set method keeps from one pass to the next, and what it works out in each."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import indices, matvec, vecmat
from jaxsqp._src.algebra.working_set import WorkingSet
from jaxsqp._src.control import record
from jaxsqp._src.sqp.merit import Merit


@record
class Model:
    """The Hessian model H, stored as J with JᵀJ = H⁻¹."""

    basis: Array
    exists: Array  # otherwise a diagonal one is guessed from the probe
    proven: Array  # it descends from second derivatives or a warm start, and not from that guess
    stale: Array  # it must be rebuilt from second derivatives before it is used
    age: Array  # updates since it was built; in a fit, steps that Gauss–Newton misjudged
    damping: Array  # added to the next rebuilt Hessian, in its own metric
    last_step: Array  # in J's coordinates
    fit: Any = None  # what a fit remembers


@record
class Memory:
    model: Model
    working: Array  # the constraints that the next subproblem starts from
    penalty: Array  # the merit function's weights
    relaxation: Array  # the share of the violation that the subproblem must remove
    radius: Array  # the longest first trial, over the reach of x
    repeated: Array  # the last pass was at this point too, and asked for second derivatives


@record
class Direction:
    """The subproblem's solution, and what was learnt in finding it."""

    step: Array
    coordinates: Array  # of the step, in the working set's basis
    working: WorkingSet
    multipliers: Array  # by constraint
    tight: Array  # inequalities that leave no interior
    consistent: Array
    metric: Array  # the diagonal in which damping is measured
    replaced: Array  # by slot of the first working set: the Hessian's pivot had to be changed
    first_count: Array  # the members of that working set

    @property
    def members(self) -> Array:
        return self.working.includes

    @property
    def convexified(self) -> Array:
        """Whether the Hessian was not positive definite on that working set's null space."""
        return jnp.any(self.replaced & (indices(self.replaced.size) >= self.first_count))

    def as_step(self, coordinates: Array) -> Array:
        return vecmat(coordinates, self.working.basis)

    def correction(self, shift: Array) -> Array:
        return -matvec(self.working.dual, self.working.gather(shift))

    def response(self, shift: Array) -> Array:
        return self.as_step(self.correction(shift))

    def tangent(self, normal: Array) -> Array:
        return jnp.where(self.working.occupied, 0, matvec(self.working.basis, normal))


@record
class Step:
    direction: Direction
    merit: Merit
    fit: Any  # the Gauss–Newton model, if f is a sum of squares
    relaxes: Array  # the subproblem is to be solved again, asking for less
    rebuilds: Array  # or with second derivatives that know the multipliers just found
    strong: Array  # the constraints whose multipliers are more than rounding
