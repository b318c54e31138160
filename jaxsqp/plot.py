"""Pictures of a solve. Needs matplotlib, which the `plot` extra installs."""

from jaxsqp._src.tools.plot import convergence, iterates

__all__ = ["convergence", "iterates"]
