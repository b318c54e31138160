"""Choosing how one lane's work is compiled and scheduled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
from jax.experimental import checkify

from jaxsqp._src.algebra.dense import full_precision
from jaxsqp._src.compiler import kernel
from jaxsqp._src.lanes import schedule
from jaxsqp._src.model.problem import Problem
from jaxsqp._src.options import Options

T = TypeVar("T")


def run_lanes(lane: Callable[..., T], options: Options, problem: Problem, *args: Any) -> T:
    """`lane(problem, *args)`, scheduled under any enclosing `vmap`. Not differentiable."""
    if not problem.functions.has_checks:
        return _launch(lane, options, problem, *args)
    # `checkify` cannot see into a schedule, so its errors pass through as values.
    error, result = _launch(checkify.checkify(lane), options, problem, *args)
    checkify.check_error(error)
    return result


def _launch(lane: Callable[..., T], options: Options, problem: Problem, *args: Any) -> T:
    # JAX cannot compile a reference inside the rule that schedules lanes in turn.
    in_turn = schedule.is_sequential(options.schedule) and not problem.functions.has_references
    with_kernels = in_turn and options.single_kernel and kernel.is_available()
    if with_kernels and problem.functions.is_small:
        problem = replace(problem, functions=problem.functions.for_kernel)
    leaves, structure = jax.tree.flatten((problem, *args))

    def flat_lane(*leaves: Any) -> T:
        # Set inside the lane, because a vmap rule may trace it again outside any caller's context.
        with full_precision():
            return lane(*jax.tree.unflatten(structure, leaves))

    if not in_turn:
        return flat_lane(*leaves)
    jitted = jax.jit(flat_lane)
    each, enclose = kernel.arrange(jitted, leaves) if with_kernels else (jitted, kernel.unmarked)
    return schedule.sequential(each, enclose)(*leaves)
