"""A restart from any success gains nothing. That needs no known answer, so the families vary."""

import jax
import numpy as np
import pytest

from benchmarks.families import EASY, solved

MEMBERS = 24
# The restart stays within this of the point, or it might rightly find another minimum.
NEIGHBOURHOOD = 0.02


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_a_restart_gains_nothing(method, dtype, tolerance):
    problems = EASY.members(MEMBERS, dtype)
    with jax.enable_x64(dtype == "float64"):
        first = jax.device_get(solved(EASY, problems, method))
        x, reach = first["x"], NEIGHBOURHOOD * problems["unit"]
        lower, upper = (
            np.clip(x + s * reach, problems["lower"], problems["upper"]) for s in (-1, 1)
        )
        again = solved(EASY, problems | {"x0": x, "lower": lower, "upper": upper}, method)
    gain = (first["cost"] - again["cost"]) / (1 + abs(first["cost"]))
    false = np.flatnonzero(first["success"] & again["success"] & (gain > tolerance))
    assert [(EASY.names[k // MEMBERS], k % MEMBERS) for k in false] == []
    assert np.mean(first["success"] & again["success"]) >= 0.98
