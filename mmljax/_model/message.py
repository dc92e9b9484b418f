"""The likelihood and the MML87 codelength, written plainly for autodiff."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .censoring import TypeII
from .family import Family, Information
from .information import CensoringLaw, log_determinant, log_failing_fraction, unit_information
from .priors import Exposure, Prior
from .sample import Sample

# Mean squared errors of the best lattice quantisers (Conway and Sloane 1998).
_KAPPA = {1: 1 / 12, 2: 5 / (36 * math.sqrt(3)), 3: 19 / (192 * 2 ** (1 / 3))}


def lattice_term(parameters: int) -> float:
    """``(p / 2) log kappa_p``; above 3, by Wallace's (2005) approximation."""
    if parameters in _KAPPA:
        return parameters / 2 * math.log(_KAPPA[parameters])
    whole = -parameters / 2 * math.log(2 * math.pi) + math.log(parameters * math.pi) / 2
    return whole - np.euler_gamma - parameters / 2


class Point(NamedTuple):
    """Parameter values, with a first axis of length 1 or one entry per observation."""

    location: Array
    log_spread: Array
    standardise: Callable[[Array], Array]


def point_log_likelihoods(family: type[Family], w: Array, sample: Sample) -> Array:
    """Each row's log likelihood in terms of ``w``, times its count."""
    # A row that takes no part must not overflow, or its zero weight would give NaN.
    density = family.standard_log_pdf(jnp.where(sample.failed > 0, w, 0))
    if sample.complete:
        return sample.failed * density
    survival = family.standard_log_survival(jnp.where(sample.survived > 0, w, 0))
    return sample.failed * density + sample.survived * survival


def negative_log_likelihood(family: type[Family], point: Point, sample: Sample) -> Array:
    terms = point_log_likelihoods(family, point.standardise(sample.time), sample)
    jacobian = sample.failed * (point.log_spread + jnp.log(sample.time))
    return jnp.sum(jacobian - terms, 0)


def assertion(
    family: type[Family],
    point: Point,
    sample: Sample,
    source: CensoringLaw | Information,
    prior: Prior,
    known_spread: bool,
) -> Array:
    """``-log prior + log|J| / 2 + (p / 2) log kappa_p``, in location and log spread."""
    parameters = 1 if known_spread else 2
    information = unit_information(family, source, sample, point.standardise)
    exposure = None
    if prior.uses_exposure:
        log_failing = log_information = log_determinant(information, known_spread=True)
        if not family.proportional_hazards:
            log_failing = log_failing_fraction(family, source, sample, point.standardise)
        type_two = log_determinant(information) if isinstance(sample.scheme, TypeII) else None
        exposure = jax.tree.map(lambda x: x[None], Exposure(log_failing, log_information, type_two))
    local = -prior.log_density(family, point.location, point.log_spread, known_spread, exposure)
    local = local - point.log_spread
    if len(local) > 1:
        local = jnp.sum(sample.count * local, 0, keepdims=True) / sample.n[None]
    volume = parameters * jnp.log(sample.n) + log_determinant(information, known_spread)
    return local[0] + volume / 2 + lattice_term(parameters)


def failing_fraction(sample: Sample, mml: bool) -> Array:
    """The estimate of the chance of being seen to fail, under random censoring."""
    return (sample.failures + 0.5) / (sample.n + 1) if mml else sample.failures / sample.n


def indicator_log_likelihood(fraction: Array, sample: Sample) -> Array:
    censored = jnp.log1p(-jnp.where(sample.survivors > 0, fraction, 0))
    return sample.failures * jnp.log(fraction) + sample.survivors * censored


def indicator_assertion(fraction: Array, sample: Sample) -> Array:
    """The assertion of a binomial probability under a uniform prior."""
    return jnp.log(sample.n / (fraction * (1 - fraction))) / 2 + lattice_term(1)
