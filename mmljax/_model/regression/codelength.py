"""What a regression's codelength adds to its likelihood; see the manual on covariates."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log, log1p
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import (
    dot,
    inverse_and_log_determinant,
    outer,
    places,
    restricted,
    times,
)
from ..._numerics.vector_newton import Expansion
from ..codelength import lattice_term
from ..families.base import Family
from ..likelihood import mean_log_reaching_entry
from ..priors import Exposure, Prior
from .design import Design
from .information import Watch, information_matrix, unit_information

# The effects' prior is Cauchy with this scale, in spreads for each standard deviation.
EFFECT_SCALE = 0.7


def _effects_in_use(design: Design) -> Vector:
    place = places(design.free)
    return design.free & (place > 0) & (place < len(place) - 1)


def _metric(design: Design) -> Matrix:
    """The covariance of the covariates in use, over the prior's scale squared."""
    used = _effects_in_use(design)
    return jnp.where(used[:, None] & used[None], design.products, 0) / EFFECT_SCALE**2


def effects_cost(design: Design, point: Vector) -> Expansion:
    """Minus the log of the effects' prior, up to ``constant_cost``."""
    metric, power = _metric(design), 1 + design.dimension
    pull = times(metric, point)
    size = dot(pull, point)
    weight = (power / (1 + size))[None]
    bend = metric - outer(pull, pull) * (2 / (1 + size))[None, None]
    return Expansion(power / 2 * log1p(size), weight * pull, weight[None] * bend)


def constant_cost(design: Design, known_spread: bool) -> Each:
    """The effects' normalising constant, and the cost of rounding every parameter."""

    def of(effects: int) -> float:
        parameters, power = effects + 2 - known_spread, (effects + 1) / 2
        normaliser = power * math.log(math.pi) - math.lgamma(power)
        return normaliser + lattice_term(parameters) + parameters / 2

    volume = inverse_and_log_determinant(restricted(_metric(design), _effects_in_use(design)))[1]
    table = jnp.asarray([of(i) for i in range(len(design.free) - 1)], volume.dtype)
    return table[design.dimension.astype(np.int32)] - volume / 2


def precision_cost(
    family: type[Family],
    design: Design,
    watch: Watch,
    prior: Prior,
    known_spread: bool,
    point: Vector,
) -> Each:
    """``log|J| / 2``, less the log prior of the distribution at the mean covariates."""
    sample, units = design.sample, unit_information(family, design, watch, point)
    matrix = information_matrix(design, units)

    def mean(x: Array) -> Each:
        return jnp.sum(sample.count * x, 0) / sample.n

    exposure = None
    if prior.uses_exposure:
        log_information = log(matrix[0, 0] / sample.n)
        log_failing = log_information if units.failing is units.aa else log(mean(units.failing))
        standardise = functools.partial(design.at_time, point, design.standardised(point))
        reaching = mean_log_reaching_entry(family, standardise, sample)
        exposure = Exposure(log_failing, log_information, None, reaching)
    location, log_spread = design.central_location(point), -log(design.shape(point))
    log_prior = prior.log_density(family, location, log_spread, known_spread, exposure)
    # The prior's own information keeps a vanishing one from making a parameter free to state.
    volume = inverse_and_log_determinant(restricted(matrix + _metric(design), design.free))[1]
    return volume / 2 - log_spread - log_prior
