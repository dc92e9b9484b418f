"""Datasets less each of many thresholds, as one block of datasets.

A threshold is held as the log of its gap below the first failure, in units of the data's range.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.shapes import Each, Nodes
from ..._observations.sample import Brackets, Sample
from ..._observations.schemes import TypeII
from ..._observations.status import Status, unless_failed

# The least gap, in logs below the lesser of the data's range and the first failure's age.
NEAREST = 14.0


class Shifts(NamedTuple):
    """Datasets, ready to have any threshold taken off their times.

    They lie on a last axis, which one dataset may lack.
    """

    sample: Sample
    first: Each  # the earliest age by which a unit is known to have failed
    range: Each

    @classmethod
    def of(cls, sample: Sample) -> "Shifts":
        """From a sample, whose status then also says whether it has too few distinct failures."""
        ages = jnp.where(sample.failed > 0, lax.stop_gradient(sample.last_seen), jnp.nan)
        between = (ages > jnp.nanmin(ages, 0)[None]) & (ages < jnp.nanmax(ages, 0)[None])
        status = unless_failed(sample.status, (~jnp.any(between, 0), Status.TOO_FEW_FAILURES))
        sample = dataclasses.replace(sample.benign_unless(status == 0), status=status)
        first = jnp.min(jnp.where(sample.failed > 0, sample.last_seen, jnp.inf), 0)
        return cls(sample, first, jnp.where(status == 0, sample.largest - first, 1))

    @property
    def at_zero(self) -> Array:
        """The log gap of a threshold of 0."""
        return jnp.log(self.first / self.range)

    @property
    def nearest(self) -> Array:
        """The least log gap. A tie at the first failure shows rounding, which sets a limit."""
        time, failed = self.sample.last_seen, self.sample.failed
        second = jnp.min(jnp.where((failed > 0) & (time > self.first[None]), time, jnp.inf), 0)
        rounding = jnp.log(jnp.minimum(second - self.first, self.first) / (2 * self.range))
        tied = jnp.sum(jnp.where(time == self.first[None], self.sample.exact, 0), 0) > 1
        return jnp.where(tied, rounding, jnp.minimum(self.at_zero, 0) - NEAREST)

    def threshold(self, log_gap: Array) -> Array:
        first, extent = (jnp.broadcast_to(x, log_gap.shape) for x in (self.first, self.range))
        # Rounding must not close the gap.
        least = 2 * np.finfo(log_gap.dtype).eps * first
        return first - jnp.maximum(extent * jnp.exp(log_gap), least)

    def block(self, log_gaps: Nodes) -> Sample:
        """A dataset for each of ``log_gaps.ravel()``, with that threshold taken off its ages."""
        gaps, sample = (self.range[None] * jnp.exp(log_gaps)).ravel(), self.sample

        def each(x: Array) -> Array:
            rows = x.shape[: x.ndim - self.first.ndim]
            repeated = jnp.broadcast_to(jnp.expand_dims(x, len(rows)), rows + log_gaps.shape)
            return repeated.reshape(*rows, len(gaps))

        def beyond(age: Array) -> Array:
            past_first = each(age - jnp.broadcast_to(self.first, age.shape))
            return past_first + jnp.broadcast_to(gaps, past_first.shape)

        def aged(age: Array, least: float = 1e-20) -> Array:
            # What comes before the threshold stays, at an age that says nothing.
            lived = beyond(age)
            return jnp.maximum(lived, jnp.broadcast_to(least * gaps, lived.shape))

        # Intervals allow shapes so small that even that age would have its failures.
        deeper = sample.brackets is not None and gaps.dtype == np.float64
        time = aged(sample.time, 1e-100) if deeper else aged(sample.time)
        block, brackets, entry = jax.tree.map(each, sample), None, None
        if block.brackets is not None:
            used, upper = block.brackets.used, aged(sample.last_seen)
            from_zero = block.brackets.from_zero | (used & (beyond(sample.time) <= 0))
            time, brackets = jnp.where(from_zero, upper, time), Brackets(upper, used, from_zero)
        if sample.entry is not None:
            lived = beyond(sample.entry)
            entry = jnp.where(each(sample.entry > 0) & (lived > 0), lived, 0)
        by_count = isinstance(sample.scheme, TypeII)
        return dataclasses.replace(
            block,
            time=time,
            largest=lax.stop_gradient(aged(sample.largest)),
            scheme=block.scheme if by_count else jax.tree.map(aged, sample.scheme),
            brackets=brackets,
            entry=entry,
        )
