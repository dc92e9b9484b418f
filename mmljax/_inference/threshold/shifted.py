"""One dataset less each of many thresholds, as a block of datasets.

A threshold is held as the log of its gap below the first failure, in units of the data's range.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._observations.sample import Sample, screen

# The least gap, in logs below the lesser of the data's range and the first failure's age.
NEAREST = 14.0


class Shifts(NamedTuple):
    sample: Sample  # of one dataset, with no axis for datasets
    first: Array
    range: Array

    @classmethod
    def of(cls, sample: Sample) -> "Shifts":
        first = jnp.min(jnp.where(sample.failed > 0, sample.time, jnp.inf))
        return cls(sample, first, sample.largest - first)

    @property
    def at_zero(self) -> Array:
        return jnp.log(self.first / self.range)

    @property
    def nearest(self) -> Array:
        """The least log gap. A tie at the first failure shows rounding, which sets a limit."""
        time, failed = self.sample.time, self.sample.failed
        second = jnp.min(jnp.where((failed > 0) & (time > self.first), time, jnp.inf))
        rounding = jnp.log(jnp.minimum(second - self.first, self.first) / (2 * self.range))
        tied = jnp.sum(jnp.where(time == self.first, failed, 0)) > 1
        return jnp.where(tied, rounding, jnp.minimum(self.at_zero, 0) - NEAREST)

    def threshold(self, log_gap: Array) -> Array:
        return self.first - self.range * jnp.exp(log_gap)

    def block(self, log_gaps: Array) -> Sample:
        gaps, sample = (self.range * jnp.exp(log_gaps))[None], self.sample
        # A survivor that has not reached the threshold stays, at an age that says nothing.
        time = jnp.maximum((sample.time - self.first)[:, None] + gaps, 1e-20 * gaps)
        count, failed = (
            jnp.broadcast_to(x[:, None], time.shape) for x in (sample.count, sample.failed)
        )
        shifted = screen(time, None if sample.complete else failed > 0, count, None)
        return dataclasses.replace(shifted, status=jnp.maximum(shifted.status, sample.status))
