"""Forecasts from a regression, over weighted draws from its matching posterior.

Given the shape, the posterior is log-concave and nearly normal about a straight ridge. So the
log shape is drawn from one Student law, and the other coordinates about the ridge from another.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._fitting.general.one_law import VAGUE_LOG_SPREAD
from ..._fitting.regression.search import RegressionPlan
from ..._model.likelihood import mean_log_reaching_entry
from ..._model.priors import late_entry_log_prior
from ..._model.regression.likelihood import misfit
from ..._numerics.elementary import log, log_ratio
from ..._numerics.grids import over_nodes
from ..._numerics.lanes import each_dataset
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric
from ..._numerics.small_matrices import cholesky
from ..._numerics.student import Student, student_points
from ..._observations.cases import Cases, raise_for_column
from ..._observations.covariates import Coding
from ..._observations.explain import raise_in_own_words
from ..._observations.status import Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from ..forecast.counts import bounds_by_horizon
from ..forecast.moments import family_log_survival
from ..forecast.request import ForecastRequest
from ..forecast.units import Units
from ..intervals.any_law import FEWEST_DRAWS
from ..intervals.likelihood_surface import NO_HAZARD
from ..intervals.posterior import matching_tilt, stopped_on_time
from .peak import Basis, Peak, peak_of

_DRAWS = 8192
_COST = 1024
_FREEDOM = 4
_REFUSALS = {
    Status.NO_MAXIMUM: (
        "The likelihood has no maximum, so a forecast has no bounds. If a level has no failures, "
        "take the levels as groups, with {pool}. Otherwise use fewer covariates."
    ),
    Status.NOT_CONVERGED: "The forecast's bounds did not settle. Use fewer covariates.",
}


def _log_density(law: Student, points: Numeric, used: Array) -> Array:
    """The log density of the ``used`` coordinates of the law's points, less a constant."""
    squares = jnp.sum(jnp.where(used[:, None], points * points, 0), 0)
    power = law.freedom + jnp.sum(used.astype(points.dtype))
    return law.log_density(squares) * power / (law.freedom + law.size)


def _draws(peak: Peak) -> tuple[Array, Array]:
    """Posterior draws for a block of one dataset, along the last axis, and their weights."""
    design, family, sample = peak.design, peak.model.family, peak.design.sample
    centre, free = peak.point[:, 0], design.free[:, 0]
    covariance = peak.covariance(peak.misfit(peak.point).hessian)[0][..., 0]
    tilt = matching_tilt(family, sample, design.standardised(peak.point))
    tilt = jax.tree.map(lambda x: jnp.where(stopped_on_time(sample), x, 0), tilt)
    of_rest, of_last = Student(len(centre) - 1, len(centre) - 1 + _FREEDOM), Student(1, _FREEDOM)
    (last,), rest = (x.astype(centre.dtype) for x in student_points(_DRAWS, of_last, of_rest))
    log_proposal = _log_density(of_rest, rest, free[:-1])
    log_proposal += _log_density(of_last, last[None], free[-1:])
    # A flat prior on the coefficients is this power of the shape, in the design's coordinates.
    power = (tilt.shape - design.dimension - 1)[0]
    variance = jnp.where(free[-1], covariance[-1, -1], 1)
    # The shape is about as certain as a gamma variable of this shape.
    failures = centre[-1] ** 2 / variance
    left = jnp.maximum(failures + power, 1)
    log_ratios = jnp.where(free[-1], log(left / jnp.maximum(failures, 1)) + last / left**0.5, 0)
    shapes = centre[-1] * jnp.exp(jnp.clip(log_ratios, -30, 10))
    ridge = covariance[:-1, -1] / variance
    within = covariance[:-1, :-1] - ridge[:, None] * covariance[None, -1, :-1]
    across = jnp.matmul(cholesky(within), rest, precision="highest")
    others = centre[:-1, None] + ridge[:, None] * (shapes - centre[-1])[None] + across
    points = jnp.concatenate([others, shapes[None]])

    def log_posterior(point: Array) -> Array:
        point = point[:, None]
        w, log_shape = design.standardised(point), log(design.shape(point))
        units = sample.count if family.proportional_hazards else sample.survived
        hazard = -jnp.sum(jnp.where(units > 0, units * family.standard_log_survival(w), 0), 0)
        value = tilt.hazard * log(hazard + NO_HAZARD) - misfit(family, design, point)
        usual, deviation = VAGUE_LOG_SPREAD
        value += power * log_shape - ((log_shape + usual) / deviation) ** 2 / 2
        standardise = functools.partial(design.at_time, point, w)
        value += late_entry_log_prior(mean_log_reaching_entry(family, standardise, sample))
        return jnp.where(jnp.isfinite(value[0]), value[0], -jnp.inf)

    heights = over_nodes(log_posterior, points.T, 8 * len(sample.time))
    return points, jax.nn.softmax(heights - log_proposal)


def forecast_bounds(
    model: RegressionPlan,
    cases: Cases,
    coding: Coding,
    used: Numeric,
    units: Units,
    request: ForecastRequest,
) -> Numeric:
    """The two bounds for each dataset and horizon."""
    each, by_ml = (used, units, request.horizons), dataclasses.replace(model, method="ml")
    precision = Precision.of((cases, each))
    with precision.scope():
        shared = precision.cast(request.shared)
    ends, status, column = map_datasets(_block, by_ml, precision, cases, each, shared, _COST)
    raise_in_own_words(status, _REFUSALS)
    raise_for_column(status, column, cases, coding)
    return ends


def _block(model: RegressionPlan, cases: Cases, each: tuple, shared: tuple) -> tuple:
    """The bounds for each horizon, and each dataset's status and the column to blame."""

    def one(dataset: tuple) -> tuple:
        cases, used = jax.tree.map(lambda x: x[None], dataset[:2])
        peak, basis, (status, column) = peak_of(model, cases, used)
        points, weights = _draws(peak)
        design = peak.design
        centre, scale, unit = design.centre[:, 0], design.scale[:, 0], design.sample.largest[0]

        def w_at(draws: Array, ages: Array, x: Array) -> Array:
            z, points = (x - centre[None, :-1]) / scale[None, :-1], draws.T
            level = points[:1] + jnp.matmul(z, points[1:-1], precision="highest")
            y = (log_ratio(ages, unit[None, None]) - centre[-1]) / scale[-1]
            return y * points[-1:] - level

        log_survival = family_log_survival(model.family, w_at, points.T)
        ends = bounds_by_horizon(log_survival, weights, dataset[2], dataset[3], shared)
        thin = ~(1 / jnp.sum(weights**2) > FEWEST_DRAWS) | jnp.any(jnp.isnan(ends))
        no_peak = (basis[0] != Basis.MAXIMUM.value, Status.NO_MAXIMUM)
        status = unless_failed(status[0], no_peak, (thin, Status.NOT_CONVERGED))
        return nan_unless(status == 0, ends), status, column[0]

    return each_dataset(one, lax.stop_gradient((cases, *each)))
