"""Bounds on a quantity, as quantiles of its posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._numerics.elementary import slope_of
from ..._numerics.roots import find_root
from ..._observations.arguments import choice
from ..intervals import quantities
from ..intervals.entry import LEAST_TAIL, tail_probability
from ..intervals.quantities import LOG_OF_INFINITY, OneOf, Quantity
from .posterior import GroupPosteriors

# Each node is smeared over so much of the logit of the posterior's cdf, either way.
_SMEAR = 0.25
_USUAL_KINDS = (
    quantities.Quantile,
    quantities.Survival,
    quantities.Scale,
    quantities.Location,
    quantities.Shape,
    quantities.Spread,
)


class BoundsRequest(NamedTuple):
    family: type[Family]
    kinds: tuple[type[Quantity], ...]

    @classmethod
    def of(cls, family: type[Family], kind: type[Quantity]) -> "BoundsRequest":
        """The request for ``kind``. The usual kinds share a program, which compiles only once."""
        return cls(family, _USUAL_KINDS if kind in _USUAL_KINDS else (kind,))


def checked_tail(level: float, side: str, method: str = "auto") -> float:
    """The chance that each bound may fail, once the options are known to suit pooled groups."""
    choice(method, "interval method for pooled groups", ("auto",))
    tail = tail_probability(level, side)
    if min(tail, 1 - tail) < LEAST_TAIL:
        raise ValueError("Pooled bounds come from nodes that cannot reach a level beyond 0.999.")
    return tail


def posterior_bounds(
    request: BoundsRequest,
    posterior: GroupPosteriors,
    _: Any,
    arguments: Array,
    shared: tuple[Array, Array],
) -> Array:
    """For ``arguments`` with a row for each group: the bounds, on a new last axis.

    ``shared`` holds the chance that each may fail, and the quantity's place among the kinds.
    """
    tail, index = shared[0], shared[1].astype(np.int32)
    shape = jnp.exp(-posterior.log_spread)

    @jax.checkpoint
    def about(argument: Array) -> Array:
        quantity = OneOf.of(request.kinds, index, argument[:, None], posterior.unit, request.family)
        values = quantity.value(posterior.location * shape, shape)
        return quantity.natural(_quantiles(values, posterior.weights, jnp.stack([tail, 1 - tail])))

    return lax.map(about, arguments.T).swapaxes(0, 1)


def _quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """A row of quantiles for each row of weighted values. Smearing them gives derivatives."""
    values, weights, wanted = values[:, None], weights[:, None], probabilities[None]

    def cdf(x: Array, width: Array) -> Array:
        u = jnp.clip((x[..., None] - values) * (1 / width)[..., None], -1, 1)
        return 0.5 + jnp.sum(weights * u * (0.75 - 0.25 * u * u), -1)

    def root(start: Array, width: Array, rough: bool) -> Array:
        def excess(x: Array) -> Array:
            below = jnp.clip(cdf(x, width), 1e-6, 1 - 1e-6)
            return jnp.log(below / (1 - below) * (1 - wanted) / wanted)

        return find_root(excess, start, deviation, rough)

    ordinary = jnp.where(jnp.abs(values) < LOG_OF_INFINITY / 2, weights, 0) + 1e-30
    mean = jnp.sum(ordinary * values, -1) / jnp.sum(ordinary, -1)
    deviation = jnp.sum(ordinary * jnp.abs(values - mean[..., None]), -1) / jnp.sum(ordinary, -1)
    deviation = jnp.maximum(deviation, 1e-5 * jnp.abs(mean) + 1e-20) + jnp.zeros_like(wanted)
    start = mean + 0.7 * deviation * jnp.log(wanted / (1 - wanted))
    # One tail may be far steeper than the other, so each gets a width of its own.
    first_width = lax.stop_gradient(_SMEAR * deviation)
    near = lax.stop_gradient(root(start, first_width, rough=True))
    density = slope_of(lambda x: cdf(x, first_width), near)[1]
    width = jnp.clip(_SMEAR * wanted * (1 - wanted) / density, first_width / 50, 5 * first_width)
    return root(near, lax.stop_gradient(width), rough=False)
