"""The public likelihood, prior and codelength, as functions of given parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.overflow import with_finite_slopes
from ..._numerics.shapes import Numeric, Observed
from ..._observations.data import Data
from ..._observations.sample import Sample
from ..._observations.schemes import Censoring
from ..codelength import assertion, indicator_assertion
from ..families.distribution import Distribution
from ..general.likelihood import row_log_likelihoods
from ..information import information_source
from ..likelihood import _rows_at, fraction_of, log_likelihood_at, observed_point
from ..prior_density import family_log_prior
from ..priors import Prior
from .any_law import law_assertion, law_log_prior
from .guard import Law, run_objective


class CodelengthParts(NamedTuple):
    """The nats spent on stating the parameters, and on the data given them."""

    assertion: Numeric
    detail: Numeric


def log_likelihood(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    censoring: Censoring = "auto",
    pointwise: bool = False,
) -> Numeric:
    """The sum of ``log_prob`` over failures and ``log_survival`` over survivors.

    A row with an ``upper`` bound gives the log of its interval's probability, and an ``entry``
    age conditions its row on surviving to then.

    Parameters hold one value, one per dataset, or one per observation; the last is meant
    when they have as many axes as ``time``. A faulty dataset in a batch gives NaN, and
    one that is all padding gives 0.

    With ``pointwise``, the terms are not summed: the result has a last axis with one for each
    row, times its count. For times of shape ``(n,)``, give parameters of shape ``(n,)``. Those
    of shape ``(n, 1)`` are ``n`` laws, each for all the rows.

    >>> import mmljax as mml
    >>> print(f"{mml.log_likelihood(mml.Exponential(2.0), [1.0, 3.0], [1, 0]):.4f}")
    -2.6931
    >>> print(mml.log_likelihood(mml.Exponential([1.0, 2.0]), [1.0, 3.0], [1, 0], pointwise=True))
    [-1.  -1.5]
    """
    data = Data.of(time, event, count, censoring, upper, entry)
    return run_objective(_pointwise if pointwise else _log_likelihood, params, data, additive=True)


def log_prior(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    prior: Any = "exposure",
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The log density of ``prior``, in the coordinates of ``params.to_unconstrained()``.

    Added to ``log_likelihood``, it is the log posterior that a sampler needs in those
    coordinates. The arguments are ``codelength``'s, with parameters for each dataset. The data
    are needed because the exposure prior depends on how long units were watched. With
    ``known_shape``, and for the exponential, it is the density of the location alone.

    >>> import mmljax as mml
    >>> print(f"{mml.log_prior(mml.Weibull(1.0, 2.0), [1.0, 3.0], prior='invariant'):.4f}")
    -5.7499
    """
    data = Data.of(time, event, count, censoring, upper, entry)
    return run_objective(_log_prior, params, data, prior, known_shape)


def codelength(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The MML87 codelength in nats (Wallace and Freeman 1987).

    ``-log prior + log|J| / 2 + (p / 2)(1 + log kappa_p) - log likelihood``, with ``J`` the
    expected Fisher information. ``known_shape`` leaves the shape out of the message.

    >>> import mmljax as mml
    >>> print(f"{mml.codelength(mml.Weibull(1.5, 2.0), [0.8, 1.9, 2.4, 3.5]):.4f}")
    12.4192
    """
    data = Data.of(time, event, count, censoring, upper, entry)
    return run_objective(_codelength, params, data, prior, known_shape)


def codelength_parts(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> CodelengthParts:
    """``codelength`` as ``(assertion, detail)``, where the detail is ``p / 2 - log likelihood``.

    >>> import mmljax as mml
    >>> print(f"{mml.codelength_parts(mml.Exponential(2.0), [1.0, 3.0]).detail:.4f}")
    3.8863
    """
    return run_objective(
        _parts, params, Data.of(time, event, count, censoring, upper, entry), prior, known_shape
    )


def _log_likelihood(params: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    if isinstance(params, Distribution):
        return jnp.sum(row_log_likelihoods(params, sample), 0)
    return log_likelihood_at(params, fraction_of(sample, mml=False), sample)


def _pointwise(params: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    if isinstance(params, Distribution):
        return jnp.moveaxis(row_log_likelihoods(params, sample), 0, -1)
    fraction = fraction_of(sample, mml=False)
    times = dataclasses.replace(sample.for_likelihood(), scheme=None)
    rows = with_finite_slopes(_rows_at, params, fraction, times)
    if fraction is not None:
        censored = jnp.log1p(-jnp.where(sample.survived > 0, fraction[None], 0))
        rows += sample.failed * jnp.log(fraction)[None] + sample.survived * censored
    return jnp.moveaxis(rows, 0, -1)


def _log_prior(params: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    if len(jax.tree.leaves(params)[0]) > 1:
        raise ValueError(
            "log_prior needs parameters per dataset, and these have one for each observation."
        )
    if isinstance(params, Distribution):
        return law_log_prior(params, sample, prior)
    point, times = observed_point(params, fraction_of(sample, mml=True)), sample.for_likelihood()
    source = information_source(params.family, times)
    return family_log_prior(params.family, point, times, source, prior, known)


def _parts(params: Law, sample: Sample, prior: Prior, known: bool) -> CodelengthParts:
    if isinstance(params, Distribution):
        detail = params.blueprint.size / 2 - _log_likelihood(params, sample, prior, known)
        return CodelengthParts(law_assertion(params, sample, prior), detail)
    if sample.windowed and len(params.location) > 1:
        raise ValueError(
            "With upper bounds or entry ages, a codelength needs parameters per dataset. "
            "log_likelihood takes them per observation."
        )
    family, fraction, times = params.family, fraction_of(sample, mml=True), sample.for_likelihood()
    source = information_source(family, times)
    stated = assertion(family, observed_point(params, fraction), times, source, prior, known)
    parameters = 1 if known else 2
    if fraction is not None:
        stated, parameters = (
            stated + indicator_assertion(fraction, sample),
            parameters + 1,
        )
    return CodelengthParts(stated, parameters / 2 - log_likelihood_at(params, fraction, sample))


def _codelength(params: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    parts = _parts(params, sample, prior, known)
    # The detail outgrows the assertion, which may overflow the other way.
    return jnp.where(parts.detail == jnp.inf, 0, parts.assertion) + parts.detail
