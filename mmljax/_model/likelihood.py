"""The likelihood, written plainly for autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.elementary import log_ratio
from .._numerics.shapes import Each, Rows
from .._observations.data import Data
from .._observations.sample import Brackets, Sample
from .._observations.schemes import RandomCensoring
from .._observations.wording import Message
from .families.base import Family
from .families.weibull import Weibull


class Point(NamedTuple):
    """Parameter values, with a first axis of length 1 or one entry per observation."""

    location: Rows
    log_spread: Rows
    standardise: Callable[[Array], Array]


def bracket_log_likelihoods(family: type[Family], w: Rows, width: Rows, brackets: Brackets) -> Rows:
    """For rows that failed in an interval that starts at ``w``, or ends there if from zero."""
    # A row that takes no part must not overflow, or its zero weight would give NaN.
    inner = brackets.used & ~brackets.from_zero
    start, width = jnp.where(inner, w, 0), jnp.where(inner, width, 1)
    between = family.standard_log_survival(start) + family.log_failing_between(start, width)
    before = family.standard_log_cdf(jnp.where(brackets.from_zero, w, 0))
    return jnp.where(inner, between, jnp.where(brackets.from_zero, before, 0))


def row_log_likelihoods(family: type[Family], point: Point, sample: Sample) -> Rows:
    """Each row's log likelihood, times its count."""
    w = point.standardise(sample.time)
    density = family.standard_log_pdf(jnp.where(sample.exact > 0, w, 0))
    rows = sample.exact * (density - point.log_spread - jnp.log(sample.time))
    if not sample.complete:
        rows += sample.survived * family.standard_log_survival(jnp.where(sample.survived > 0, w, 0))
    if sample.brackets is not None:
        width = log_ratio(sample.last_seen, sample.time) * jnp.exp(-point.log_spread)
        rows += sample.count * bracket_log_likelihoods(family, w, width, sample.brackets)
    if sample.entry is not None:
        rows -= sample.count * log_reaching_entry(family, point.standardise, sample)
    return rows


def log_reaching_entry(
    family: type[Family], standardise: Callable[[Array], Array], sample: Sample
) -> Rows:
    """The log of each row's chance of living to its entry age."""
    assert sample.entry is not None
    late = sample.entry > 0
    entered = jnp.where(late, standardise(jnp.where(late, sample.entry, sample.time)), 0)
    return jnp.where(late, family.standard_log_survival(entered), 0)


def negative_log_likelihood(family: type[Family], point: Point, sample: Sample) -> Array:
    return -jnp.sum(row_log_likelihoods(family, point, sample), 0)


def failing_fraction(sample: Sample, mml: bool) -> Array:
    """The estimate of the chance of being seen to fail, under random censoring."""
    return (sample.failures + 0.5) / (sample.n + 1) if mml else sample.failures / sample.n


def indicator_log_likelihood(fraction: Each, sample: Sample) -> Array:
    censored = jnp.log1p(-jnp.where(sample.survivors > 0, fraction, 0))
    return sample.failures * jnp.log(fraction) + sample.survivors * censored


def require_common_shape(family: type[Family], data: Data) -> None:
    if isinstance(data.scheme, RandomCensoring) and not issubclass(family, Weibull):
        text = "RandomCensoring is a Weibull model and does not apply to the {name} family. "
        raise ValueError(Message(text + "Use {censoring:auto}.", name=family.name))


def fraction_of(sample: Sample, mml: bool) -> Array | None:
    if not isinstance(sample.scheme, RandomCensoring):
        return None
    given = sample.scheme.fraction
    return failing_fraction(sample, mml) if given is None else given


def observed_point(params: Family, fraction: Each | None) -> Point:
    """The parameters of the observed times, which random censoring shortens."""
    log_spread = jnp.log(params.spread)
    if fraction is None:
        return Point(params.location, log_spread, params.standardise)
    shift = jnp.log(fraction)[None]
    location = params.location + params.spread * shift
    return Point(location, log_spread, lambda time: params.standardise(time) - shift)


def log_likelihood_at(params: Family, fraction: Each | None, sample: Sample) -> Array:
    point = observed_point(params, fraction)
    value = -negative_log_likelihood(type(params), point, sample.for_likelihood())
    return value if fraction is None else value + indicator_log_likelihood(fraction, sample)
