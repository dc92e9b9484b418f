"""Gamma functions with plain, repeatable derivatives in both arguments.

JAX's ``gammainc`` has no second derivative in its first argument, and its ``exp1`` is
very slow near 0.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .elementary import log, polynomial, softplus
from .quadrature import gauss_legendre

# Stirling's series for log Gamma, in odd powers of 1 / x.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def log_factorial(x: Array) -> Array:
    """``log Gamma(1 + x)`` for ``x >= 0``, in a form that vectorises where XLA's does not."""
    z = x + 10
    inverse = 1 / z
    falling = math.prod(((x + j) * inverse for j in range(2, 10)), start=(x + 1) * inverse)
    series = inverse * polynomial(_STIRLING, inverse * inverse)
    return (x + 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - log(falling)


@jax.jit
def log_lower_gamma(a: Array, log_x: Array) -> Array:
    """The log of the integral of ``t^(a-1) exp(-t)`` from 0 to ``x``, for ``a >= 1``."""
    # In v = log t the integrand exp(a v - e^v) is log-concave, so one panel on each side of
    # its peak, cut where it has fallen by 40 nats or more, holds it.
    peak = jnp.where(log_x < jnp.log(a), log_x, jnp.log(a))
    height = jnp.exp(peak)
    below = jnp.minimum(40 / (a - height + 1e-3), 40 / a + jnp.sqrt(80 / (height + 1e-3)))
    above = jnp.minimum(log_x - peak, jnp.log1p(40 / a + jnp.sqrt(80 / a)))
    nodes, weights = gauss_legendre(40, peak)

    def panel(direction: int, width: Array) -> Array:
        offset = direction * width[None] * nodes**2
        fall = a[None] * offset - height[None] * jnp.expm1(offset)
        return width * jnp.sum(2 * nodes * weights * jnp.exp(fall), 0)

    return a * peak - height + jnp.log(panel(-1, below) + panel(1, above))


@jax.jit
def entire_exponential_integral(log_x: Array) -> Array:
    """``Ein(x)``, the integral of ``(1 - exp(-t)) / t`` from 0 to ``x``."""
    top = jnp.where(log_x < 3.6, log_x, 3.6)
    nodes, weights = gauss_legendre(24, log_x)
    body = jnp.sum(-jnp.expm1(-jnp.exp(top)[None] * nodes) * weights / nodes, 0)
    return body + log_x - top


@jax.jit
def log_power_excess(power: Array, log_x: Array) -> Array:
    """``log E[(1 + E / x)^power - 1]`` for a standard exponential ``E``."""
    # By parts this is power / x times the mean of (1 + E / x)^(power - 1), an integral over
    # v = log E. Its bends are at v = log x and near the top, so each gets its own panels.
    top = jnp.log(45 + 3 * power)
    shoulder = jnp.log1p(power) - 3
    knee = jnp.where(log_x < shoulder, log_x, shoulder)
    nodes, weights = gauss_legendre(48, top)

    def panel(start: Array, end: Array, crowding: int) -> tuple[Array, Array]:
        v = start[None] + (end - start)[None] * nodes**crowding
        terms = v - jnp.exp(v) + (power[None] - 1) * softplus(v - log_x[None])
        return terms, (end - start)[None] * crowding * nodes ** (crowding - 1) * weights

    middle = (knee + shoulder) / 2
    terms, widths = zip(
        panel(knee, knee - 36, 2),
        panel(knee, middle, 2),
        panel(shoulder, middle, 2),
        panel(shoulder, top, 1),
        strict=True,
    )
    signed = [-widths[0], widths[1], -widths[2], widths[3]]
    stacked = jnp.concatenate(terms)
    largest = lax.stop_gradient(jnp.max(stacked, 0))
    total = jnp.sum(jnp.concatenate(signed) * jnp.exp(stacked - largest[None]), 0)
    return jnp.log(power * total) + largest - log_x
