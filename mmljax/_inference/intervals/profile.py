"""Profile likelihood intervals."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._numerics.jet import Pair
from ..._numerics.roots import find_root, golden_section
from ..._observations.sample import Sample
from .likelihood_surface import Surface, covariance
from .quantities import Bounds, Quantity, crossed_if
from .wald import _value_at

_COARSE_ANGLES = 16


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

    return lambda quantity: crossed_if(tail > 0.5, extremes(quantity))
