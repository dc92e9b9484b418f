"""The programs that see the rows, each for a block of groups, as ``map_datasets`` takes them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._fitting.existence import degeneracies
from ..._model.families.base import Family
from ..._numerics.elementary import log_ratio
from ..._observations.data import Data
from ..._observations.status import unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import library_of
from .control import precision_of
from .group_integral import integrate
from .likelihood import Groups
from .model import Normal, Overview

# What a row costs in the quadrature, over its cost in a plain fit's memory.
ROW_COST = 256


class Summaries(NamedTuple):
    """For each group and population: the log evidence, and some posterior means."""

    log_evidence: Array
    location: Array
    spread: Array
    log_spread: Array


def over_groups(
    function: Callable,
    static: Hashable,
    batches: Sequence[Data],
    each: Any = None,
    shared: Any = None,
    cost: int = ROW_COST,
) -> Any:
    """``map_datasets`` for the groups of all the ``batches`` in turn, as ``each`` lists them."""
    precision, found, start = precision_of((batches, each, shared)), [], 0
    for data in batches:
        stop = start + len(data.time)
        own = jax.tree.map(lambda x, rows=slice(start, stop): x[rows], each)
        found.append(map_datasets(function, static, precision, data, own, shared, cost))
        start = stop
    return jax.tree.map(lambda *x: library_of(x[0]).concatenate(x), *found)


def overview_block(_: None, data: Data, each: None, shared: None) -> tuple[Overview, Array]:
    """The ``Overview`` of all the groups' rows taken as one dataset, and its status."""
    sample = data.screen()
    several_tied = sample.tied & (sample.failures >= 2)
    status = unless_failed(sample.status, *degeneracies(sample, False, several_tied))
    log_ages = log_ratio(sample.last_seen, sample.largest[None])
    log_unit = jnp.sum(sample.failed * log_ages, 0) / sample.failures
    log_age = jnp.log(jnp.sum(sample.count * jnp.exp(2 * log_ages), 0) / sample.n) / 2 - log_unit
    first_entry = jnp.zeros_like(log_unit)
    if sample.entry is not None:
        first_entry = jnp.min(jnp.where(sample.count > 0, sample.entry, jnp.inf), 0)
    unit = sample.largest * jnp.exp(log_unit)
    return Overview(unit, log_age, first_entry, sample.n, sample.failures), status


def failures_block(_: None, data: Data, each: None, shared: None) -> tuple[Array, Array]:
    """Each group's failures, and whether there are several, all at exactly its largest time."""
    sample = data.screen()
    exact = jnp.all(sample.exact == sample.failed, 0)
    return sample.failures, sample.tied & exact & (sample.failures >= 2)


def one_law_block(family: type[Family], data: Data, _: None, shared: tuple[Normal, Array]) -> Array:
    """Each group's log likelihood at each population's centre."""
    centres, unit = shared
    location, log_spread = (x[None, None, None] for x in centres[:2])
    section = Groups.of(data, unit, family).section(log_spread)
    # A law that the data rule out gets no weight, and must give the derivatives no overflow.
    possible = lax.stop_gradient(section(location)) > -1e15
    log_spread = jnp.where(possible, log_spread, 3)
    log_likelihood = Groups.of(data, unit, family).section(log_spread)(location)
    return jnp.where(possible, log_likelihood, -1e15)[0, 0]


def summary_block(
    family: type[Family], data: Data, _: None, shared: tuple[Normal, Array]
) -> Summaries:
    @jax.checkpoint
    def summaries(data: Data, nodes: Normal, unit: Array) -> Summaries:
        found = integrate(Groups.of(data, unit, family), nodes)
        values = (found.location, jnp.exp(found.log_spread), found.log_spread)
        shares, log_total = found.normalised()
        return Summaries(log_total, *(jnp.sum(shares * x, (0, 1)) for x in values))

    return summaries(data, *shared)
