"""From any start and in any units, a derivative is NumPy's solution of the KKT equations."""

import constructed
import jax
import pytest

SIZES = {"active-set": 16, "interior": 200, "limited-memory": 40}
# An error in x moves the Hessian, so a derivative is no more accurate than the solution.
TOLERANCES = {"float64": 1e-4, "float32": 1e-2}
SEEDS = range(4)


def check(errors, precision, share_solved):
    solved = {case: error for case, error in errors.items() if error is not None}
    assert {case: error for case, error in solved.items() if not error < TOLERANCES[precision]} == {}
    assert len(solved) >= share_solved * len(errors)


@pytest.mark.parametrize("precision", TOLERANCES)
@pytest.mark.parametrize("method", SIZES)
def test_derivatives(method, precision):
    with jax.enable_x64(precision == "float64"):
        errors = constructed.errors(SIZES[method], method, SEEDS)
    check(errors, precision, 0.75 if method == "limited-memory" else 0.95)


@pytest.mark.parametrize("method", ["active-set", "interior"])
def test_smoothed_derivatives_in_float32(method, float32):
    for mu in (0.0, 1e-4, 0.1):
        check(constructed.errors(SIZES[method], method, SEEDS[:2], mu), "float32", 0.95)
