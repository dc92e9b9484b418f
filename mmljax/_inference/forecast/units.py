"""The units that a forecast is about, and a few that stand for many of different ages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Units(NamedTuple):
    """Working units, on the last axis of ``ages`` and ``count``. Covariates ``x`` have one more."""

    ages: Any
    count: Any
    x: Any = None

    @property
    def present(self) -> Array:
        """How many of one dataset's ages have any units."""
        return jnp.sum(self.count > 0, dtype=np.int32)

    def padded(self, length: int) -> "Units":
        """One dataset's units, followed by some with a count of 0."""
        if length == len(self.ages):
            return self
        places = np.minimum(np.arange(length, dtype=np.int32), len(self.ages) - 1)
        longer = jax.tree.map(lambda x: x[places], self)
        return longer._replace(count=jnp.pad(self.count, (0, length - len(self.ages))))


def by_age(units: Units) -> Units:
    """One dataset's units from the youngest on, and then those with a count of 0."""
    order = jnp.argsort(jnp.where(units.count > 0, jnp.nan_to_num(units.ages), jnp.inf))
    ages, count, x = jax.tree.map(lambda x: x[order], units)
    return Units(jnp.where(count > 0, ages, ages[0]), count, x)


def in_panels(units: Units, panels: Array) -> tuple[Units, Array]:
    """Two ages for each panel of ``units``, which are ``by_age``, and how many ages that makes.

    They are Gauss's rule for the panel's own ages, so they keep its count and three moments. With
    no panels, or too many to save any work, the units stay as they are.
    """
    ages, count, _ = units
    present, span = units.present, jnp.max(ages) - ages[0]
    span = jnp.where(span > 0, span, 1)
    # Half by rank and half by age, so that neither a crowd nor a sparse tail gets too few.
    ranks = np.arange(len(ages), dtype=ages.dtype) / present.astype(ages.dtype)
    share = (ranks + (ages - ages[0]) / span) / 2
    panel = jnp.clip((share * panels.astype(ages.dtype)).astype(np.int32), 0, panels - 1)

    def totals(terms: Array) -> Array:
        return jnp.zeros(len(ages) // 2, ages.dtype).at[panel].add(count * terms, mode="drop")

    size = totals(jnp.ones_like(ages))

    def means(terms: Array) -> Array:
        return totals(terms) / jnp.where(size > 0, size, 1)

    centre = means(ages)
    gaps = (ages - centre[panel]) / span
    deviation = jnp.sqrt(means(gaps**2))
    skew = means(jnp.where(count > 0, gaps / jnp.maximum(deviation, 1e-12)[panel], 0) ** 3)
    above = jnp.exp(jnp.arcsinh(skew / 2))
    nodes = jnp.stack([-1 / above, above], 1)
    merged = (centre[:, None] + span * deviation[:, None] * nodes, size[:, None] / (1 + nodes**2))
    saves = (panels > 0) & (2 * panels < present)
    ages, count = (jnp.where(saves, x.ravel(), y) for x, y in zip(merged, units[:2], strict=True))
    return Units(ages, count), jnp.where(saves, 2 * panels, present)
