"""What a way to factorise a KKT matrix must do. None pivots by value, so each needs it regularised.

tiles.py        sparse LDLᵀ, for any pattern
blocks.py       Cholesky on dense blocks, for a band with a border
condensed.py    dense Cholesky
"""

from typing import Any, Protocol

from jax import Array

from jaxsqp._src.kkt.matrix import Kkt


class Factorisation(Protocol):
    """It works in scaled unknowns, and knows nothing of accuracy."""

    def least_dual(self, matrix: Kkt, inequalities: int) -> Array | float:
        """What it needs added to C, however small the regularisation is otherwise. The first
        `inequalities` rows have a C of their own."""

    def blank(self, matrix: Kkt) -> Any:
        """Zeros in the form of the factors."""

    def factorise(self, matrix: Kkt) -> tuple[Any, Array]:
        """The factors, and how many more negative eigenvalues there are than constraints. Any
        positive number will do for several."""

    def solve(self, factors: Any, right: Array) -> Array: ...
