"""Wald, profile likelihood and conditional intervals for a block of datasets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from .._model.data import Data
from .._model.family import Family
from .._model.sample import Sample, benign_unless, nan_unless
from .._model.status import Status, unless_failed
from .._solvers.charts import Pair
from .._solvers.roots import find_root, golden_section
from .._solvers.tabulated import DEPTH, Span, Tabulated
from .likelihood_surface import Slices, Surface, covariance
from .quantities import Location, OneOf, Quantity, Shape

SHAPE_NODES = 256
_COARSE_ANGLES = 16

# Gives the two bounds of a quantity, on a new first axis and on its unbounded scale.
Bounds = Callable[[Quantity], Array]


@dataclasses.dataclass(frozen=True)
class Request:
    family: type[Family]
    kinds: tuple[type[Quantity], ...]
    method: str


def interval_block(request: Request, data: Data, each: tuple, shared: tuple) -> tuple[Array, Array]:
    """Bounds with ``tail`` probability outside each, shaped (dataset, argument, 2)."""
    (arguments, shape), (tail, index) = each, shared
    surface, sample, status = _surface(request.family, data, shape, request.method == "conditional")
    bounds = INTERVAL_METHODS[request.method](surface, tail)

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
    surface, sample, status = _surface(family, data, shape, False)
    delta = _delta_method(surface)
    location, location_error = delta(Location(sample.largest, sample.largest, family))
    log_shape, log_shape_error = delta(Shape(sample.largest, sample.largest, family))
    found = (location + jnp.log(sample.largest), -log_shape, location_error, log_shape_error)
    status = unless_failed(status, (jnp.isnan(location_error), Status.NOT_CONVERGED))
    return nan_unless(status == 0, found), status


def _surface(
    family: type[Family], data: Data, shape: Array | None, needs_two: bool
) -> tuple[Surface, Sample, Array]:
    sample = data.screen()
    status, times = sample.status, sample.for_likelihood()
    if shape is None:
        too_few = (times.failures <= 1) & needs_two
        status = unless_failed(
            status, (too_few, Status.TOO_FEW_FAILURES), (times.tied, Status.NO_SPREAD)
        )
    else:
        status = unless_failed(status, (~(shape > 0), Status.INVALID_SETTING))
    data, shape = benign_unless(status == 0, (data, shape))
    sample = data.screen()
    return Surface.of(family, sample, shape, status == 0), sample, status


def _value_at(surface: Surface, quantity: Quantity, point: Pair) -> Array:
    view = surface.chart.view(point)
    return quantity.value(view.offset.value, view.shape.value)


def _delta_method(surface: Surface) -> Callable[[Quantity], tuple[Array, Array]]:
    p, q = surface.mode().point
    # A Newton step from the peak goes nowhere, but carries the peak's derivative.
    misfit = surface.chart.view((p, q)).misfit
    (gp, gq), (cpp, cpq, cqq) = misfit.gradient, covariance(misfit, surface.known_shape)
    point = (p - cpp * gp - cpq * gq, q - cpq * gp - cqq * gq)
    cpp, cpq, cqq = covariance(surface.chart.view(point).misfit, surface.known_shape)

    def estimate_and_error(quantity: Quantity) -> tuple[Array, Array]:
        value, change = jax.linearize(lambda point: _value_at(surface, quantity, point), point)
        one, zero = jnp.ones_like(p), jnp.zeros_like(p)
        dp, dq = change((one, zero)), change((zero, one))
        return value, jnp.sqrt(cpp * dp * dp + 2 * cpq * dp * dq + cqq * dq * dq)

    return estimate_and_error


def wald(surface: Surface, tail: Array) -> Bounds:
    delta, z = _delta_method(surface), -ndtri(tail)

    def bounds(quantity: Quantity) -> Array:
        estimate, error = delta(quantity)
        return jnp.stack([estimate - z * error, estimate + z * error])

    return bounds


def profile(surface: Surface, tail: Array) -> Bounds:
    """The extremes of the quantity on the edge of the likelihood ratio region."""
    p, q = surface.mode().point
    peak = surface.chart.view((p, q)).misfit
    cpp, cpq, cqq = lax.stop_gradient(covariance(peak, surface.known_shape))
    z = jnp.maximum(-ndtri(tail), 1e-4)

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

    def bounds(quantity: Quantity) -> Array:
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

    return bounds


def _shape_law(surface: Surface) -> tuple[Tabulated, Slices]:
    """The law of the log shape under a flat prior on it and the location, and its slices."""
    # The density of the shape is shape ** (failures - 2) times a log-concave function, so
    # it falls at least as fast as a gamma density. The margin covers the mode's error.
    mode = surface.mode(shape_power=1.0).point[1]
    span = lax.stop_gradient(Span.of_log_gamma(mode, surface.chart.totals.failures - 1, DEPTH + 4))
    slices = surface.slices(span.grid(SHAPE_NODES)[0])
    return Tabulated.from_values(slices.log_integral, span), slices


def conditional(surface: Surface, tail: Array) -> Bounds:
    """Quantiles of the pivots' law given the ancillary statistics (Lawless 1982)."""
    if surface.known_shape:
        log_shapes = surface.start[1][None]
        shapes, slices, weights = None, surface.slices(log_shapes), jnp.ones_like(log_shapes)
    else:
        shapes, slices = _shape_law(surface)
        log_shapes, weights = shapes.nodes, shapes.weights
    shape, delta = jnp.exp(log_shapes), _delta_method(surface)
    typical = slices.origin + slices.table.span.mode

    def bounds(quantity: Quantity) -> Array:
        if isinstance(quantity, Shape):
            assert shapes is not None
            ends = jnp.exp(jax.vmap(shapes.quantile)(jnp.stack([tail, 1 - tail])))
            return jnp.sort(quantity.value(ends, ends), 0)
        estimate, error = delta(quantity)

        def offsets(value: Array) -> Array:
            return jax.vmap(quantity.offset_at, (None, 0, 0))(value, shape, typical)

        def bound(probability: Array) -> Array:
            def excess(value: Array) -> Array:
                chance = slices.table.cdf(offsets(value) - slices.origin)
                return jnp.sum(weights * chance, 0) - probability

            return find_root(excess, estimate + ndtri(probability) * error, error)

        return lax.map(bound, jnp.stack([tail, 1 - tail]))

    return bounds


INTERVAL_METHODS = {"conditional": conditional, "profile": profile, "wald": wald}
