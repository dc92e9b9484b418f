"""Fitting the data and their replicas alike, and the scale on which replicas are drawn.

A family's cumulative hazard tells any two ages apart, so it serves as the age itself. Another
law's may stand still, before a threshold or once failures have stopped, so its ages stay times.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._fitting.general.one_law import OneLaw
from ..._fitting.general.search import screened
from ..._fitting.general.shortest import nearest_rough_peak
from ..._fitting.problem import Problem, Settings, relative_point
from ..._fitting.search import search
from ..._model.families.ages import with_first_axis
from ..._model.families.base import Family
from ..._model.families.distribution import Blueprint
from ..._model.families.threshold import Threshold
from ..._model.general.lanewise import for_rows
from ..._model.priors import PRIORS
from ..._numerics.elementary import log
from ..._numerics.lanes import in_turn_on_a_cpu
from ..._observations.sample import Sample
from ..._observations.status import Status, unless_failed
from ..fit.any_law import estimate_of

OfTimes = Callable[[Array], Array]


def _same(x: Array) -> Array:
    return x


class Refit(NamedTuple):
    """The fits of a block of datasets, as functions of time, and their statuses."""

    hazard_at: OfTimes
    age_at: OfTimes
    given: Array | None  # for each dataset, what the refits of its replicas are given
    status: Array


class Clock(NamedTuple):
    """The scale of ages on which one dataset's replicas, its simulated copies, are drawn.

    Its functions map ages to cumulative hazards and back, and ages to times.
    """

    hazard_of: OfTimes
    age_of: OfTimes
    time_of: OfTimes


@dataclasses.dataclass(frozen=True)
class FamilyRefits:
    """Refits a ``Family`` by ML. A replica is given the shape, if that is known."""

    family: type[Family]

    def refit(self, sample: Sample, shape: Array | None) -> Refit:
        found = search(Settings(self.family), Problem(sample, shape=shape))
        point = relative_point(sample, found.location - log(sample.largest), found.log_spread)

        def hazard_at(time: Array) -> Array:
            return -self.family.standard_log_survival(point.standardise(time))

        too_few = sample.failures < (3 if shape is None else 2)
        faults = (too_few, Status.TOO_FEW_FAILURES), (found.status != 0, found.status)
        # Replicas are in units of the fit.
        given = None if shape is None else jnp.ones_like(sample.largest)
        return Refit(hazard_at, hazard_at, given, unless_failed(sample.status, *faults))

    def clock(self, _: Array | None, windowed: bool) -> Clock:
        def anywhere(hazard: Array) -> Array:
            regular = (hazard > 0) & (hazard < jnp.inf)
            time = jnp.exp(self.family.standard_at_hazard(jnp.where(regular, hazard, 1)))
            return jnp.where(regular, time, hazard)

        def quickly(hazard: Array) -> Array:
            limits = np.finfo(hazard.dtype)
            cdf = jnp.clip(-jnp.expm1(-hazard), limits.eps**2, 1 - limits.epsneg)
            return jnp.exp(self.family.standard_quantile(cdf))

        return Clock(_same, _same, anywhere if windowed else quickly)


@dataclasses.dataclass(frozen=True)
class LawRefits:
    """Refits any other law, at the posterior's peak nearest the given coordinates.

    Unlike the likelihood's maximum, that peak always exists.
    """

    blueprint: Blueprint

    def refit(self, sample: Sample, start: Array) -> Refit:
        too_few = (sample.failures <= max(start.shape[1], 2), Status.TOO_FEW_FAILURES)
        status = unless_failed(screened(self.blueprint, sample, None, jnp.bool_(True)), too_few)
        if self.blueprint.kind is Threshold:
            # Its posterior has no peak to climb to, so this is its MML estimate.
            prior = jax.tree.map(lambda x: jnp.asarray(x, start.dtype), PRIORS["exposure"])
            each = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sample)
            found = in_turn_on_a_cpu(lambda x: estimate_of(self.blueprint, x, prior), each)
            point, fault = found.point.T, (found.status != 0, found.status)
        else:
            best = nearest_rough_peak(OneLaw(sample, self.blueprint), start.T, status == 0)
            point, fault = best.point, (~best.converged, Status.NOT_CONVERGED)
        law = for_rows(self.blueprint.law, point)
        return Refit(lambda time: -law.logsf(time), _same, point.T, unless_failed(status, fault))

    def clock(self, point: Array, _: bool) -> Clock:
        law = with_first_axis(with_first_axis(self.blueprint.law(point)))
        return Clock(lambda time: -law.log_survival(time), law.time_at_hazard, _same)
