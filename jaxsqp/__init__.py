"""Differentiable nonlinear constrained optimisation in pure JAX."""

from jaxsqp import plot
from jaxsqp._src.interface.api import least_squares, solve
from jaxsqp._src.interop.optax_transform import KeepFeasibleState, keep_feasible
from jaxsqp._src.interop.scipy_adapter import scipy_method
from jaxsqp._src.logbook import History
from jaxsqp._src.multistart import MultistartResult, multistart
from jaxsqp._src.options import Options
from jaxsqp._src.solution import Fit, Multipliers, Solution
from jaxsqp._src.status import Status
from jaxsqp._src.tools.projection import project
from jaxsqp._src.tools.sampling import sample_starts

__version__ = "0.4.0"

__all__ = [
    "Fit",
    "History",
    "KeepFeasibleState",
    "Multipliers",
    "MultistartResult",
    "Options",
    "Solution",
    "Status",
    "keep_feasible",
    "least_squares",
    "multistart",
    "plot",
    "project",
    "sample_starts",
    "scipy_method",
    "solve",
]
