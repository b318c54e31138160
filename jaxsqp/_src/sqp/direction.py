"""What an SQP method's subproblem is given of the constraints, and what it must give back."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs
from jaxsqp._src.driver.check import degeneracy_probe, is_degenerate
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem

# An inconsistent subproblem is asked to remove this much less of the violation.
RELAXATION = 0.2
# Below this share, restoration takes over.
LEAST_RELAXATION = 2e-3
# The next Hessian's multipliers are at most this many times a first-order estimate.
MULTIPLIER_CAP = 10.0


class Direction(Protocol):
    @property
    def step(self) -> Array: ...

    @property
    def multipliers(self) -> Array:
        """By constraint."""

    @property
    def members(self) -> Array:
        """The constraints of the working set."""

    @property
    def tight(self) -> Array:
        """The inequalities that leave no interior."""

    @property
    def consistent(self) -> Array: ...

    @property
    def coordinates(self) -> Array:
        """The step, in coordinates in which the model's norm is about the plain one."""

    def as_step(self, coordinates: Array) -> Array: ...

    def correction(self, shift: Array) -> Array:
        """The coordinates of the least step that lowers each member by its entry of `shift`."""

    def response(self, shift: Array) -> Array:
        """That step itself. It is huge if the members' gradients are nearly dependent."""

    def tangent(self, normal: Array) -> Array:
        """The coordinates of a gradient's part that leaves the members as they are."""


def linearised(
    problem: Problem, state: State, local: Local, relaxation: Array | float
) -> tuple[Array, Array]:
    """The constants of the linearised constraints, if this share of each violation is to be
    removed, and which are imposed. Restoration keeps only those that must hold."""
    guarded, values = problem.is_bound | (problem.is_g & state.feasible), local.point.constraints
    imposed = (guarded | ~state.restoring) & (local.noise == 0)
    values = jnp.where(problem.is_h, values, values + local.margin)
    values = jnp.where(problem.is_h | (~guarded & (values > 0)), relaxation * values, values)
    return jnp.where(imposed, values, -problem.far), imposed


def restrained(local: Local, multipliers: Array, estimate: Array) -> Array:
    """The multipliers grow with H, and H with them. So for H they are held to an estimate without
    H·d, which is given times the constraints' scales."""
    largest = max_abs(multipliers * local.scale)
    limit = MULTIPLIER_CAP * max_abs(jnp.append(estimate, local.point.gradient * local.size))
    return multipliers * jnp.where(largest > limit, limit / largest, 1)


def lacks_qualification(problem: Problem, state: State, local: Local, found: Direction) -> Array:
    """Whether some members may be tangent to each other, or flat."""
    shift = jnp.sign(found.multipliers) * degeneracy_probe(problem, state, local)
    return is_degenerate(local, found.response(shift))
