"""A density in one variable, known up to a constant, turned into a Chebyshev series."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from .._model.quadrature import along_first_axis
from .roots import find_root

# Tables end where the log density has fallen by this much.
DEPTH = 24.0


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the matrix from values to the series of their running integral."""
    nodes = chebyshev.chebpts1(order)
    series = chebyshev.chebvander(nodes, order - 1).T * (2 / order)
    series[0] /= 2
    integral = chebyshev.chebint(series, lbnd=-1)
    return nodes, integral.sum(0), integral


class Span(NamedTuple):
    """A peak at ``mode`` of about this ``width``, with its tails' reach on either side."""

    mode: Array
    width: Array
    below: Array
    above: Array

    @classmethod
    def of_log_gamma(cls, mode: Array, shape: Array, depth: float = DEPTH) -> "Span":
        """Holds any density that falls at least as fast as that of a log Gamma(shape)."""
        reach = depth / shape + jnp.sqrt(2 * depth / shape)
        return cls(mode, 1 / jnp.sqrt(shape), reach, jnp.log1p(reach))

    def _angles(self) -> tuple[Array, Array]:
        low, high = (jnp.arcsinh(x / (2 * self.width)) for x in (-self.below, self.above))
        return (low + high) / 2, (high - low) / 2

    def grid(self, order: int) -> tuple[Array, Array]:
        """Nodes on a new first axis, crowded at the peak, and the map's Jacobian there."""
        middle, half = self._angles()
        growth = jnp.exp(middle[None] + half[None] * along_first_axis(_rule(order)[0], middle))
        nodes = self.mode[None] + self.width[None] * (growth - 1 / growth)
        return nodes, (self.width * half)[None] * (growth + 1 / growth)

    def position(self, x: Array) -> Array:
        """Where ``x`` stands on [-1, 1]."""
        middle, half = self._angles()
        offset = jnp.clip(x - self.mode, -self.below, self.above)
        return (jnp.arcsinh(offset / (2 * self.width)) - middle) / half


class Tabulated(NamedTuple):
    span: Span
    nodes: Array
    weights: Array  # probabilities, for expectations
    series: Array  # of the cdf
    log_total: Array  # the integral of the density as given

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], span: Span, order: int) -> "Tabulated":
        span = Span(*jnp.broadcast_arrays(*lax.stop_gradient(span)))
        return cls.from_values(log_density(span.grid(order)[0]), span)

    @classmethod
    def from_values(cls, log_density: Array, span: Span) -> "Tabulated":
        """From the log density at ``span.grid``."""
        _, weights, integral = _rule(len(log_density))
        nodes, jacobian = span.grid(len(log_density))
        peak = lax.stop_gradient(jnp.max(log_density, 0))
        density = jnp.exp(log_density - peak[None]) * jacobian
        mass = density * along_first_axis(weights, peak)
        total = jnp.sum(mass, 0)
        series = jnp.tensordot(integral.astype(peak.dtype), density, 1, precision="highest")
        return cls(span, nodes, mass / total[None], series / total[None], peak + jnp.log(total))

    def cdf(self, x: Array) -> Array:
        """``x`` has as many axes as the span."""
        t = self.span.position(x)

        def clenshaw(state: tuple[Array, Array], coefficient: Array) -> tuple[tuple, None]:
            return (coefficient + 2 * t * state[0] - state[1], state[0]), None

        zero = jnp.zeros_like(t)
        (first, second), _ = lax.scan(clenshaw, (zero, zero), self.series, reverse=True, unroll=7)
        return first - t * second

    def quantile(self, p: Array) -> Array:
        start = self.span.mode + jnp.zeros_like(p)
        return find_root(lambda x: self.cdf(x) - p, start, self.span.width)
