"""Wald intervals: normal about the ML estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from ..._numerics.jet import Pair
from ..._observations.sample import Sample
from .likelihood_surface import Surface, covariance
from .quantities import LOG_OF_INFINITY, Bounds, Quantity

# Gives a quantity's ML estimate and standard error, on that scale.
DeltaMethod = Callable[[Quantity], tuple[Array, Array]]


def _value_at(surface: Surface, quantity: Quantity, point: Pair) -> Array:
    return quantity.value(surface.chart.offset(point), jnp.exp(point[1]))


def delta_method(surface: Surface, point: Pair) -> DeltaMethod:
    cpp, cpq, cqq = covariance(surface.misfit(point), surface.known_shape)

    def estimate_and_error(quantity: Quantity) -> tuple[Array, Array]:
        value, change = jax.linearize(lambda point: _value_at(surface, quantity, point), point)
        one, zero = jnp.ones_like(value), jnp.zeros_like(value)
        dp, dq = change((one, zero)), change((zero, one))
        return value, jnp.sqrt(cpp * dp * dp + 2 * cpq * dp * dq + cqq * dq * dq)

    return estimate_and_error


def wald(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    delta, z = delta_method(surface, surface.peak()), -ndtri(tail)

    def bounds(quantity: Quantity) -> Array:
        estimate, error = delta(quantity)
        # About an infinite estimate the normal law says nothing.
        error = jnp.where(estimate > LOG_OF_INFINITY, 4 * LOG_OF_INFINITY / z, error)
        return jnp.stack([estimate - z * error, estimate + z * error])

    return bounds
