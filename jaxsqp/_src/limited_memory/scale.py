"""The variables' scales.

A false difference of scale slows the method by its square, and among so many variables any one sign
of a difference turns up by chance. So they share a scale unless the evidence is strong.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._src.algebra.dense import GOLDEN_RATIO, irregular_vector, ratio
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem

# Sizes within this factor of the median count as the same.
SAME_SCALE = 30.0
# Faint derivatives, or growth, show a larger size only from this factor on.
OTHER_UNITS = 1e3
# The median is that of about this many variables.
MEDIAN_SAMPLE = 256
# A gradient step varies by this share, or variables that start alike could end so, at a saddle.
ASYMMETRY = 1e-3


def _median(values: Array) -> Array:
    """Of an irregular sample, since a regular one could meet only one kind of variable."""
    shares = np.arange(MEDIAN_SAMPLE, dtype=np.uint32) * GOLDEN_RATIO / 2**32
    sample = (
        values[(shares * values.size).astype(np.int32)] if values.size > shares.size else values
    )
    return jnp.sort(sample)[sample.size // 2]


def at_start(problem: Problem, state: State, local: Local) -> Array:
    known, width = state.scales, problem.upper - problem.lower
    sloped = jnp.where(jnp.isfinite(known.span), known.span, local.reach)
    sloped = jnp.where(width > 0, jnp.minimum(sloped, width), sloped)
    # A size is what the start shows, or else what both the slope and the probe's curvature do. Its
    # value is the curvature's: in k·(x − 1)² that gives 1/√k, which is right, and the slope 1/k.
    probed = local.size * jnp.abs(irregular_vector(sloped))  # the shape of the probe's offset
    curvature, usual = known.response / probed, _median(sloped)
    # The upper median of the sizes belongs with the lower median of the curvatures.
    curved = usual * jnp.sqrt(ratio(-_median(-curvature), curvature))
    differs = SAME_SCALE * jnp.maximum(sloped, curved) < usual
    differs |= jnp.minimum(sloped, curved) > SAME_SCALE * usual
    is_curved = (curved > 0) & (curvature > 0)
    size = jnp.maximum(known.start, jnp.where(is_curved, jnp.where(differs, curved, usual), sloped))
    typical = _median(size)
    is_large = (curved > 0) & (size > OTHER_UNITS * typical)
    is_large |= known.start > SAME_SCALE * typical
    return jnp.where(is_large | (SAME_SCALE * size < typical), size, typical)


def for_step(scale: Array, has_pairs: Array) -> Array:
    """Slightly uneven for a gradient step. Were they always, each cluster of equal curvatures would
    be spread out, and take several steps in place of one."""
    return jnp.where(has_pairs, scale, scale * (1 + ASYMMETRY * irregular_vector(scale)))


def regrown(scale: Array, x: Array) -> Array:
    """With a new one for each variable that has far outgrown its own, and the others too."""
    growth = jnp.abs(x) / scale
    growth /= jnp.maximum(_median(growth), 1)
    return jnp.where(growth > OTHER_UNITS, growth * scale, scale)
