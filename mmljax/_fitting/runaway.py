"""Whether a fit to units that entered late has run away.

As the location falls without bound, each family's law beyond an entry age becomes a Pareto law.
If the best of those is as likely as the fit, the likelihood has no maximum.
"""

import jax.numpy as jnp
import numpy as np

from .._model.families.base import Family
from .._numerics.elementary import log_ratio
from .._numerics.roots import find_root
from .._numerics.shapes import Each
from .._observations.sample import Sample

# Below this, the shape times the span of the log times is lost in rounding.
_LEAST_SPAN = 1e-4


def pareto_misfit(sample: Sample) -> Each:
    """Minus the log likelihood of the best Pareto law, less the constant that ``View`` omits.

    It is infinite if any unit was seen alive without having entered late.
    """
    assert sample.entry is not None
    late = sample.entry > 0
    lived = jnp.where(late, log_ratio(sample.time, jnp.where(late, sample.entry, 1)), 0)
    exposure, exact = jnp.sum(sample.count * lived, 0), jnp.sum(sample.exact, 0)
    weight = jnp.where(late & sample.bracketed, sample.count, 0)
    width = jnp.where(weight > 0, log_ratio(sample.last_seen, sample.time), 1)

    def rising(log_rate: Each) -> Each:
        hazard = jnp.minimum(jnp.exp(log_rate)[None] * width, 80)
        return (
            jnp.exp(log_rate) * exposure - exact - jnp.sum(weight * hazard / jnp.expm1(hazard), 0)
        )

    start = jnp.log((exact + jnp.sum(weight, 0)) / (exposure + jnp.sum(weight * width, 0) / 2))
    log_rate = find_root(rising, start, jnp.ones_like(start))
    found = weight * jnp.log(-jnp.expm1(-jnp.exp(log_rate)[None] * width))
    misfit = jnp.exp(log_rate) * exposure - exact * log_rate - jnp.sum(found, 0)
    reachable = ~jnp.any(sample.seen_alive & ~late, 0) & jnp.isfinite(misfit)
    return jnp.where(reachable, misfit, jnp.inf)


def has_collapsed(sample: Sample, log_shape: Each) -> Each:
    """Whether the shape is so small that rounding hides the differences between the data's ages."""
    assert sample.entry is not None
    earliest = jnp.min(jnp.where(sample.entry > 0, sample.entry, sample.time), 0)
    return ~(jnp.exp(log_shape) * log_ratio(sample.largest, earliest) > _LEAST_SPAN)


def runs_away(
    family: type[Family], sample: Sample, misfit: Each, offset: Each, log_shape: Each
) -> Each:
    """Whether the best point of an ML search is no likelier than a Pareto law, or has collapsed."""
    hazard = -family.standard_log_survival(
        jnp.exp(log_shape)[None] * sample.log_time - offset[None]
    )
    eps = np.finfo(misfit.dtype).eps
    rounding = eps**0.5 * sample.failures + 100 * eps * jnp.sum(sample.count * hazard, 0)
    return ~(misfit + rounding < pareto_misfit(sample)) | has_collapsed(sample, log_shape)
