"""The likelihood of each group, at many parameters at once.

Parameters have four axes: locations, spreads, groups and populations. Rows add a first axis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.likelihood import Point, row_log_likelihoods
from ..._numerics.elementary import log_ratio
from ..._numerics.shapes import Each, Rows
from ..._observations.data import Data
from ..._observations.sample import Sample

# Longer groups are summed this many rows at a time, which bounds the memory.
ROWS_AT_ONCE = 32

# The log likelihood as a function of the location, at fixed spreads.
Section = Callable[[Array], Array]


class Groups(NamedTuple):
    """A block of groups, as the datasets of a ``sample``."""

    sample: Sample
    unit: Array  # the reference time
    family: type[Family]

    @classmethod
    def of(cls, data: Data, unit: Array, family: type[Family]) -> "Groups":
        """The groups in rows without faults. One may have no failures, or no units at all."""
        sample = data.screen()
        # A group without units has no largest time, and any will do.
        empty = sample.largest == 0
        largest = jnp.where(empty, lax.stop_gradient(unit), sample.largest)
        time, brackets = jnp.where(empty[None], largest[None], sample.time), sample.brackets
        if brackets is not None:
            brackets = brackets._replace(upper=jnp.where(empty[None], time, brackets.upper))
        sample = dataclasses.replace(sample, time=time, largest=largest, brackets=brackets)
        return cls(sample, unit, family)

    @property
    def log_last(self) -> Each:
        return log_ratio(self.sample.largest, self.unit)

    def section(self, log_spread: Array) -> Section:
        """The log likelihood as a function of the location, at these log spreads."""
        if self.family.proportional_hazards and self.sample.brackets is None:
            return self.section_by_sums(log_spread)
        return self.section_by_rows(log_spread)

    def section_by_rows(self, log_spread: Array) -> Section:
        """``section`` from each row's own term, which suits any family and any kind of row."""
        slope = jnp.exp(-log_spread)

        def log_likelihood(location: Array) -> Array:
            def standardise(time: Array) -> Array:
                return (log_ratio(time, self.unit) - location[None]) * slope[None]

            point = Point(location[None], log_spread[None], standardise)
            return self._total(lambda rows: row_log_likelihoods(self.family, point, rows))

        return log_likelihood

    def section_by_sums(self, log_spread: Array) -> Section:
        """A quicker ``section``, where the hazard is a power of age and no row is an interval.

        The location then scales every unit's cumulative hazard alike, so the rows are summed once.
        """
        slope, last, sample = jnp.exp(-log_spread), self.sample.largest, self.sample

        def hazards(rows: Sample) -> Rows:
            age = log_ratio(rows.time, per_group(last)[None])
            reached = rows.count * jnp.exp(slope[None] * age)
            if rows.entry is None:
                return reached
            late = rows.entry > 0
            watched = log_ratio(rows.time, jnp.where(late, rows.entry, rows.time))
            return reached * jnp.where(late, -jnp.expm1(-slope[None] * watched), 1)

        hazard, failures = self._total(hazards), per_group(sample.failures)
        ages = per_group(jnp.sum(sample.failed * log_ratio(sample.time, last[None]), 0))
        log_times = per_group(jnp.sum(sample.failed * jnp.log(sample.time), 0))
        constant = slope * ages - failures * log_spread - log_times

        def log_likelihood(location: Array) -> Array:
            w = (per_group(self.log_last) - location) * slope
            return constant + failures * w - hazard * jnp.exp(jnp.where(hazard > 0, w, 0))

        return log_likelihood

    def _total(self, terms: Callable[[Sample], Rows]) -> Array:
        rows = _each_column(lambda x: x[:, None, None, :, None], self.sample)
        length = len(rows.time)
        if length <= ROWS_AT_ONCE or length % ROWS_AT_ONCE:
            return jnp.sum(terms(rows), 0)

        @jax.checkpoint
        def part(start: Array) -> Array:
            some = _each_column(lambda x: lax.dynamic_slice_in_dim(x, start, ROWS_AT_ONCE), rows)
            return jnp.sum(terms(some), 0)

        starts = jnp.arange(0, length, ROWS_AT_ONCE)
        zero = jnp.zeros_like(jax.eval_shape(part, starts[0]))
        return lax.scan(lambda total, start: (total + part(start), None), zero, starts)[0]


def _each_column(function: Callable[[Rows], Rows], sample: Sample) -> Sample:
    names = ("time", "count", "failed", "brackets", "entry")
    columns = {name: jax.tree.map(function, getattr(sample, name)) for name in names}
    return dataclasses.replace(sample, **columns)


def per_group(values: Each) -> Array:
    """A value for each group, with the axes of the parameters."""
    return values[None, None, :, None]
