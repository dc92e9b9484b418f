"""How far a dataset is from its fit."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.likelihood import log_reaching_entry
from ..._numerics.elementary import log1p, polynomial
from ..._numerics.shapes import Each, Rows, shifted
from ..._observations.sample import Sample

_KNOTS = 16


def distance(family: type[Family], sample: Sample, standardise: Callable[[Array], Array]) -> Each:
    if sample.windowed:
        return excess_failures(family, sample, standardise)
    keys = (standardise(sample.time), sample.survived > 0, sample.count, sample.failed)
    w, _, count, failed = lax.sort(keys, dimension=0, num_keys=2)
    return anderson_darling(family, w, count, failed)


def anderson_darling(family: type[Family], w: Rows, count: Rows, failed: Rows) -> Array:
    """For sorted rows: ``n^2 / d`` times the integral of ``G (K - F)^2 / (F (1 - F)) dF``.

    ``K`` and ``G`` are the Kaplan-Meier estimates of the cdf and of the chance of not yet
    being censored. On complete data this is Anderson and Darling's statistic.
    """
    at_risk = lax.cumsum(count, 0, reverse=True)
    ends_in_failure = (at_risk > 0) & (at_risk == failed)
    drop = log1p(-failed / jnp.where(at_risk > failed, at_risk, jnp.inf))
    log_before = shifted(lax.cumsum(drop, 0))
    estimate = -jnp.expm1(log_before)
    hazard = -family.standard_log_survival(w)
    # Where the cdf underflows, the floor leaves a huge statistic instead of NaN.
    log_cdf = jnp.maximum(family.standard_log_cdf(w), np.log(np.finfo(w.dtype).tiny).item())
    series = polynomial([(-1) ** j / math.factorial(j + 2) for j in range(8)], hazard)
    beyond_cdf = jnp.where(hazard < 0.05, hazard * hazard * series, hazard - jnp.exp(log_cdf))
    # Up to each row K is constant, so the integral has a closed form. Its terms are grouped
    # so that none cancels when few units fail.
    by_log_cdf, by_hazard, rest = (x - shifted(x) for x in (log_cdf, hazard, beyond_cdf))
    area = estimate * (estimate * by_log_cdf - (2 - estimate) * by_hazard) + rest
    area += jnp.where(ends_in_failure, jnp.expm1(log_cdf) - log_cdf, 0)
    return jnp.sum(at_risk * jnp.exp(-log_before) * area, 0) * at_risk[0] / jnp.sum(failed, 0)


def excess_failures(
    family: type[Family], sample: Sample, standardise: Callable[[Array], Array]
) -> Each:
    """The mean square of the failures by each of several ages, less those that the fit expects.

    A failure in an interval counts by its expectation, so each excess is the score for raising
    the hazard up to that age. The weights are Anderson and Darling's.
    """
    lower, upper = (
        -family.standard_log_survival(standardise(x)) for x in (sample.time, sample.last_seen)
    )
    entered = jnp.zeros_like(lower)
    if sample.entry is not None:
        entered = -log_reaching_entry(family, standardise, sample)
    lower = jnp.where(sample.seen_alive | ~sample.bracketed, lower, entered)
    first = jnp.min(jnp.where(sample.count > 0, entered, jnp.inf), 0)
    failing = -jnp.expm1(first - jnp.max(upper, 0))
    width = jnp.maximum(upper - lower, 0)
    narrow = width < np.finfo(width.dtype).eps ** 0.5 * upper

    def term(p: Array) -> Each:
        knot = (first - jnp.log1p(-p * failing))[None]
        within = jnp.clip(knot - lower, 0, width) / jnp.expm1(width)
        failures = sample.failed * jnp.where(narrow, (lower <= knot).astype(within.dtype), within)
        expected = sample.count * jnp.maximum(jnp.minimum(knot, lower) - entered, 0)
        return jnp.sum(failures - expected, 0) ** 2 / (p * (1 - p))

    shares = (jnp.arange(_KNOTS, dtype=lower.dtype) + 0.5) / _KNOTS
    return jnp.mean(lax.map(term, shares), 0) / sample.failures
