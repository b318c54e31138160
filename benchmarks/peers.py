"""CasADi's and SciPy's solvers on a workload."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import optimize

from benchmarks.workloads import Workload

_QUIET_SQP = {"print_header": False, "print_iteration": False, "print_status": False}
_QUIET_QRQP = {"print_iter": False, "print_header": False, "print_info": False}
PLUGINS: dict[str, tuple[str, dict[str, Any]]] = {
    "CasADi SQP, qrqp": (
        "sqpmethod",
        {**_QUIET_SQP, "qpsol": "qrqp", "qpsol_options": {**_QUIET_QRQP, "error_on_fail": False}},
    ),
    "CasADi SQP, daqp": (
        "sqpmethod",
        {**_QUIET_SQP, "qpsol": "daqp", "qpsol_options": {"error_on_fail": False}},
    ),
    "CasADi Ipopt": ("ipopt", {"ipopt": {"print_level": 0, "sb": "yes"}}),
    "CasADi Fatrop": ("fatrop", {"fatrop": {"print_level": 0}, "structure_detection": "auto"}),
}
_COMPILED = {
    "jit": True,
    "compiler": "shell",
    "jit_options": {"flags": ["-O3", "-march=native"]},
    "jit_cleanup": False,
}


def symbolic(workload: Workload) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """CasADi's form of the problem, and its limits."""
    x, p = (
        casadi.SX.sym("x", workload.starts.shape[1]),
        casadi.SX.sym("p", workload.parameters.shape[1]),
    )
    g, h = (
        casadi.vertcat(*c(x, p, casadi)) if c else casadi.SX(0, 1) for c in (workload.g, workload.h)
    )
    if workload.stage_order is not None:
        h = h[workload.stage_order]
    lower, upper = workload.bounds or (-np.inf, np.inf)
    limits = {
        "lbx": lower,
        "ubx": upper,
        "lbg": np.r_[np.full(g.numel(), -np.inf), np.zeros(h.numel())],
        "ubg": 0,
    }
    return {"x": x, "p": p, "f": workload.f(x, p, casadi), "g": casadi.vertcat(g, h)}, limits


def casadi_solver(
    workload: Workload, name: str, compiled: bool = True, **settings: Any
) -> tuple[casadi.Function, dict[str, np.ndarray]]:
    """A solver whose functions and derivatives are compiled C, or else expression graphs.
    The settings are Fatrop's."""
    problem, limits = symbolic(workload)
    plugin, options = PLUGINS[name]
    options = {
        **options,
        **_COMPILED,
        "jit": compiled,
        "print_time": False,
        "error_on_fail": False,
        "show_eval_warnings": False,
    }
    if plugin == "fatrop":
        options["fatrop"] = options["fatrop"] | settings
        options["equality"] = (limits["lbg"] == 0).tolist()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        options["jit_options"] = {**options["jit_options"], "cleanup": False}
        return casadi.nlpsol("solver", plugin, problem, options), limits


def casadi_batch(workload: Workload, name: str, count: int) -> Callable[[], Any]:
    """Solves the first `count` lanes through `map`, with no Python between them."""
    solver, limits = casadi_solver(workload, name)
    mapped, starts, parameters = (
        solver.map(count),
        casadi.DM(workload.starts[:count].T),
        casadi.DM(workload.parameters[:count].T),
    )
    return lambda: np.array(mapped(x0=starts, p=parameters, **limits)["x"]).T


def slsqp_batch(workload: Workload, count: int) -> Callable[[], Any]:
    """SciPy's SLSQP in a loop, with exact first derivatives from CasADi."""
    problem, limits = symbolic(workload)
    x, p, is_equality = problem["x"], problem["p"], limits["lbg"] == 0

    def with_derivative(expression: Any) -> dict[str, Callable[..., np.ndarray]]:
        value, slope = (
            casadi.Function("part", [x, p], [e])
            for e in (expression, casadi.jacobian(expression, x))
        )
        return {"fun": lambda *a: value(*a).full().ravel(), "jac": lambda *a: slope(*a).full()}

    objective = with_derivative(problem["f"])
    objective["jac"] = lambda *a, matrix=objective["jac"]: matrix(*a).ravel()
    groups = {"eq": np.flatnonzero(is_equality), "ineq": np.flatnonzero(~is_equality)}
    rows = [
        {"type": kind, **with_derivative(-problem["g"][chosen.tolist()])}
        for kind, chosen in groups.items()
        if chosen.size
    ]
    bounds = workload.bounds and optimize.Bounds(*workload.bounds)

    def solve(start: np.ndarray, parameter: np.ndarray) -> np.ndarray:
        constraints = [{**row, "args": (parameter,)} for row in rows]
        return optimize.minimize(
            x0=start,
            args=(parameter,),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            tol=1e-9,
            options={"maxiter": 500},
            **objective,
        ).x

    return lambda: np.array(list(map(solve, workload.starts[:count], workload.parameters[:count])))
