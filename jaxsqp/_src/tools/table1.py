"""The five problems of the paper's Table 1, from Hock and Schittkowski (1981).

All but HS66 use only indexing and arithmetic, so that the benchmarks can hand the
same definitions to other solvers. As in the paper, bounds are constraints of g.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class TableProblem:
    f: Callable[..., Any]
    g: Callable[..., list[Any]]
    start: tuple[float, ...]
    optimum: float
    paper_value: float
    paper_iterations: int


def _box(x: Any, *limits: tuple[float, float]) -> list[Any]:
    return [
        constraint
        for i, (low, high) in enumerate(limits)
        for constraint in (low - x[i], x[i] - high)
    ]


def _hs30_f(x: Any) -> Any:
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2


def _hs30_g(x: Any) -> list[Any]:
    return [1 - x[0] ** 2 - x[1] ** 2, *_box(x, (1, 10), (-10, 10), (-10, 10))]


def _hs43_f(x: Any) -> Any:
    x1, x2, x3, x4 = (x[i] for i in range(4))
    return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4


def _hs43_g(x: Any) -> list[Any]:
    x1, x2, x3, x4 = (x[i] for i in range(4))
    return [
        x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8,
        x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10,
        2 * x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 - 5,
    ]


def _hs66_f(x: Any) -> Any:
    return 0.2 * x[2] - 0.8 * x[0]


def _hs66_g(x: Any) -> list[Any]:
    return [jnp.exp(x[0]) - x[1], jnp.exp(x[1]) - x[2], *_box(x, (0, 100), (0, 100), (0, 10))]


def _hs100_f(x: Any) -> Any:
    x1, x2, x3, x4, x5, x6, x7 = (x[i] for i in range(7))
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def _hs100_g(x: Any) -> list[Any]:
    x1, x2, x3, x4, x5, x6, x7 = (x[i] for i in range(7))
    return [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]


def _hs113_f(x: Any) -> Any:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = (x[i] for i in range(10))
    coupled = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2
    middle = (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2
    return (
        coupled + middle + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
    )


def _hs113_g(x: Any) -> list[Any]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = (x[i] for i in range(10))
    return [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        (x1 - 8) ** 2 / 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]


TABLE_1 = {
    "HS30": TableProblem(_hs30_f, _hs30_g, (1, 1, 1), 1.0, 0.999999929472, 14),
    "HS43": TableProblem(_hs43_f, _hs43_g, (0, 0, 0, 0), -44.0, -43.9999999999998, 21),
    "HS66": TableProblem(_hs66_f, _hs66_g, (0, 1.05, 2.9), 0.5181632741815, 0.518163274180, 12),
    "HS100": TableProblem(
        _hs100_f, _hs100_g, (1, 2, 0, 4, 0, 1, 1), 680.6300573744, 680.630057374463, 18
    ),
    "HS113": TableProblem(
        _hs113_f, _hs113_g, (2, 3, 5, 5, 1, 2, 7, 3, 6, 10), 24.3062090682, 24.306209068269, 45
    ),
}
