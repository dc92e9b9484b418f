"""Conditional and matching intervals: posterior quantiles, by quadrature."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from ..._model.families.base import Family
from ..._numerics.elementary import slope_of
from ..._numerics.roots import find_root
from ..._numerics.shapes import Nodes, Rows
from ..._numerics.tabulated import DEPTH, Span, Tabulated
from ..._observations.sample import Sample
from ..._observations.schemes import RandomCensoring, TypeI, TypeII
from .likelihood_surface import NO_HAZARD, Slices, Surface, Tilt
from .quantities import Bounds, Form, Quantity, crossed_if

SHAPE_NODES = 256


def stopped_on_time(sample: Sample) -> Array:
    declared = isinstance(sample.scheme, TypeI)
    return ((sample.survivors > 0) | declared) & (not isinstance(sample.scheme, TypeII))


def _shape_law(surface: Surface) -> tuple[Tabulated, Slices]:
    """The law of the log shape under the surface's prior, and its slices."""
    # The density of the shape is shape ** (failures - 2) times a log-concave function, so
    # it falls at least as fast as a gamma density. The margin covers the mode's error.
    mode = surface.mode(shape_power=1.0).point[1]
    power = surface.chart.totals.failures - 1 + (0 if surface.tilt is None else surface.tilt.shape)
    span = lax.stop_gradient(Span.of_log_gamma(mode, power, DEPTH + 4))
    slices = surface.slices_across(span, SHAPE_NODES)
    return Tabulated.from_values(slices.log_integral, span), slices


def conditional(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    """Quantiles of the pivots' law given the ancillary statistics (Lawless 1982)."""
    return _posterior_bounds(surface, tail)


def matching(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    """Posterior quantiles under a prior that follows the censoring; docs/methods.md derives it."""
    on_time, zero = stopped_on_time(sample), jnp.zeros_like(sample.largest)
    if surface.known_shape:
        # The chi-square rule: the lower bound allows for one more failure.
        extra = on_time.astype(zero.dtype)
        lower, upper = (
            _posterior_bounds(surface._replace(tilt=Tilt(x, zero)), tail) for x in (extra, zero)
        )
        return lambda quantity: jnp.stack([lower(quantity)[0], upper(quantity)[1]])
    # A tilt of 0 changes nothing, and lets every step below share one trace of the likelihood.
    peak = surface._replace(tilt=Tilt(zero, zero)).peak()
    w = jnp.exp(peak[1])[None] * sample.log_time - surface.chart.offset(peak)[None]
    tilt = jax.tree.map(
        lambda x: jnp.where(on_time, x, 0), _matching_tilt(surface.family, sample, w)
    )
    return _posterior_bounds(surface._replace(tilt=tilt), tail)


def _matching_tilt(family: type[Family], sample: Sample, w: Rows) -> Tilt:
    """The prior's powers, from each row's ``w`` at the ML fit."""
    cumulative, hazard = slope_of(lambda w: -family.standard_log_survival(w), w)
    score = family.hazard_slope(w) ** 2
    left, rise, gain = (
        jnp.sum(sample.survived * x, 0) for x in (cumulative, hazard, hazard * score)
    )
    # The slope of the location's log information, over that of the survivors' log hazard.
    slope = gain / jnp.sum(sample.failed * score, 0) * left / jnp.maximum(rise, NO_HAZARD)
    share = left / jnp.sum(sample.count * cumulative, 0)
    # Under random censoring the times alone give the shape's exact law.
    return Tilt(slope / 2, share * float(not isinstance(sample.scheme, RandomCensoring)))


def _for_each_side(tree: Any) -> Any:
    """An axis for the two bounds, before the datasets'. ``vmap`` would trace each loop again."""
    return jax.tree.map(lambda x: x[..., None, :], tree)


def _posterior_bounds(surface: Surface, tail: Array) -> Bounds:
    if surface.known_shape:
        log_shapes = surface.start[1][None]
        shapes, slices, weights = None, surface.slices(log_shapes), jnp.ones_like(log_shapes)
    else:
        shapes, slices = _shape_law(surface)
        log_shapes, weights = shapes.nodes, shapes.weights
    shape = jnp.exp(log_shapes)
    typical = slices.origin + slices.table.span.mode

    probabilities = jnp.stack([tail, 1 - tail])[:, None]

    def of_shape(quantity: Quantity) -> Array:
        assert shapes is not None
        ends = jnp.exp(_for_each_side(shapes).quantile(probabilities))
        return crossed_if(tail > 0.5, jnp.sort(jax.vmap(quantity.value)(ends, ends), 0))

    def lines(quantity: Quantity) -> tuple[Nodes, Nodes]:
        """At each shape, the quantity and its slope at the typical offset."""
        return slope_of(lambda x: jax.vmap(quantity.value)(x, shape), typical)

    def of_life(centre: Nodes, slope: Nodes, shifts: Callable[[Array], Nodes]) -> Array:
        """``shifts`` maps a value to how far from typical the offset is that gives it."""
        # The search starts at the median shape, in steps of about a standard deviation.
        reached = jnp.cumsum(weights, 0)
        places = jnp.stack([jnp.argmax(reached > p, 0) for p in (0.16, 0.5, 0.84)])
        low, middle, high = jnp.take_along_axis(centre, places, 0)
        own = jnp.take_along_axis(slope * slices.table.span.width, places, 0)[1]
        error = jnp.hypot((high - low) / 2, own)

        table, chances = _for_each_side((slices.table, weights))

        def excess(value: Array) -> Array:
            below = table.cdf(table.span.mode + jax.vmap(shifts, 0, 1)(value))
            return jnp.sum(chances * below, 0) - probabilities

        return find_root(
            excess, middle[None] + 0.6 * logit(probabilities) * error[None], error[None]
        )

    def of_linear(quantity: Quantity) -> Array:
        centre, slope = lines(quantity)
        return of_life(centre, slope, lambda value: (value[None] - centre) / slope)

    def of_curved(quantity: Quantity) -> Array:
        def shifts(value: Array) -> Nodes:
            def excess(shift: Nodes) -> Nodes:
                return jax.vmap(quantity.value)(typical + shift, shape) - value[None]

            return find_root(excess, jnp.zeros_like(shape), jnp.ones_like(shape))

        return of_life(*lines(quantity), shifts)

    functions: dict[Form, Bounds] = {
        Form.NOT_AT_ALL: of_shape,
        Form.LINEARLY: of_linear,
        Form.OTHERWISE: of_curved,
    }
    return lambda quantity: quantity.by_form(functions)
