"""The first iterate, and that of restoration: inside the bounds, scaled, and with multipliers."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsqp._src.algebra.dense import max_abs, ratio
from jaxsqp._src.control import choose
from jaxsqp._src.driver.scaling import DECISIVE_SPAN, SPAN_SLACK
from jaxsqp._src.driver.state import State
from jaxsqp._src.interior import barrier, complementarity
from jaxsqp._src.interior.state import ESTIMATE, ITERATE, MEASURE, Filter, Iterate, Memory, Scaling
from jaxsqp._src.interior.view import View
from jaxsqp._src.sparse.matrix import Symmetric, largest_in_rows

# A cold start keeps this share of each variable's scale from its bounds (κ₁ of the paper).
PUSH = 1e-2
# Its barrier parameter (μ₀).
FIRST_MU = 0.1
# That of a warm start is this share of its KKT error.
WARM_SHARE = 1e-3
# f and the constraints are scaled down until no gradient exceeds this (g_max), and up until they
# change by its inverse. It is also the distance beyond which a bound starts with less multiplier.
STEEPEST = 100.0


def is_warm(state: State) -> Array:
    return jnp.any(state.multipliers != 0)


def _distances(view: View) -> Array:
    """How far each variable may have to go: its reach, or its share of the way to feasibility."""
    local, count, jacobian = view.local, view.problem.general, view.local.point.jacobian
    # A larger reach may come of one faint gradient, and this scale is kept for good.
    reach = jnp.maximum(local.size, jnp.minimum(local.reach, 1))
    violations = local.violations[:count]
    rates = abs(jacobian).times(reach)
    # In multiples of the reach. Curvature may get there long before a faint gradient does.
    ways = jnp.minimum(ratio(violations, rates), jnp.sqrt(violations / view.state.scales.bend))
    shares = jnp.where((rates > 0) & (violations > 0), ways / rates, 0)
    direct = reach * jnp.maximum(reach * largest_in_rows(jacobian.T, shares), 1)
    # Bounds that are about that far apart, or less, say how far.
    width = view.problem.upper - view.problem.lower
    direct = jnp.maximum(direct, jnp.where(width <= SPAN_SLACK * jnp.max(direct), width, 0))
    # One that only occurs beside such variables has to keep up with them.
    rates = abs(jacobian).times(direct)
    influence = largest_in_rows(jacobian.T, jnp.where(rates > 0, 1 / rates, 0))
    most = jnp.max(direct / reach) * reach
    return jnp.maximum(direct, jnp.where(influence > 0, jnp.minimum(1 / influence, most), 0))


def _scaling(view: View, hessian: Symmetric, products: Array) -> Scaling:
    """The factors that make gradients moderate. At a stationary start, curvature stands in."""
    point, width = view.local.point, view.problem.upper - view.problem.lower
    # Most models are typed in units that suit them, so only a scale far from 1 is believed. But how
    # much a product may give way depends on the square of the scale.
    far = _distances(view)
    believed = (far > DECISIVE_SPAN) | jnp.any(products)
    of_x = jnp.where(believed, far, jnp.minimum(1, SPAN_SLACK * view.local.reach))
    of_x = jnp.where(view.free, jnp.minimum(of_x, width), 1)

    def factor(steepest: Array, extent: Array) -> Array:
        raised = jnp.where(extent > 0, jnp.maximum(1 / (STEEPEST * extent), 1), 1)
        return jnp.minimum(STEEPEST / steepest, raised)

    rates, values = point.jacobian.largest_in_rows(of_x), jnp.abs(view.softened(point.constraints))
    change = jnp.abs(point.gradient) @ of_x + abs(hessian).times(of_x) @ of_x
    steepest = max_abs(point.gradient * of_x)
    of_f = factor(steepest, change)
    of_constraints = factor(rates, jnp.where(rates > 0, rates + values, 0))
    if view.problem.bounded:
        # A product's scaled multiplier will be about 1, which must not dwarf the gradient of f.
        share = jnp.where(steepest > 0, jnp.minimum(of_f * steepest, 1), 1)
        extents = complementarity.extents(view, of_x)
        of_constraints = jnp.where(products, share / extents, of_constraints)
    return Scaling(of_f, of_constraints, of_x)


def _clearance(view: View) -> Array:
    """From each bound. It errs low, since a variable is never again taken to be far smaller than it
    has been, and constraints need hold only relative to that."""
    of_x, known, reach = view.own.scaling.of_x, view.state.scales, view.local.reach
    # A zero that no function yet depends on is taken to be like the largest of the other zeros.
    are_like = jnp.isfinite(known.span) & (known.start == 0)
    usual = jnp.where(jnp.any(are_like), jnp.max(jnp.where(are_like, reach, 0)), 1)
    small = jnp.minimum(of_x, jnp.where(are_like | (known.start > 0), reach, usual))
    # The first move inflates the measured sizes, so only a large scale calls for another.
    scale = jnp.where(of_x > 1, of_x, jnp.where(view.state.progress.retries == 0, small, 0))
    width = view.problem.upper - view.problem.lower
    room = PUSH * jnp.minimum(jnp.maximum(jnp.abs(view.bounds), scale[None]), width[None])
    return jnp.where(view.binding, room, 0)


def _cold(view: View, room: Array) -> Memory:
    own, known = view.own, view.own.scaling
    of_g = known.of_constraints[: view.m]
    slacks = jnp.maximum(room, PUSH / of_g)
    duals = view.padded(1 / jnp.maximum(1 / of_g, slacks / STEEPEST) / known.of_f)
    of_bounds = 1 / jnp.maximum(known.of_x[None], own.iterate.gaps / STEEPEST) / known.of_f
    iterate = replace(own.iterate, slacks=slacks, duals=duals)
    iterate = replace(iterate, bound_duals=jnp.where(view.binding, of_bounds, 0))
    room = _clearance(view)
    x = iterate.x + view.on_x(jnp.where(2 * iterate.gaps < room, room - iterate.gaps, 0))
    moves = jnp.any(x != iterate.x)
    return replace(
        own,
        iterate=iterate,
        proposed=view.placed(iterate, x),
        mu=FIRST_MU / known.of_f,
        stage=jnp.where(moves, jnp.int32(MEASURE), ESTIMATE),
    )


def _warm(view: View, room: Array) -> Memory:
    """Take mu from how far the point now is from a solution, and centre each pair for that mu."""
    known, multipliers, count = view.own.scaling, view.state.multipliers, view.problem.general
    of_bounds = jnp.maximum(multipliers[count:].reshape(view.binding.shape), 0)
    iterate = replace(view.own.iterate, slacks=jnp.maximum(room, 0), duals=multipliers[:count])
    iterate = replace(iterate, bound_duals=jnp.where(view.binding, of_bounds, 0))
    error = barrier.residuals(view.having(replace(view.own, iterate=iterate))).kkt_error
    mu = jnp.clip(WARM_SHARE * error, view.problem.eps ** (3 / 4), FIRST_MU) / known.of_f

    def centred(gaps: Array, duals: Array, scale: Array) -> tuple[Array, Array]:
        balanced = scale * jnp.sqrt(mu * known.of_f)
        gaps = jnp.maximum(gaps, jnp.minimum(mu / jnp.maximum(duals, 0), balanced))
        return gaps, jnp.maximum(duals, mu / gaps)

    m = view.m
    slacks, of_g = centred(iterate.slacks, iterate.duals[:m], 1 / known.of_constraints[:m])
    gaps, of_bounds = centred(iterate.gaps, iterate.bound_duals, known.of_x[None])
    x = iterate.x + view.on_x(jnp.where(view.binding, gaps - iterate.gaps, 0))
    duals = jnp.concatenate([of_g, iterate.duals[view.m :]])
    iterate = Iterate(iterate.x, slacks, duals, iterate.gaps, jnp.where(view.binding, of_bounds, 0))
    return replace(view.own, iterate=iterate, proposed=view.placed(iterate, x), mu=mu)


def _fresh_filter(view: View) -> Filter:
    theta = view.violation(view.residual(view.local.point.constraints, view.own.iterate))
    return replace(view.own.filter.cleared(), reference=jnp.maximum(theta, 1))


def measured(view: View, hessian: Symmetric, may_be_warm: bool) -> Memory:
    """The first iterate, now that the derivatives are known. A warm one is still to be moved to."""
    point, own = view.local.point, view.own
    products = complementarity.recognised(view) if view.problem.bounded else own.complementary
    iterate, scaling = view.placed(own.iterate, point.x), _scaling(view, hessian, products)
    own = replace(own, iterate=iterate, scaling=scaling, complementary=products)
    view, room = view.having(own), -(view.softened(point.constraints) + view.margin)[: view.m]
    own = _cold(view, room)
    if may_be_warm:
        own = choose(is_warm(view.state), _warm(view, room), own)
    return replace(own, filter=_fresh_filter(view.having(own)))


def reweighed(view: View) -> Memory:
    """With a new factor for each constraint that started far steeper than it is now, as a quotient
    does beside its pole. The steps and the filter would otherwise ignore it."""
    own, known = view.own, view.own.scaling
    rates = view.local.point.jacobian.largest_in_rows(view.metric)
    is_faint = (rates > 0) & (known.of_constraints < jnp.minimum(STEEPEST**-2 / rates, 1))
    is_faint &= ~own.complementary & ~view.restoring
    raised = jnp.where(is_faint, jnp.minimum(1 / rates, 1), known.of_constraints)
    own = replace(own, scaling=replace(known, of_constraints=raised))
    return replace(
        own, filter=choose(jnp.any(is_faint), _fresh_filter(view.having(own)), own.filter)
    )


def with_estimate(view: View, solution: Array) -> Iterate:
    """With the least-squares multipliers of the equalities, unless they are implausibly large."""
    iterate, known = view.own.iterate, view.own.scaling
    change = jnp.where(view.is_g, 0, solution[iterate.x.size :])
    plausible = max_abs(change * known.of_f / known.of_constraints) <= 10 * STEEPEST
    return replace(iterate, duals=iterate.duals + jnp.where(plausible, change, 0))


def for_new_objective(view: View) -> Memory:
    """On the central path of restoration's problem if that has just begun, or else of f's."""
    own, iterate = view.own, view.own.iterate
    scaled = view.weights * view.residual(view.local.point.constraints, iterate)
    largest = max_abs(scaled)
    # f's begins again, since a low mu would jam the steps from wherever restoration has led.
    mu = PUSH * largest * jnp.minimum(largest, 1)
    mu = jnp.where(view.restoring, mu, FIRST_MU / own.scaling.of_f)
    of_h = jnp.where(view.restoring, view.weights * scaled, 0)
    duals = jnp.where(view.is_g, view.padded(mu / iterate.slacks), of_h)
    of_bounds = jnp.where(view.binding, mu / iterate.gaps, 0)
    return replace(
        own,
        iterate=replace(iterate, duals=duals, bound_duals=of_bounds),
        stage=jnp.where(view.restoring, jnp.int32(ITERATE), ESTIMATE),
        mu=mu,
        restoration_scale=jnp.minimum(largest, 1) ** -2,
        regularisation=replace(own.regularisation, inertia=0 * mu, damping=0 * mu),
    )
