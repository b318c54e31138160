"""Differentiable nonlinear constrained optimisation in pure JAX."""

from jaxsqp._src.api import solve
from jaxsqp._src.options import Options
from jaxsqp._src.solution import Solution
from jaxsqp._src.status import Status

__all__ = ["Options", "Solution", "Status", "solve"]
