"""Ipopt, through ipyopt, on dense derivatives."""

from collections.abc import Callable

import ipyopt
import numpy as np

# Ipopt reads anything beyond 1e19 as no limit.
NO_LIMIT = 2e19
SOLVED = (0, 1)  # to its tolerance, or to its "acceptable" level


def solve(
    values: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray], np.ndarray],
    hessian: Callable[[np.ndarray, np.ndarray], np.ndarray],
    inequalities: int,
    bounds: tuple[np.ndarray, np.ndarray],
    x0: np.ndarray,
    max_iter: int,
) -> tuple[np.ndarray, bool, int]:
    """Return x, whether Ipopt claims success, and its iterations.

    `values` stacks f, g and h; `slopes` is its Jacobian; `hessian(x, w)` is that of w · values.
    """
    n, m = x0.size, len(values(x0)) - 1
    triangle = np.tril_indices(n)

    def into(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        def fill(*args: np.ndarray) -> np.ndarray:
            args[-1][()] = function(*args[:-1])
            return args[-1]

        return fill

    problem = ipyopt.Problem(
        n,
        *(np.clip(side, -NO_LIMIT, NO_LIMIT) for side in bounds),
        m,
        np.where(np.arange(m) < inequalities, -NO_LIMIT, 0.0),
        np.zeros(m),
        tuple(axis.ravel() for axis in np.indices((m, n))),
        triangle,
        lambda x: float(values(x)[0]),
        into(lambda x: slopes(x)[0]),
        into(lambda x: values(x)[1:]),
        into(lambda x: slopes(x)[1:].ravel()),
        into(lambda x, multipliers, f_weight: hessian(x, np.r_[f_weight, multipliers])[triangle]),
        # By default Ipopt widens the bounds, and its answers then miss a strict check.
        ipopt_options={
            "print_level": 0,
            "sb": "yes",
            "max_iter": max_iter,
            "bound_relax_factor": 0.0,
        },
    )
    x, _, status = problem.solve(np.array(x0, float))
    return x, status in SOLVED, problem.stats["n_iter"]
