"""Wald, profile likelihood, conditional and matching intervals for a block of datasets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from .._model.censoring import RandomCensoring, TypeI, TypeII
from .._model.data import Data
from .._model.elementary import slope_of
from .._model.family import Family
from .._model.precision import choice
from .._model.sample import Sample, benign_unless, nan_unless
from .._model.status import Status, unless_failed
from .._solvers.charts import Pair
from .._solvers.roots import find_root, golden_section
from .._solvers.tabulated import DEPTH, Span, Tabulated
from .likelihood_surface import NO_HAZARD, Slices, Surface, Tilt, covariance
from .quantities import Location, OneOf, Quantity, Shape

SHAPE_NODES = 256
_COARSE_ANGLES = 16

# Gives a quantity's lower and upper bounds, on a new first axis and on its unbounded scale. Each
# fails with probability `tail`, so they cross if that is above a half.
Bounds = Callable[[Quantity], Array]
# Gives a quantity's ML estimate and standard error, on that scale.
DeltaMethod = Callable[[Quantity], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Request:
    family: type[Family]
    kinds: tuple[type[Quantity], ...]
    method: str


def interval_block(request: Request, data: Data, each: tuple, shared: tuple) -> tuple[Array, Array]:
    """Bounds with ``tail`` probability outside each, shaped (dataset, argument, 2)."""
    (arguments, shape), (tail, index) = each, shared
    surface, sample, status = _surface(request.family, data, shape, request.method)
    bounds = _METHODS[request.method](surface, sample, tail)

    def one(argument: Array) -> Array:
        fields = (argument, sample.largest, request.family)
        quantity = request.kinds[0](*fields)
        if len(request.kinds) > 1:
            quantity = OneOf(*fields, index.astype(jnp.int32), request.kinds)
        return jax.vmap(quantity.natural)(bounds(quantity))

    found = jnp.moveaxis(lax.map(one, benign_unless(status == 0, arguments).T), -1, 0)
    status = unless_failed(status, (jnp.any(jnp.isnan(found), (1, 2)), Status.NOT_CONVERGED))
    return nan_unless(status == 0, found), status


def standard_error_block(family: type[Family], data: Data, shape: Any, _: None) -> tuple:
    """The ML location and log spread, and their standard errors."""
    surface, sample, status = _surface(family, data, shape, "wald")
    delta = _delta_method(surface, surface.peak())
    location, location_error = delta(Location(sample.largest, sample.largest, family))
    log_shape, log_shape_error = delta(Shape(sample.largest, sample.largest, family))
    found = (location + jnp.log(sample.largest), -log_shape, location_error, log_shape_error)
    status = unless_failed(status, (jnp.isnan(location_error), Status.NOT_CONVERGED))
    return nan_unless(status == 0, found), status


def _surface(
    family: type[Family], data: Data, shape: Array | None, method: str
) -> tuple[Surface, Sample, Array]:
    sample = data.screen()
    status, times = sample.status, sample.for_likelihood()
    if shape is None:
        too_few = (times.failures <= 1) & (method in POSTERIOR_METHODS)
        if method == "matching":
            # Its prior is worth up to one failure.
            too_few &= (times.failures < 1) | ~_stopped_on_time(times)
        status = unless_failed(
            status, (too_few, Status.TOO_FEW_FAILURES), (times.tied, Status.NO_SPREAD)
        )
    else:
        status = unless_failed(status, (~(shape > 0), Status.INVALID_SETTING))
    data, shape = benign_unless(status == 0, (data, shape))
    sample = data.screen()
    return Surface.of(family, sample, shape, status == 0), sample, status


def _stopped_on_time(sample: Sample) -> Array:
    declared = isinstance(sample.scheme, TypeI)
    return ((sample.survivors > 0) | declared) & (not isinstance(sample.scheme, TypeII))


def _value_at(surface: Surface, quantity: Quantity, point: Pair) -> Array:
    return quantity.value(surface.chart.offset(point), jnp.exp(point[1]))


def _delta_method(surface: Surface, point: Pair) -> DeltaMethod:
    cpp, cpq, cqq = covariance(surface.misfit(point), surface.known_shape)

    def estimate_and_error(quantity: Quantity) -> tuple[Array, Array]:
        value, change = jax.linearize(lambda point: _value_at(surface, quantity, point), point)
        one, zero = jnp.ones_like(value), jnp.zeros_like(value)
        dp, dq = change((one, zero)), change((zero, one))
        return value, jnp.sqrt(cpp * dp * dp + 2 * cpq * dp * dq + cqq * dq * dq)

    return estimate_and_error


def wald(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    delta, z = _delta_method(surface, surface.peak()), -ndtri(tail)

    def bounds(quantity: Quantity) -> Array:
        estimate, error = delta(quantity)
        return jnp.stack([estimate - z * error, estimate + z * error])

    return bounds


def profile(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    """The extremes of the quantity on the edge of the likelihood ratio region."""
    p, q = surface.mode().point
    peak = surface.misfit((p, q))
    cpp, cpq, cqq = lax.stop_gradient(covariance(peak, surface.known_shape))
    z = jnp.maximum(jnp.abs(ndtri(tail)), 1e-4)

    def edge(angle: Array) -> Pair:
        # Directions are whitened, so the edge is near a circle of radius z.
        dp = jnp.sqrt(cpp) * jnp.cos(angle)
        dq = cpq / cpp * dp + jnp.sqrt(cqq - cpq * cpq / cpp) * jnp.sin(angle)

        def excess(log_radius: Array) -> Array:
            radius = jnp.exp(log_radius)
            misfit = surface.chart.view((p + radius * dp, q + radius * dq)).misfit.value
            return jnp.log(jnp.maximum(misfit - peak.value, 1e-30) / (z * z / 2))

        radius = jnp.exp(find_root(excess, jnp.log(z) + jnp.zeros_like(p), jnp.full_like(p, 0.3)))
        return p + radius * dp, q + radius * dq

    def extremes(quantity: Quantity) -> Array:
        def along(angle: Array) -> Array:
            return _value_at(surface, quantity, edge(angle + jnp.zeros_like(p)))

        if surface.known_shape:
            return jnp.sort(jax.vmap(along)(jnp.array([0, math.pi], p.dtype)), 0)
        step = 2 * math.pi / _COARSE_ANGLES
        coarse = lax.stop_gradient(lax.map(along, step * jnp.arange(_COARSE_ANGLES, dtype=p.dtype)))

        def extreme(sign: Array) -> Array:
            near = step * jnp.argmin(sign * coarse, 0).astype(p.dtype)
            return along(golden_section(lambda x: sign * along(x), near - step, near + step, 22))

        return lax.map(extreme, jnp.array([1, -1], p.dtype))

    return lambda quantity: _crossed_if(tail > 0.5, extremes(quantity))


def _crossed_if(crossed: Array, ends: Array) -> Array:
    return jnp.where(crossed, ends[::-1], ends)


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
    on_time, zero = _stopped_on_time(sample), jnp.zeros_like(sample.largest)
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


def _matching_tilt(family: type[Family], sample: Sample, w: Array) -> Tilt:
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


def _posterior_bounds(surface: Surface, tail: Array) -> Bounds:
    if surface.known_shape:
        log_shapes = surface.start[1][None]
        shapes, slices, weights = None, surface.slices(log_shapes), jnp.ones_like(log_shapes)
    else:
        shapes, slices = _shape_law(surface)
        log_shapes, weights = shapes.nodes, shapes.weights
    shape = jnp.exp(log_shapes)
    typical = slices.origin + slices.table.span.mode

    def bounds(quantity: Quantity) -> Array:
        if isinstance(quantity, Shape):
            assert shapes is not None
            ends = jnp.exp(jax.vmap(shapes.quantile)(jnp.stack([tail, 1 - tail])))
            return _crossed_if(tail > 0.5, jnp.sort(quantity.value(ends, ends), 0))
        # The search starts from the value at the likeliest shape, in steps of its spread there.
        near = (shape, typical, jnp.broadcast_to(slices.table.span.width, shape.shape))
        likeliest = jnp.argmax(weights, 0, keepdims=True)
        k, offset, width = (jnp.take_along_axis(x, likeliest, 0)[0] for x in near)
        estimate, slope = slope_of(lambda x: quantity.value(x, k), offset)
        error = 2 * slope * width

        def offsets(value: Array) -> Array:
            return jax.vmap(quantity.offset_at, (None, 0, 0))(value, shape, typical)

        def bound(probability: Array) -> Array:
            def excess(value: Array) -> Array:
                chance = slices.table.cdf(offsets(value) - slices.origin)
                return jnp.sum(weights * chance, 0) - probability

            return find_root(excess, estimate + ndtri(probability) * error, error)

        return lax.map(bound, jnp.stack([tail, 1 - tail]))

    return bounds


_METHODS = {"matching": matching, "conditional": conditional, "profile": profile, "wald": wald}
INTERVAL_METHODS = ("auto", *_METHODS)
POSTERIOR_METHODS = ("matching", "conditional")


def resolve_method(method: str, data: Data) -> str:
    """The method that ``method`` means for these data."""
    if choice(method, "interval method", INTERVAL_METHODS) != "auto":
        return method
    # A dataset with no survivor needs no test of its own: there the two methods are one.
    exact = isinstance(data.scheme, TypeII) or (data.event is None and data.scheme is None)
    return "conditional" if exact else "matching"
