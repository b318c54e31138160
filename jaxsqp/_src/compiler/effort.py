"""How XLA compiles a solve that is called straight from Python, where someone is waiting."""

from typing import Any

from jaxsqp._src import releases
from jaxsqp._src.compiler import kernel

# Optimisation makes up most of the first call's wait. With fewer entries than this in any array, a
# solve would have to be repeated dozens of times to win that back.
BRIEF_LOOP_BULK = 2**17
# Beside costly functions, the solver's own work matters only from this many entries on.
BRIEF_STAGE_BULK = 2**19
_SLOW_PASSES = ["while-loop-invariant-code-motion", "simplify-while-loops"]


def _options(is_brief: bool, fuses_sums: bool) -> dict[str, Any]:
    if not kernel.is_available():
        return {}
    options: dict[str, Any] = dict(releases.OLDER_GENERATOR)
    skipped = []
    if is_brief:
        options["xla_backend_optimization_level"] = 0
        skipped += _SLOW_PASSES
    # XLA would split each long sum, or give it to a library, which stops it from fusing with its
    # terms. That lengthens both the wait and the solve, for digits that only float32 misses.
    if fuses_sums:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        skipped.append("tree_reduction_rewriter")
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def compiler_options(bulk: int, only_float64: bool) -> dict[str, Any]:
    """For the loop and the functions together, whose largest array has this many entries."""
    return _options(bulk < BRIEF_LOOP_BULK, only_float64 and bulk >= kernel.ARRAY_LIMIT)


def for_stages(bulk: int, only_float64: bool) -> dict[str, Any]:
    return _options(bulk < BRIEF_STAGE_BULK, only_float64)


def for_functions() -> dict[str, Any]:
    return _options(is_brief=False, fuses_sums=False)


def least() -> dict[str, Any]:
    """For what runs once."""
    return _options(is_brief=True, fuses_sums=False)
