"""Skovgaard's (1996) correction, which makes a likelihood's signed root nearly standard normal.

It needs the covariances, under the fit, of the scores and log likelihoods at two points. The manual
gives the formula where it describes regression.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._model.regression.information import ends_of
from ..._model.regression.likelihood import row_misfits
from ..._numerics.elementary import log, slope_of
from ..._numerics.jet import derivatives_in_two
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.shapes import Each, Matrix, Nodes, Vector
from ..._numerics.small_matrices import (
    dot,
    outer,
    places,
    product,
    times,
    weighted_products,
    weighted_sums,
)
from .peak import Peak

_AGES = 8
_LEAST_CHANCE = 1e-12


class _Scores(NamedTuple):
    """One unit's log likelihood and score, for each outcome of each row.

    The score is ``slope`` times the row's features, plus ``rise`` in the last coordinate.
    """

    log_likelihood: Nodes
    slope: Nodes
    rise: Nodes


class Outcomes(NamedTuple):
    """What each row's units might have done: fail at one of several ages, or survive the test.

    The data do not show how units were inspected. So as far as failures lie in intervals, the
    rows as observed stand for what might have been, as a last outcome.
    """

    peak: Peak
    units: Nodes  # the number expected to have each outcome
    later: Nodes  # than the row's own time, on the design's scale

    @classmethod
    def of(cls, peak: Peak) -> "Outcomes":
        design, family, point = peak.design, peak.model.family, peak.plain(peak.point)
        sample, w, ends = design.sample, design.standardised(point), ends_of(design.sample)
        end = w + design.shape(point)[None] * ends.further
        reached = ends.censored & (end < family.saturation)
        log_surviving = family.standard_log_survival(jnp.where(reached, end, 0))
        failing = jnp.where(reached, -jnp.expm1(log_surviving), 1)
        # The nodes crowd towards both ends, where w is not smooth in the chance.
        nodes, weights = gauss_legendre(_AGES, w)
        nodes, weights = nodes**2 * (3 - 2 * nodes), 6 * nodes * (1 - nodes) * weights
        ages = family.standard_quantile(jnp.maximum(failing, _LEAST_CHANCE)[None] * nodes)
        chances = jnp.concatenate([failing[None] * weights, 1 - failing[None]])
        used = (chances > _LEAST_CHANCE) & (sample.count > 0)[None]
        later = (jnp.concatenate([ages, end[None]]) - w[None]) / point[-1:][None]
        units = jnp.where(used, chances * sample.count[None], 0)
        if sample.brackets is not None:
            # A little of the other outcomes keeps the covariances from being singular.
            share = 0.99 * (1 - jnp.sum(sample.exact, 0) / sample.failures)[None]
            units = jnp.concatenate([units * (1 - share)[None], (share * sample.count)[None]])
        return cls(peak, units, jnp.where(used, later, 0))

    def scores(self, point: Vector) -> _Scores:
        """Each outcome's log likelihood and score, at a point in the design's coordinates."""
        design, family, last = self.peak.design, self.peak.model.family, point[-1:]
        own = design.standardised(point)
        w = own[None] + self.later * last[None]
        failing = slope_of(lambda w: family.standard_log_pdf(w) + log(last)[None], w[:-1])
        surviving = slope_of(family.standard_log_survival, w[-1:])
        value, slope = map(jnp.concatenate, zip(failing, surviving, strict=True))
        found = _Scores(
            value, slope, slope * self.later + jnp.where(places(w) < _AGES, 1 / last[None], 0)
        )
        if design.sample.brackets is None:
            return found
        count = jnp.where(design.sample.count > 0, design.sample.count, 1)
        value, slopes, _ = derivatives_in_two(
            lambda w, last: -row_misfits(family, design, w, last) / count,
            own,
            jnp.broadcast_to(last, own.shape),
        )
        return _Scores(
            *(jnp.concatenate([x, y[None]]) for x, y in zip(found, (value, *slopes), strict=True))
        )

    def total(self, scores: _Scores, weight: Nodes) -> Vector:
        """The expected sum of the scores times ``weight``."""
        features, is_last = (
            self.peak.design.features,
            places(self.peak.point) == len(self.peak.point) - 1,
        )
        slope, rise = (jnp.sum(self.units * weight * x, 0) for x in scores[1:])
        return weighted_sums(features, slope) + jnp.where(is_last, jnp.sum(rise, 0)[None], 0)

    def products(self, one: _Scores, other: _Scores) -> Matrix:
        """The expected sum of the products of two scores."""
        features, point = self.peak.design.features, self.peak.point
        is_last = (places(point) == len(point) - 1).astype(point.dtype)
        both, mixed = (jnp.sum(self.units * x * other.slope, 0) for x in one[1:])
        edges = outer(is_last, weighted_sums(features, mixed)) + outer(
            self.total(one, other.rise), is_last
        )
        return weighted_products(features, both) + edges


class Correction(NamedTuple):
    """The parts of the correction that depend only on the peak."""

    outcomes: Outcomes
    scores: _Scores
    inverse: Matrix  # of the expected information
    log_determinants: Each  # of the observed information, less that of the expected

    @classmethod
    def of(cls, peak: Peak, log_determinant: Each) -> "Correction":
        outcomes = Outcomes.of(peak)
        scores = outcomes.scores(peak.plain(peak.point))
        inverse, expected = peak.covariance(outcomes.products(scores, scores))
        return cls(outcomes, scores, inverse, log_determinant - expected)

    def log_departure(self, point: Vector, hessian: Matrix, normal: Vector) -> Each:
        """The log of Skovgaard's ``u``, at the best ``point`` of a plane with this normal."""
        outcomes, peak = self.outcomes, self.outcomes.peak
        there = outcomes.scores(peak.plain(point))
        mixed = outcomes.products(self.scores, there)
        drop = outcomes.total(self.scores, self.scores.log_likelihood - there.log_likelihood)
        # The mixed products are not symmetric, so they are inverted through their square.
        half = product(self.inverse, mixed)
        inverse, volume = peak.covariance(product(mixed.swapaxes(0, 1), half))
        distance = dot(peak.plain_normal(normal, point), times(inverse, times(half, drop)))
        # Stiffness along the normal leaves the determinant within the plane as it is.
        stiffness = jnp.max(jnp.abs(hessian), (0, 1)) / dot(normal, normal)
        inverse, within = peak.covariance(hessian + outer(normal * stiffness[None], normal))
        within += log(dot(normal, times(inverse, normal)))
        return (
            log(jnp.abs(distance) + np.finfo(point.dtype).tiny)
            + (volume + self.log_determinants - within) / 2
        )
