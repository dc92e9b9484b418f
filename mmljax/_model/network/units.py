"""Rows that each have a law of their own, with their likelihood and expected information."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.shapes import Rows
from ..._observations.sample import Sample
from ..cell_information import cell_information
from ..families.base import Family
from ..families.distribution import Blueprint
from ..families.placement import Coordinates, Placement
from ..families.weibull import Exponential
from ..general.information import expected_information
from ..general.likelihood import row_log_likelihoods
from ..likelihood import log_likelihood_at
from ..regression.information import watch_of
from ..watching import Cells

# No standard law has any failures to the left of this.
_NO_INFORMATION = -1e3


class NetworkRows(NamedTuple):
    """One dataset. Each row knows how long it would have been watched, so rows can be sampled."""

    sample: Sample
    cells: Cells  # with the rows on the last axis
    x: Array  # with the rows on the first
    factor: Rows  # how many times over each row counts, if it stands for rows that were left out

    @classmethod
    def of(cls, sample: Sample, x: Array) -> "NetworkRows":
        watch, one = watch_of(sample), jnp.ones_like(sample.time)
        if not isinstance(watch, Cells):
            end = jnp.where(watch.censored, sample.time * jnp.exp(watch.further), jnp.inf)[None]
            watch = Cells(jnp.concatenate([jnp.zeros_like(end), end]), one[None])
        # Padding may hold anything, so it borrows all but the count from a row that counts.
        present, place = sample.count > 0, jnp.arange(len(one), dtype="int32")
        rows = jnp.where(present, place, jnp.argmax(sample.count).astype("int32"))
        units = cls(sample, watch, x, one).take(rows, one)
        counted = dataclasses.replace(units.sample, count=sample.count, failed=sample.failed)
        return units._replace(sample=counted)

    def take(self, rows: Array, factor: Rows) -> "NetworkRows":
        """These rows, each counting ``factor`` times as much as it did."""
        sample, cells = jax.tree.map(lambda x: x[..., rows] if x.ndim else x, self[:2])
        return NetworkRows(sample, cells, self.x[rows], self.factor[rows] * factor)

    @property
    def weighted(self) -> Sample:
        """The sample, with ``factor`` in its counts."""
        count, failed = self.sample.count * self.factor, self.sample.failed * self.factor
        return dataclasses.replace(self.sample, count=count, failed=failed, weighted=True)


def free_coordinates(law: Blueprint) -> int:
    """How many of a law's coordinates matter: the exponential's spread is fixed."""
    return 1 if law.kind is Exponential else law.size


def _placed(law: Blueprint, points: Array) -> Placement:
    log_spread = points[:, 1] if points.shape[1] > 1 else jnp.zeros_like(points[:, 0])
    return Placement(law.kind, Coordinates(points[:, 0], log_spread=log_spread))


def log_likelihood(law: Blueprint, units: NetworkRows, points: Array) -> Array:
    """The log likelihood of all the rows, where ``points`` has a row of coordinates for each."""
    if issubclass(law.kind, Family):
        return log_likelihood_at(_placed(law, points), None, units.weighted)
    return jnp.sum(row_log_likelihoods(law.law(points.T), units.weighted))


def information(law: Blueprint, units: NetworkRows, points: Array) -> Array:
    """Each row's expected information about its own coordinates, shaped (row, k, k)."""
    sample = units.weighted
    of_one = _of_family if issubclass(law.kind, Family) else _of_any_law
    return sample.count[:, None, None] * of_one(law, sample, units.cells, points)


def _of_family(law: Blueprint, sample: Sample, cells: Cells, points: Array) -> Array:
    placed, size = _placed(law, points), points.shape[1]
    family = placed.family

    one = jnp.ones_like(sample.time)
    if sample.windowed:
        w = jax.vmap(placed.standardise)(cells.finite_edges)
        found = cell_information(family, cells, one, w, sample.count > 0)[0]
    elif sample.complete:
        found = family.complete_information(one)
    else:
        # The same as one cell from birth, in a program that compiles far sooner.
        ended = cells.end[0] < jnp.inf
        w = placed.standardise(jnp.where(ended, cells.end[0], sample.time))
        w = jnp.where(ended & (w < family.saturation), w, family.saturation)
        found = family.censored_information(jnp.maximum(w, _NO_INFORMATION))
    aa, ab, bb = (jnp.exp(found.log_unit) * x for x in found.about(0 * one))
    shape = jnp.exp(-placed.log_spread)
    entries = jnp.stack([aa * shape * shape, ab * shape, ab * shape, bb], -1)
    return entries.reshape(-1, 2, 2)[:, :size, :size]


def _of_any_law(law: Blueprint, sample: Sample, cells: Cells, points: Array) -> Array:
    def of_row(row: Array) -> Array:
        alone = jax.tree.map(lambda x: x[row, None] if x.ndim else x, sample)
        one = jnp.ones_like(alone.count)
        alone = dataclasses.replace(alone, count=one, failed=0 * one, largest=alone.last_seen[0])
        own = jax.tree.map(lambda x: x[:, row], cells)
        return expected_information(law.law, points[row], alone, own)[0]

    return jax.vmap(of_row)(jnp.arange(len(points)))
