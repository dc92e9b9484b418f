"""A regression's residuals, for every kind of row."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.base import Family

# Multiples of this, less their whole parts, spread evenly over any run of rows.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def residuals(
    law: Family, time: Array, upper: Array | None, entry: Array | None, count: Array | None
) -> Array:
    """What ``Regression.residuals`` returns, from each row's fitted ``law``."""

    def standardised(age: Array) -> Array:
        return law.standardise(jnp.where(age > 0, age, 1))

    def hazard_to(age: Array) -> Array:
        return jnp.where(age > 0, -law.standard_log_survival(standardised(age)), 0)

    w = jnp.where(time > 0, standardised(time), -jnp.inf)
    if upper is None and entry is None:
        return w
    hazard, moved = hazard_to(time), jnp.zeros(time.shape, bool)
    if upper is not None:
        moved = (time < upper) & (upper < jnp.inf)
        draws = (0.5 + _GOLDEN_RATIO * np.arange(time.shape[-1])) % 1 - 0.5
        shift = jnp.broadcast_to(jnp.asarray(draws, time.dtype), time.shape)
        # A row of many units stands for the middle one.
        share = 0.5 + shift / (1 if count is None else jnp.maximum(count, 1))
        failing = -jnp.expm1(hazard - hazard_to(jnp.where(moved, upper, time)))
        hazard -= jnp.log1p(-share * failing)
    if entry is not None:
        hazard, moved = hazard - hazard_to(entry), moved | (entry > 0)
    placed = law.standard_at_hazard(jnp.where(hazard > 0, hazard, 1))
    return jnp.where(moved & ~jnp.isnan(w), jnp.where(hazard > 0, placed, -jnp.inf), w)
