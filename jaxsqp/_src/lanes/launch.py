"""Choosing how one lane's work is compiled and scheduled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax

from jaxsqp._src import releases
from jaxsqp._src.algebra.dense import solver_settings
from jaxsqp._src.compiler import kernel
from jaxsqp._src.lanes import schedule
from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.oracle import Oracle
from jaxsqp._src.options import Options, Settings

T = TypeVar("T")


def uses_kernels(options: Options, functions: Functions) -> bool:
    in_turn = schedule.is_sequential(options.schedule) and not functions.has_references
    return in_turn and options.single_kernel and kernel.is_available()


def run_lanes(lane: Callable[..., T], settings: Settings, oracle: Oracle, *args: Any) -> T:
    """`lane(oracle, *args)`, scheduled under any enclosing `vmap`. Not differentiable."""
    if not oracle.functions.has_checks:
        return _launch(lane, settings, oracle, *args)
    # `checkify` cannot see into a schedule, so its errors pass through as values.
    checkify = releases.experimental("checkify")
    error, result = _launch(checkify.checkify(lane), settings, oracle, *args)
    checkify.check_error(error)
    return result


def _launch(lane: Callable[..., T], settings: Settings, oracle: Oracle, *args: Any) -> T:
    options = settings.options
    # The sparse factorisation makes its own kernels.
    with_kernels = uses_kernels(options, oracle.functions) and settings.is_dense
    if with_kernels and oracle.functions.is_small:
        oracle = replace(oracle, functions=oracle.functions.for_kernel)
    leaves, structure = jax.tree.flatten((oracle, *args))

    def flat_lane(*leaves: Any) -> T:
        # Set inside the lane, because a vmap rule may trace it again outside any caller's context.
        with solver_settings():
            return lane(*jax.tree.unflatten(structure, leaves))

    if oracle.functions.has_references:  # which JAX cannot compile inside a rule for `vmap`
        return flat_lane(*leaves)
    jitted = jax.jit(flat_lane)
    if not schedule.is_sequential(options.schedule):
        return schedule.in_lockstep(jitted)(*leaves)
    each, enclose = kernel.arrange(jitted, leaves) if with_kernels else (jitted, kernel.unmarked)
    return schedule.sequential(each, enclose)(*leaves)
