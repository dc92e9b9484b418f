"""A density in one variable, known up to a constant, turned into a Chebyshev series."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from .elementary import arcsinh
from .jet import derivatives
from .quadrature import along_first_axis
from .reductions import reduce_rows
from .roots import find_root, golden_section
from .shapes import Each, Nodes

# Tables end where the log density has fallen by this much.
DEPTH = 24.0
_MANY_POINTS = 2048


def _interpolation(order: int) -> np.ndarray:
    """The matrix from values at the Chebyshev nodes to the series through them."""
    matrix = chebyshev.chebvander(chebyshev.chebpts1(order), order - 1).T * (2 / order)
    matrix[0] /= 2
    return matrix


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the matrix from values to the series of their running integral."""
    integral = chebyshev.chebint(_interpolation(order), lbnd=-1)
    return chebyshev.chebpts1(order), integral.sum(0), integral


def _positions(order: int, even: bool) -> np.ndarray:
    """Nodes on [-1, 1]: Chebyshev's, or evenly spaced."""
    return (2 * np.arange(order) + 1) / order - 1 if even else _rule(order)[0]


@functools.cache
def _refinement(coarse: int, fine: int, even: bool) -> np.ndarray:
    return chebyshev.chebvander(_positions(fine, even), coarse - 1) @ _interpolation(coarse)


def _largest_product(rows: np.ndarray, values: Nodes) -> Each:
    columns = [jnp.broadcast_to(along_first_axis(x, values[0]), values.shape) for x in rows]
    sums = reduce_rows(lambda x, *columns: [x * y for y in columns], (values, *columns), fold=8)
    return functools.reduce(jnp.maximum, map(jnp.abs, sums))


def roughness(values: Nodes) -> Each:
    """The size of the last terms of the series through values on a grid, along the first axis."""
    return _largest_product(_interpolation(len(values))[-3:], values)


def aliasing(mass: Nodes) -> Each:
    """The size of the shortest waves on an even grid. A sum's error is about its square."""
    angle = np.pi * np.arange(len(mass))
    slower = angle * (1 - 2 / len(mass))
    return _largest_product(np.stack([np.cos(angle), np.cos(slower), np.sin(slower)]), mass)


def as_density(mass: Array) -> Array:
    """The smooth function whose integral is the sum of ``mass`` over a grid."""
    return mass / along_first_axis(_rule(len(mass))[1], mass[0])


def refine(values: Array, order: int, axis: int = 0, *, even: bool = False) -> Array:
    """A smooth function on a span's grid of this ``order``, from its values on a coarser one."""
    matrix = _refinement(values.shape[axis], order, even).astype(values.dtype)
    return jnp.moveaxis(jnp.tensordot(matrix, values, (1, axis), precision="highest"), 0, axis)


class Span(NamedTuple):
    """A peak at ``mode`` of about this ``width``, with its tails' reach on either side."""

    mode: Each
    width: Each
    below: Each
    above: Each

    @classmethod
    def of_log_gamma(cls, mode: Each, shape: Array, depth: float = DEPTH) -> "Span":
        """A span that holds any density falling at least as fast as that of a log Gamma(shape)."""
        reach = depth / shape + jnp.sqrt(2 * depth / shape)
        return cls(mode, 1 / jnp.sqrt(shape), reach, jnp.log1p(reach))

    def _angles(self) -> tuple[Array, Array]:
        low, high = (jnp.arcsinh(x / (2 * self.width)) for x in (-self.below, self.above))
        return (low + high) / 2, (high - low) / 2

    def grid(self, order: int, *, even: bool = False) -> tuple[Array, Array]:
        """Nodes on a new first axis, crowded at the peak, and the map's Jacobian there.

        Chebyshev's nodes give a series. ``even`` ones give only the whole integral, from fewer.
        """
        middle, half = self._angles()
        positions = along_first_axis(_positions(order, even), middle)
        growth = jnp.exp(middle[None] + half[None] * positions)
        nodes = self.mode[None] + self.width[None] * (growth - 1 / growth)
        return nodes, (self.width * half)[None] * (growth + 1 / growth)

    def position(self, x: Array) -> Array:
        """Where ``x`` stands on [-1, 1]."""
        middle, half = self._angles()
        offset = jnp.clip(x - self.mode, -self.below, self.above)
        return (arcsinh(offset * (0.5 / self.width)) - middle) * (1 / half)


class Tabulated(NamedTuple):
    """A distribution in one variable, as weighted nodes and a Chebyshev series for its cdf."""

    span: Span
    nodes: Nodes
    weights: Nodes  # probabilities, for expectations
    series: Nodes  # of the cdf
    log_total: Each  # the integral of the density as given

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], span: Span, order: int) -> "Tabulated":
        span = Span(*jnp.broadcast_arrays(*lax.stop_gradient(span)))
        return cls.from_values(log_density(span.grid(order)[0]), span)

    @classmethod
    def from_values(cls, log_density: Nodes, span: Span) -> "Tabulated":
        """The table for a log density that is given at ``span.grid``."""
        _, weights, integral = _rule(len(log_density))
        nodes, jacobian = span.grid(len(log_density))
        peak = lax.stop_gradient(jnp.max(log_density, 0))
        density = jnp.exp(log_density - peak[None]) * jacobian
        mass = density * along_first_axis(weights, peak)
        total = jnp.sum(mass, 0)
        series = jnp.tensordot(integral.astype(peak.dtype), density, 1, precision="highest")
        return cls(span, nodes, mass / total[None], series / total[None], peak + jnp.log(total))

    @classmethod
    def of_series(cls, series: Nodes, span: Span) -> "Tabulated":
        """A table of the cdf alone: it has no nodes or weights for expectations."""
        unknown = jnp.full_like(series, jnp.nan)
        return cls(span, unknown, unknown, series, jnp.zeros_like(series[0]))

    @classmethod
    def from_cdf(cls, cdf: Nodes, span: Span) -> "Tabulated":
        """The table for a cdf that is given at ``span.grid``."""
        series = jnp.tensordot(
            _interpolation(len(cdf)).astype(cdf.dtype), cdf, 1, precision="highest"
        )
        return cls.of_series(series, span)

    def cdf(self, x: Array) -> Array:
        """The probability below ``x``, which must have as many axes as the span."""
        t = self.span.position(x)
        apart = lax.optimization_barrier if t.size >= _MANY_POINTS else lambda x: x
        t = apart(t)
        twice = 4 * t * t - 2

        def clenshaw(state: tuple[Array, Array], coefficient: Array) -> tuple[tuple, None]:
            return (coefficient - state[1] + twice * state[0], state[0]), None

        # Even and odd terms apart, which halves the chain that the processor waits on.
        zero, unroll = jnp.zeros_like(t), len(self.series) < 64 and t.size >= _MANY_POINTS
        (a, b), (c, d) = (
            lax.scan(clenshaw, (zero, zero), self.series[i::2], reverse=True, unroll=unroll or 4)[0]
            for i in (0, 1)
        )
        return apart(a - twice / 2 * b + t * (c - d))

    def quantile(self, p: Array) -> Array:
        start = self.span.mode + jnp.zeros_like(p)
        return find_root(lambda x: self.cdf(x) - p, start, self.span.width)

    def shortest_interval_of_exp(self, level: Array) -> tuple[Array, Array]:
        """The highest-density interval of ``exp(x)``."""

        def ends(below: Each) -> Array:
            return jax.vmap(self.quantile)(jnp.stack([below, below + level]))

        def log_width(below: Each) -> Array:
            low, high = ends(below)
            return high + jnp.log(-jnp.expm1(low - high))

        zero = jnp.zeros_like(self.span.mode)
        margin = 1e-8 if zero.dtype == np.float64 else 1e-5
        below = golden_section(log_width, zero + margin, zero + 1 - level - margin, 28)
        low, high = lax.stop_gradient(ends(below))
        # The ends hold `level` between them and, unless the lower one is at 0, have equal
        # density. Linearising those two conditions gives the ends their derivatives.
        (p, f, df), (q, g, dg) = (derivatives(self.cdf, x) for x in (low, high))
        at_zero = below < 100 * margin
        f = jnp.where(at_zero, 1, f)
        mass, balance = (x - lax.stop_gradient(x) for x in (q - p, jnp.log(g / f)))
        f, g, left, right = lax.stop_gradient((f, g, df / f - 1, dg / g - 1))
        move = jnp.where(at_zero, 0, (g * balance - right * mass) / (g * left - f * right))
        lower = jnp.where(at_zero, 0, jnp.exp(low + move))
        return lower, jnp.exp(high + (f * move - mass) / g)
