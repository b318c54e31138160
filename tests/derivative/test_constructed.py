"""From any start and in any units, a derivative is NumPy's solution of the KKT equations."""

import constructed
import jax
import pytest

pytestmark = pytest.mark.slow

SIZES = {"active-set": 16, "interior": 200, "limited-memory": 40}
# An error in x moves the Jacobian, so a derivative is no more accurate than the solution. The
# interior method gives each variable three digits.
TOLERANCES = {"float64": 1e-6, "float32": 1e-2, ("interior", "float64"): 1e-3}
SEEDS = range(4)


def check(errors, tolerance, share_solved):
    solved = {case: error for case, error in errors.items() if error is not None}
    assert {case: error for case, error in solved.items() if not error < tolerance} == {}
    assert len(solved) >= share_solved * len(errors)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("method", SIZES)
def test_derivatives(method, precision):
    with jax.enable_x64(precision == "float64"):
        errors = constructed.errors(SIZES[method], method, SEEDS)
    tolerance = TOLERANCES.get((method, precision), TOLERANCES[precision])
    check(errors, tolerance, 0.7 if method == "limited-memory" else 0.95)


@pytest.mark.parametrize("method", ["active-set", "interior"])
def test_smoothed_derivatives_in_float32(method, float32):
    for mu in (0.0, 1e-4, 0.1):
        errors = constructed.errors(SIZES[method], method, SEEDS[:2], mu)
        check(errors, TOLERANCES["float32"], 0.95)
