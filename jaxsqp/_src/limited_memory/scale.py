"""The variables' scales.

A false difference of scale slows the method by its square, and among so many variables any one sign
of a difference turns up by chance. So they share a scale unless the evidence is strong.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import irregular_vector, ratio
from jaxsqp._src.driver.state import Local, State
from jaxsqp._src.model.problem import Problem

# Sizes within this factor of the median count as the same.
SAME_SCALE = 30.0
# Faint derivatives, or growth, show a larger size only from this factor on.
OTHER_UNITS = 1e3
# The median is that of about this many variables.
MEDIAN_SAMPLE = 256
# Scales differ by this share, or variables that start alike would stay so, and end at a saddle.
ASYMMETRY = 1e-3


def _median(values: Array) -> Array:
    sample = values[:: 1 + values.size // MEDIAN_SAMPLE]
    return jnp.sort(sample)[sample.size // 2]


def at_start(problem: Problem, state: State, local: Local) -> Array:
    known, width = state.scales, problem.upper - problem.lower
    sloped = jnp.where(jnp.isfinite(known.span), known.span, local.reach)
    sloped = jnp.where(width > 0, jnp.minimum(sloped, width), sloped)
    # A size is what the start shows, or else what both the slope and the probe's curvature do.
    curvature = known.response / local.size
    curved = _median(sloped) * jnp.sqrt(ratio(_median(curvature), curvature))
    size = jnp.maximum(known.start, jnp.where(curved > 0, jnp.minimum(sloped, curved), sloped))
    typical = _median(size)
    is_large = (curved > 0) & (size > OTHER_UNITS * typical)
    is_large |= known.start > SAME_SCALE * typical
    scale = jnp.where(is_large | (SAME_SCALE * size < typical), size, typical)
    return scale * (1 + ASYMMETRY * irregular_vector(scale))


def regrown(scale: Array, x: Array) -> Array:
    """With a new one for each variable that has far outgrown its own, and the others too."""
    growth = jnp.abs(x) / scale
    growth /= jnp.maximum(_median(growth), 1)
    return jnp.where(growth > OTHER_UNITS, growth * scale, scale)
