"""The Koziol-Green posterior by quadrature.

It factorises. The shape has a density in one variable; the failing fraction
``1 / (1 + beta)`` is an independent beta variable; and given both, the rate is gamma.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.elementary import softplus
from ..._numerics.gamma_draws import log_gamma_draws
from ..._numerics.grids import over_nodes
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.roots import find_minimum
from ..._numerics.tabulated import DEPTH, Span, Tabulated
from ..._numerics.uniforms import open_uniform, split
from ..._observations.sample import Sample
from ..fit.closed_forms import log_power_sum, menon
from .ml import KoziolGreenParams


class ExactPosterior(NamedTuple):
    times: Sample  # all of them, as a complete sample
    failing: Array  # the two parameters of the failing fraction's beta law
    censored: Array

    def log_sum(self, log_shapes: Array) -> Array:
        """``log sum time ** shape`` at a row of shapes."""
        shapes = jnp.exp(log_shapes)
        relative = over_nodes(lambda k: log_power_sum(self.times, k), shapes, self.times.time.size)
        return relative + shapes * jnp.log(self.times.largest)[None]

    def log_shape_law(self, order: int, tilt: int = 0) -> Tabulated:
        """The law of the log shape, weighted by ``(sum time ** shape) ** -tilt``."""
        times, n = self.times, self.times.n
        slope = jnp.sum(times.count * times.log_time, 0) - tilt * jnp.log(times.largest)

        def log_density(log_shape: Array) -> Array:
            shape = jnp.exp(log_shape)
            return n * log_shape + shape * slope - (n + tilt) * log_power_sum(times, shape)

        start = -menon(times).log_spread
        _, peak = find_minimum(lambda x: -log_density(x), start, (slope < 0) & ~times.tied)
        span = Span.of_log_gamma(jnp.where(peak.converged, peak.point[0], jnp.nan), n)
        return Tabulated.of(lambda x: over_nodes(log_density, x, times.time.size), span, order)

    def log_beta_law(self, order: int) -> Tabulated:
        a, b = self.censored, self.failing
        mode = jnp.log(a / b)
        width = jnp.sqrt(1 / a + 1 / b)
        bulk = (2 * DEPTH) ** 0.5 * width
        span = Span(mode, width, DEPTH / a + bulk, DEPTH / b + bulk)

        def log_density(x: Array) -> Array:
            return a[None] * (x - mode[None]) - (a + b)[None] * (softplus(x) - softplus(mode)[None])

        return Tabulated.of(log_density, span, order)

    def log_rate_law(self) -> Tabulated:
        shapes = self.log_shape_law(256)
        log_sums, numerator = self.log_sum(shapes.nodes), self._log_numerator_law()
        mode, width = numerator.span.mode, numerator.span.width
        # In a far-off time unit, neighbouring shapes move the rate by more than its
        # conditional spread. Widening each step to that gap keeps the mixture smooth.
        gap = lax.stop_gradient(0.8 * jnp.abs(jnp.asarray(jnp.gradient(log_sums, axis=0))))
        squeeze = width / jnp.maximum(width, gap)
        centre = jnp.sum(shapes.weights * log_sums, 0)
        away = log_sums - centre[None]
        spread = jnp.sqrt(jnp.sum(shapes.weights * away**2, 0) + width[0] ** 2)
        below, above = numerator.span.below[0] + away.max(0), numerator.span.above[0] - away.min(0)
        span = lax.stop_gradient(Span(mode[0] - centre, spread, below, above))

        def cdf(log_rate: Array) -> Array:
            chance = numerator.cdf(mode + (log_rate[None] + log_sums - mode) * squeeze)
            return jnp.sum(shapes.weights * chance, 0)

        return Tabulated.from_cdf(lax.map(cdf, span.grid(64)[0]), span)

    def _log_numerator_law(self) -> Tabulated:
        """The law of ``log(rate * sum time ** shape)``, which is the same at every shape."""
        # A Gamma(n) times the failing fraction equals a Gamma(failing) times a
        # Beta(n, failing + censored - n). The latter is near 1, and needs few nodes.
        a, n = self.failing, self.times.n
        nodes, weights = gauss_legendre(24, n)
        s = nodes**2 * (DEPTH / n)[None]
        power = (a + self.censored - n - 1)[None]
        log_mass = jnp.log(nodes * weights) - n[None] * s + power * jnp.log(-jnp.expm1(-s))

        def log_density(z: Array) -> Array:
            x = z + s
            return jax.nn.logsumexp(log_mass + a[None] * (x - jnp.expm1(x)), 0)[None]

        span = Span.of_log_gamma(jnp.zeros_like(a)[None], a[None])
        span = span._replace(below=span.below + 4 / n[None])
        law = Tabulated.of(jax.vmap(log_density), span, 48)
        # Computed about 0 to keep its terms small; the gamma's own scale is put back here.
        return law._replace(span=law.span._replace(mode=law.span.mode + jnp.log(a)[None]))

    def mean(self) -> KoziolGreenParams:
        times, (a, b) = self.times, (self.failing, self.censored)
        shapes, tilted = self.log_shape_law(64), self.log_shape_law(64, tilt=1)
        rate = a / (a + b) * times.n * jnp.exp(tilted.log_total - shapes.log_total)
        # With all times far below 1, large shapes give the rate an infinite mean.
        unbounded = jnp.sum(times.count * times.log_time, 0) >= jnp.log(times.largest)
        return KoziolGreenParams(
            jnp.sum(shapes.weights * jnp.exp(shapes.nodes), 0),
            jnp.where(unbounded, jnp.inf, rate),
            jnp.where(a > 1, b / jnp.where(a > 1, a - 1, 1), jnp.inf),
        )

    def interval(self, name: str, level: Array) -> tuple[Array, Array]:
        if name == "rate":
            return self.log_rate_law().shortest_interval_of_exp(level)
        law = self.log_shape_law(64) if name == "shape" else self.log_beta_law(96)
        return law.shortest_interval_of_exp(level)

    def atoms(self) -> tuple[KoziolGreenParams, Array]:
        """The nodes of a product rule for expectations, along the first axis, and their weights."""
        n = self.times.n
        shapes, betas = self.log_shape_law(64), self.log_beta_law(40)
        gammas = Tabulated.of(
            lambda x: n[None] * (x - jnp.expm1(x)), Span.of_log_gamma(jnp.zeros_like(n), n), 32
        )
        first, second, third = (slice(None), None, None), (None, slice(None), None), (None, None)
        params = self.assemble(
            shapes.nodes[first],
            self.log_sum(shapes.nodes)[first],
            betas.nodes[second],
            (gammas.nodes + jnp.log(n)[None])[third],
        )
        weights = shapes.weights[first] * betas.weights[second] * gammas.weights[third]
        flat = [x.reshape(-1, *n.shape) for x in jnp.broadcast_arrays(*params, weights)]
        return KoziolGreenParams(*flat[:3]), flat[3]

    def draw(self, keys: Array, draws: int) -> KoziolGreenParams:
        keys = jax.vmap(split, out_axes=1)(keys)
        dtype = self.failing.dtype
        uniform = jax.vmap(lambda key: open_uniform(key, (draws,), dtype), out_axes=1)(keys[0])
        margin = 1e-10 if dtype == jnp.float64 else 1e-6
        log_shapes = jax.vmap(self.log_shape_law(64).quantile)(
            jnp.clip(uniform, margin, 1 - margin)
        )
        return self.draw_given(keys[1], log_shapes, self.log_sum(log_shapes))

    def draw_given(self, keys: Array, log_shapes: Array, log_sums: Array) -> KoziolGreenParams:
        sizes = jnp.stack([self.failing, self.censored, self.times.n], -1)
        failing, censored, gamma = log_gamma_draws(keys, sizes, len(log_shapes))
        return self.assemble(log_shapes, log_sums, censored - failing, gamma)

    @staticmethod
    def assemble(
        log_shape: Array, log_sum: Array, log_beta: Array, log_gamma: Array
    ) -> KoziolGreenParams:
        log_rate = log_gamma - log_sum - softplus(log_beta)
        return KoziolGreenParams(jnp.exp(log_shape), jnp.exp(log_rate), jnp.exp(log_beta))
