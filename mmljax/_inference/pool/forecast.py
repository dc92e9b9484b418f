"""Forecasts for pooled groups: each over its own posterior, and their total over joint draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log_ratio
from ..._numerics.lanes import each_dataset
from ..._observations.data import Data
from ..forecast.counts import bounds_by_horizon, count_bounds
from ..forecast.moments import (
    LogSurvival,
    Moments,
    expected_by_horizon,
    family_log_survival,
    moments_of,
)
from ..forecast.request import survivors_of
from ..forecast.units import Units
from .posterior import GroupPosteriors

_JOINT_DRAWS = 2048


def _log_survival(law: Any, location: Array, log_spread: Array, unit: Array) -> LogSurvival:
    """The log survival function at each of one group's nodes, in the family of ``law``."""

    def w_at(draws: tuple[Array, Array], ages: Array, _: None) -> Array:
        location, log_spread = draws
        return (log_ratio(ages, unit[None, None]) - location[None]) * jnp.exp(-log_spread)[None]

    return family_log_survival(type(law), w_at, (location, log_spread))


def _expected(law: Any, units: Units, horizons: Array) -> Array:
    # A dataset with no estimate gets NaN later, and must not put one in a derivative here.
    law = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 1, x), law)
    return expected_by_horizon(law, units, horizons)


def by_group(
    _: None, posterior: GroupPosteriors, data: Data, each: tuple, tail: Array
) -> tuple[Array, Array, Array]:
    """For a block of groups: the expected counts, their bounds, and the units at risk."""
    laws, units, horizons = each
    *nodes, unit = lax.stop_gradient(posterior)

    def one(group: tuple) -> tuple[Array, Array, Array]:
        law, units, horizons, (location, log_spread, weights) = group
        log_survival = _log_survival(law, location, log_spread, unit)
        ends = bounds_by_horizon(log_survival, weights, units, horizons, (tail, None))
        return _expected(law, units, horizons), ends, jnp.sum(units.count)

    return each_dataset(one, (laws, units or survivors_of(data), horizons, nodes))


def drawn_by_group(
    populations: int, posterior: GroupPosteriors, data: Data, each: tuple, _: None
) -> tuple[Array, Moments, Array]:
    """For a block of groups: the expected counts, their moments, and the units at risk.

    The moments are at some draws of the group's law for each of the ``populations``.
    """
    laws, units, horizons, numbers = each
    *nodes, unit = lax.stop_gradient(posterior)
    repeats = -(-_JOINT_DRAWS // populations)

    def one(group: tuple) -> tuple[Array, Moments, Array]:
        law, units, horizons, number, nodes = group
        location, log_spread, weights = (x.reshape(-1, populations) for x in nodes)
        key = jax.random.fold_in(jax.random.key(0), number.astype(np.uint32))
        reached = jnp.cumsum(weights, 0)
        levels = jax.random.uniform(key, (repeats, populations), weights.dtype) * reached[-1:]
        places = jnp.sum(reached[:-1, None] < levels[None], 0, dtype=np.int32)
        location, log_spread = (
            jnp.take_along_axis(x, places, 0).ravel() for x in (location, log_spread)
        )
        log_survival, even = _log_survival(law, location, log_spread, unit), jnp.ones_like(location)
        moments = lax.map(lambda x: moments_of(log_survival, even, units, x), horizons)
        return _expected(law, units, horizons), moments, jnp.sum(units.count)

    return each_dataset(one, (laws, units or survivors_of(data), horizons, numbers, nodes))


def over_all_groups(found: tuple, weights: Array, tail: Array) -> tuple[Array, Array, Array]:
    """The totals of ``drawn_by_group``. Given a population, the groups are independent."""
    batch = weights.shape[:-1]
    expected, moments, units = jax.tree.map(lambda x: jnp.sum(x, len(batch)), found)

    def one(dataset: tuple) -> Array:
        moments, weights, units = dataset
        repeats = moments.mean.shape[-1] // len(weights)
        weights = jnp.tile(weights, repeats) / repeats
        return lax.map(lambda x: count_bounds(x, weights, units, tail), moments)

    given = (moments, weights, units)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), given)
    return expected, each_dataset(one, flat).reshape(*expected.shape, 2), units
