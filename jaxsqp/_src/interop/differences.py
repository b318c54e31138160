"""A Jacobian by second-order differences that stay within the bounds."""

from collections.abc import Callable

import numpy as np

_EPS = float(np.finfo(float).eps)
# The step, over the variable's size, at which truncation and rounding balance; and the error then.
STEP, ERROR = _EPS ** (1 / 3), _EPS ** (2 / 3)
# A step that changes no value by this share of itself is lost in rounding, as happens from a start
# that only stands for zero. It then grows by this factor, up to that for a size of 1.
LOST, GROWTH = _EPS ** (3 / 4), 100.0


def _along(
    function: Callable[[float], np.ndarray],
    at: float,
    value: np.ndarray,
    step: float,
    *bounds: float,
) -> tuple[np.ndarray, bool]:
    """The derivative through `at` and two more points, and whether the values told them apart."""
    lower, upper = bounds
    step = 2.0 ** round(float(np.log2(step)))  # which adds no rounding of its own
    above, below = min(step, (upper - at) / 2), min(step, (at - lower) / 2)
    choices = [(above, 2 * above), (-below, -2 * below)][:: 1 if above >= below else -1]
    derivative, seen = np.zeros_like(value), True
    for offsets in [(step, -step)] * bool(min(upper - at, at - lower) >= step) + choices:
        points = np.clip(at + np.array(offsets), lower, upper)
        a, b = points - at
        if 0 != a != b != 0:
            first, second = (function(point) - value for point in points)
            derivative = (first * b / a - second * a / b) / (b - a)
            seen = bool(np.any(np.maximum(abs(first), abs(second)) > LOST * abs(value)))
            if np.isfinite(derivative).all():  # otherwise the domain ends on that side
                break
    return derivative, seen


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    largest: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """`value` is the function's at x, and `largest` the largest |x| so far."""
    sizes = np.maximum(np.abs(x), np.where(largest > 0, np.minimum(largest, 1), 1))
    columns = []
    for k, size in enumerate(sizes):

        def moved(entry: float, k: int = k) -> np.ndarray:
            return function(np.where(np.arange(x.size) == k, entry, x))

        derivative, seen = _along(moved, x[k], value, STEP * size, lower[k], upper[k])
        while not seen and size < 1:
            size = min(GROWTH * size, 1)
            derivative, seen = _along(moved, x[k], value, STEP * size, lower[k], upper[k])
        columns.append(derivative)
    return np.column_stack(columns)
