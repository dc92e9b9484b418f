"""Bounds on a B-life by quadrature, for one right-censored dataset that may have a threshold."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from ..._fitting.threshold.message import message
from ..._fitting.threshold.shifted import Shifts
from ..._model.families.base import Family
from ..._numerics.roots import find_root
from ..intervals.posterior import Posterior
from .likelihood import matching_surface


def quantile_bounds(family: type[Family], shifts: Shifts, p: Array, tail: Array) -> Array:
    """The posterior bounds on each ``p`` quantile of life, shaped (p, 2).

    The posterior is a mixture over the thresholds, and over there being none.
    """
    law, with_threshold, without, *_ = message(family, shifts)
    chance = lax.logistic(without - with_threshold)
    log_gaps = jnp.append(law.nodes, shifts.at_zero)
    weights, block = jnp.append(chance * law.weights, 1 - chance), shifts.block(log_gaps)
    posterior = Posterior.of(matching_surface(family, block))
    thresholds = jnp.append(shifts.threshold(law.nodes), 0)
    shape = jnp.exp(posterior.log_shapes)

    def bound(p: Array, probability: Array) -> Array:
        w = family.standard_quantile(p)

        def excess(log_life: Array) -> Array:
            lived = jnp.exp(log_life) - thresholds
            offsets = shape * jnp.log(jnp.where(lived > 0, lived / block.largest, 1))[None] - w
            below = posterior.slices.table.cdf(offsets - posterior.slices.origin)
            return (
                weights @ jnp.where(lived > 0, jnp.sum(posterior.weights * below, 0), 0)
                - probability
            )

        scale = jnp.minimum(shifts.range / shifts.first, 1) / 4
        return jnp.exp(find_root(excess, jnp.log(shifts.first) + scale * logit(probability), scale))

    return lax.map(lambda p: jax.vmap(bound, (None, 0))(p, jnp.stack([tail, 1 - tail])), p)
