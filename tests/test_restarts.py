"""A restart from any success gains nothing. That needs no known answer, so the families vary."""

import jax
import numpy as np
import pytest

from benchmarks.families import EASY, solved

pytestmark = pytest.mark.slow

MEMBERS = 24
# The restart stays within this of the point, or it might rightly find another minimum.
NEIGHBOURHOOD = 0.02
TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


def assert_no_gain(method, dtype, names):
    count = MEMBERS * len(EASY.names) // len(names)  # so that every batch has the same shape
    problems = EASY.members(count, dtype, names)
    with jax.enable_x64(dtype == "float64"):
        first = jax.device_get(solved(EASY, problems, method))
        x, reach = first["x"], NEIGHBOURHOOD * problems["unit"]
        lower, upper = (
            np.clip(x + s * reach, problems["lower"], problems["upper"]) for s in (-1, 1)
        )
        again = solved(EASY, problems | {"x0": x, "lower": lower, "upper": upper}, method)
    gain = (first["cost"] - again["cost"]) / (1 + abs(first["cost"]))
    false = np.flatnonzero(first["success"] & again["success"] & (gain > TOLERANCE[dtype]))
    assert [(names[k // count], k % count) for k in false] == []
    assert np.mean(first["success"] & again["success"]) >= 0.98


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("method", ["active-set", "interior", "limited-memory"])
def test_a_restart_gains_nothing(method, dtype):
    assert_no_gain(method, dtype, EASY.names)


def test_limited_memory_does_not_take_a_narrow_valley_for_the_noise_floor():
    assert_no_gain(
        "limited-memory", "float32", ["stiff quadratic, box", "curved valley, obstacles"]
    )
