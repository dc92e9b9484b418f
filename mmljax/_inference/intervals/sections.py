"""Profile likelihood intervals from the likelihood ratio region's section at each shape.

A section is the range of locations that the region holds at one shape. With inspection data or late
entry the region can be curved or unbounded, which rays from its peak would miss.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.polynomial.chebyshev import chebpts1

from ..._numerics.grids import over_node_groups
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Nodes
from ..._numerics.tabulated import refine
from ..._observations.sample import Sample
from .likelihood_surface import Surface
from .quantities import Bounds, Form, Quantity, crossed_if

_SECTIONS = 48
_FINE_SECTIONS = 2048
# A region that reaches this far below the peak's log shape is taken to reach a shape of 0.
_OPEN_DEPTH = 4.0
_LONGEST_LOG_RADIUS = 8.0


def by_sections(surface: Surface, sample: Sample, tail: Array) -> Bounds:
    peak = surface.mode().point
    drop = jnp.maximum(ndtri(tail) ** 2 / 2, 1e-8)
    limit = surface.misfit(peak).value + drop
    if surface.known_shape:
        shapes, coarse = None, peak[1][None]
        log_shapes, ends = coarse, _section_ends(surface, peak, coarse, limit)
    else:
        shapes = surface.shape_ends(peak, drop, _OPEN_DEPTH)
        low, high = lax.stop_gradient(
            jnp.clip(shapes, peak[1][None] - _OPEN_DEPTH, peak[1][None] + 20)
        )
        # The region's edge is smooth in this angle, even at its two tips.
        coarse, log_shapes = (
            (low + high)[None] / 2
            + (high - low)[None]
            / 2
            * jnp.sin(math.pi / 2 * chebpts1(order).astype(low.dtype))[:, None]
            for order in (_SECTIONS, _FINE_SECTIONS)
        )
        rough = over_node_groups(
            lambda x: _section_ends(surface, peak, x, limit), coarse, surface.size // 2 + 1
        )
        unbounded = jnp.sum(
            jnp.where(jnp.isinf(lax.stop_gradient(rough)), lax.stop_gradient(rough), 0),
            1,
            keepdims=True,
        )
        ends = refine(jnp.where(jnp.isinf(rough), 0, rough), _FINE_SECTIONS, 1) + unbounded
        # An open region's first section stands for the limit.
        log_shapes = jnp.concatenate(
            [log_shapes[:1] - jnp.where(jnp.isinf(shapes[:1]), 12, 0), log_shapes[1:]]
        )

    def of_shape(quantity: Quantity) -> Array:
        assert shapes is not None
        values = jax.vmap(quantity.value)(shapes, jnp.exp(shapes))
        return jnp.sort(values, 0)

    def of_life(quantity: Quantity) -> Array:
        def value(p: Each, q: Each) -> Each:
            found = quantity.value(
                surface.chart.offset((jnp.where(jnp.isinf(p), 0, p), q)), jnp.exp(q)
            )
            return jnp.where(jnp.isinf(p), p, found)

        lower, upper = jax.vmap(jax.vmap(value), (0, None))(ends, log_shapes)
        return jnp.stack([jnp.min(lower, 0), jnp.max(upper, 0)])

    functions: dict[Form, Bounds] = {
        Form.NOT_AT_ALL: of_shape,
        Form.LINEARLY: of_life,
        Form.OTHERWISE: of_life,
    }
    return lambda quantity: crossed_if(tail > 0.5, quantity.by_form(functions))


def _section_ends(
    surface: Surface, peak: tuple[Each, Each], log_shapes: Nodes, limit: Each
) -> Array:
    """The least and greatest first coordinate in the region, at each shape."""
    wide = surface.across(log_shapes, peak)
    ridge = wide.ridge()
    room = jnp.maximum(limit[None] - ridge.value, 1e-12)

    def end(sign: Array) -> Nodes:
        def excess(log_radius: Nodes) -> Nodes:
            p = ridge.point[0] + sign * jnp.exp(jnp.minimum(log_radius, _LONGEST_LOG_RADIUS))
            rise = wide.misfit((p, log_shapes)).value - ridge.value
            return jnp.log(jnp.maximum(jnp.where(jnp.isnan(rise), jnp.inf, rise), 1e-30) / room)

        return ridge.point[0] + sign * jnp.exp(
            find_root(excess, jnp.log(room) / 2 - 1, jnp.ones_like(room))
        )

    return lax.map(end, jnp.array([-1, 1], limit.dtype))
