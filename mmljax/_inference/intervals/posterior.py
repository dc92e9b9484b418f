"""Conditional and matching intervals: posterior quantiles, by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from ..._model.families.base import Family
from ..._numerics.elementary import log, slope_of
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Nodes, Rows
from ..._numerics.tabulated import DEPTH, Span, Tabulated, as_density, roughness
from ..._observations.sample import Sample
from ..._observations.schemes import RandomCensoring, TypeI, TypeII
from .likelihood_surface import FINE, NO_HAZARD, Slices, Surface, Tilt, covariance
from .quantities import LOG_OF_INFINITY, Bounds, Form, Quantity, crossed_if

_DEEPEST = 40.0
# With series no rougher than these, coarse bounds are the fine ones to 1e-7 of their distance.
_SMOOTH_SLICES, _SMOOTH_TABLES, _SMOOTH_INTEGRAND = 5e-6, 5e-6, 1e-3


def stopped_on_time(sample: Sample) -> Array:
    declared = isinstance(sample.scheme, TypeI)
    return ((sample.survivors > 0) | declared) & (not isinstance(sample.scheme, TypeII))


def _shape_law(surface: Surface) -> tuple[Tabulated, Slices, Each]:
    """The law of the log shape under the surface's prior, and its slices."""
    # The density of the shape is shape ** (failures - 2) times a log-concave function, so
    # it falls at least as fast as a gamma density. The margin covers the mode's error.
    mode = surface.mode(shape_power=1.0).point
    if surface.windowed:
        # Intervals say less of the shape than as many failures would, so its reach is measured.
        low, high = surface.frozen().shape_ends(mode, DEPTH + 4, _DEEPEST, shape_power=1.0)
        width = jnp.sqrt(covariance(surface.frozen().misfit(mode), False)[2])
        span = Span(
            mode[1], width, *(jnp.minimum(x, _DEEPEST) for x in (mode[1] - low, high - mode[1]))
        )
    else:
        power = (
            surface.chart.totals.failures - 1 + (0 if surface.tilt is None else surface.tilt.shape)
        )
        span = Span.of_log_gamma(mode[1], power, DEPTH + 4)
    span = lax.stop_gradient(span)
    slices, rough = surface.slices_across(span)
    return Tabulated.from_values(slices.log_integral, span), slices, rough


class Posterior(NamedTuple):
    """Nodes in the log shape with their probabilities, and the law of the offset at each."""

    log_shapes: Nodes
    weights: Nodes
    slices: Slices
    shapes: Tabulated | None  # the log shape's own law, unless it is known
    roughness: tuple  # of the slices across the shapes, and of each one's table

    @classmethod
    def of(cls, surface: Surface) -> "Posterior":
        if surface.known_shape:
            log_shapes = surface.start[1][None]
            return cls(
                log_shapes,
                jnp.ones_like(log_shapes),
                surface.slices(log_shapes),
                None,
                (),
            )
        shapes, slices, rough = _shape_law(surface)
        last = jnp.sum(shapes.weights * jnp.max(jnp.abs(slices.table.series[-3:]), 0), 0)
        return cls(shapes.nodes, shapes.weights, slices, shapes, (rough, last))


def conditional(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    """Quantiles of the pivots' law given the ancillary statistics (Lawless 1982)."""
    return _posterior_bounds(surface, tail)


def matching(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    """Posterior quantiles under a prior that follows the censoring; docs/methods.md derives it."""
    if not surface.known_shape:
        return _posterior_bounds(with_matching_prior(surface, sample), tail)
    # The chi-square rule: the lower bound allows for one more failure.
    extra, zero = stopped_on_time(sample).astype(tail.dtype), jnp.zeros_like(sample.largest)
    lower, upper = (
        _posterior_bounds(surface._replace(tilt=Tilt(x, zero)), tail) for x in (extra, zero)
    )
    return lambda quantity: jnp.stack([lower(quantity)[0], upper(quantity)[1]])


def with_matching_prior(surface: Surface, sample: Sample) -> Surface:
    on_time, zero = stopped_on_time(sample), jnp.zeros_like(sample.largest)
    # A tilt of 0 changes nothing, and lets every later step share one trace of the likelihood.
    peak = surface._replace(tilt=Tilt(zero, zero)).peak()
    w = jnp.exp(peak[1])[None] * sample.log_age - surface.chart.offset(peak)[None]
    tilt = jax.tree.map(
        lambda x: jnp.where(on_time, x, 0), matching_tilt(surface.family, sample, w)
    )
    return surface._replace(tilt=tilt)


def matching_tilt(family: type[Family], sample: Sample, w: Rows) -> Tilt:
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
    """On the coarse grid, a bound that it cannot vouch for is NaN."""
    log_shapes, weights, slices, shapes, rough = Posterior.of(surface)
    shape = jnp.exp(log_shapes)
    typical = slices.origin + slices.table.span.mode

    probabilities = jnp.stack([tail, 1 - tail])[:, None]

    def vouched(ends: Array, integrand: Callable[[], Nodes]) -> Array:
        if surface.grid == FINE:
            return ends
        least = jnp.minimum(tail, 1 - tail)
        smooth = (rough[0] < _SMOOTH_SLICES) & (rough[1] < _SMOOTH_TABLES * least)
        resolved = roughness(as_density(integrand())) < _SMOOTH_INTEGRAND * least
        return jnp.where(smooth[None] & resolved, ends, jnp.nan)

    def of_shape(quantity: Quantity) -> Array:
        assert shapes is not None
        ends = jnp.exp(_for_each_side(shapes).quantile(probabilities))
        ends = crossed_if(tail > 0.5, jnp.sort(jax.vmap(quantity.value)(ends, ends), 0))
        return vouched(ends, lambda: _for_each_side(weights))

    def lines(quantity: Quantity) -> tuple[Nodes, Nodes]:
        """At each shape, the quantity and its slope at the typical offset."""
        return slope_of(lambda x: jax.vmap(quantity.value)(x, shape), typical)

    def of_life(centre: Nodes, slope: Nodes, shifts: Callable[[Array], Nodes]) -> Array:
        """``shifts`` maps a value to how far from typical the offset is that gives it."""
        # The search starts at the median shape, in steps of about a standard deviation.
        reached = jnp.cumsum(weights, 0)
        places = jnp.stack([jnp.argmax(reached > p, 0) for p in (0.16, 0.5, 0.84)])
        infinite = centre > LOG_OF_INFINITY
        finite = jnp.where(infinite, jnp.max(jnp.where(infinite, 0, centre), 0)[None], centre)
        low, middle, high = jnp.take_along_axis(finite, places, 0)
        own = jnp.take_along_axis(slope * slices.table.span.width, places, 0)[1]
        error = jnp.hypot((high - low) / 2, own)

        table, chances = _for_each_side((slices.table, weights))

        def integrand(value: Array) -> Nodes:
            return chances * table.cdf(table.span.mode + jax.vmap(shifts, 0, 1)(value))

        def excess(value: Array) -> Array:
            # On this scale the cdf is nearly straight.
            below = jnp.clip(jnp.sum(integrand(value), 0), 1e-12, 1 - np.finfo(value.dtype).eps)
            return log(below / (1 - below)) - logit(probabilities)

        start = middle[None] + 0.6 * logit(probabilities) * error[None]
        ends = find_root(excess, start, error[None], quick=surface.grid != FINE)
        return vouched(ends, lambda: integrand(ends))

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
