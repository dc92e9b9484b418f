"""The likelihood, written plainly for autodiff."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.elementary import log, log_ratio
from .._numerics.overflow import finite, largest, overflowed, times_exp, with_finite_slopes
from .._numerics.shapes import Each, Rows
from .._observations.data import Data
from .._observations.sample import Brackets, Sample
from .._observations.schemes import RandomCensoring
from .._observations.wording import Message
from .families.base import Family
from .families.distribution import Blueprint
from .families.placement import Placement
from .families.weibull import Weibull

# Every standard law is negligible to the left of this.
_FAR_LEFT = -60.0


class Point(NamedTuple):
    """Parameter values, with a first axis of length 1 or one entry per observation."""

    location: Rows
    log_spread: Rows
    standardise: Callable[[Array], Array]


def bracket_log_likelihoods(
    family: type[Family], w: Rows, width: Rows, brackets: Brackets, given_alive: bool = False
) -> Rows:
    """The log probability of each row that failed in an interval, and 0 for the other rows.

    The interval starts at ``w``, or ends there if it is from zero. With ``given_alive``, the
    probability is conditional on living to its start.
    """
    # A row that takes no part must not overflow, or its zero weight would give NaN.
    inner = brackets.used & ~brackets.from_zero
    start, width = jnp.where(inner, w, 0), jnp.where(inner, width, 1)
    between = family.log_failing_between(start, width)
    if not given_alive:
        between += family.standard_log_survival(start)
    before = family.standard_log_cdf(jnp.where(brackets.from_zero, w, 0))
    return jnp.where(inner, between, jnp.where(brackets.from_zero, before, 0))


def row_log_likelihoods(family: type[Family], point: Point, sample: Sample) -> Rows:
    """Each row's log likelihood, times its count."""
    w, exact = point.standardise(sample.time), sample.exact > 0
    if sample.entry is None:
        density = family.standard_log_pdf(jnp.where(exact, w, 0))
        rows = sample.exact * (density - point.log_spread - jnp.log(sample.time))
        if not sample.complete:
            alive = family.standard_log_survival(jnp.where(sample.survived > 0, w, 0))
            rows += sample.survived * alive
    else:
        # Survival is taken from the entry on, since two log survivals could cancel or overflow.
        reached = _log_reaching_time(family, point, sample, w)
        hazard = family.standard_log_hazard(jnp.where(exact, w, 0))
        failing = sample.exact * (hazard - point.log_spread - jnp.log(sample.time))
        rows = sample.count * reached
        rows += jnp.where(rows == -jnp.inf, 0, failing)
    if sample.brackets is not None:
        rows += sample.count * _log_bracketed(family, point, sample, w)
    return rows


def _log_reaching_time(family: type[Family], point: Point, sample: Sample, w: Rows) -> Rows:
    """The log of each row's chance of living from its entry age to its time."""
    assert sample.entry is not None
    lived = sample.count > 0
    if sample.brackets is not None:
        lived &= ~sample.brackets.from_zero
    late = sample.entry > 0
    entry = jnp.where(late, sample.entry, sample.time)
    start = jnp.where(late, point.standardise(entry), 10 * _FAR_LEFT)
    width = finite(times_exp(log_ratio(sample.time, entry), -point.log_spread))
    width = jnp.where(late, width, -10 * _FAR_LEFT)
    return jnp.where(lived, family.log_surviving_between(start, jnp.where(lived, w, 0), width), 0)


def _log_bracketed(family: type[Family], point: Point, sample: Sample, w: Rows) -> Rows:
    """Each interval's log probability; with entry ages, given that its unit lived to its start."""
    assert sample.brackets is not None
    upper, used, from_zero = sample.brackets
    inner = used & ~from_zero
    length = jnp.where(inner, log_ratio(upper, sample.time), 1)
    # Below this width the probability is in proportion to it, and the width may underflow.
    least = math.sqrt(np.finfo(w.dtype).tiny)
    shortfall = log(length) - point.log_spread - math.log(least)
    thin = inner & (shortfall < 0)
    width = jnp.where(thin, least, finite(times_exp(length, -point.log_spread)))
    # An interval this wide is as good as one from zero, and w + width would cancel.
    wide = inner & (w < _FAR_LEFT) & (width > -2 * _FAR_LEFT)
    brackets = Brackets(upper, used, from_zero | wide)
    w = jnp.where(wide, point.standardise(upper), w)
    rows = bracket_log_likelihoods(family, w, width, brackets, sample.entry is not None)
    if sample.entry is None:
        return rows + jnp.where(thin, shortfall, 0)
    # A unit may enter where the hazard is so high that even a thin interval is fatal.
    log_hazard = family.standard_log_hazard(jnp.where(thin, w, 0)) + shortfall + math.log(least)
    return jnp.where(thin, Weibull.standard_log_cdf(log_hazard), rows)


def log_reaching_entry(
    family: type[Family], standardise: Callable[[Array], Array], sample: Sample
) -> Rows:
    """The log of each row's chance of living to its entry age."""
    assert sample.entry is not None
    late = sample.entry > 0
    entered = jnp.where(late, standardise(jnp.where(late, sample.entry, sample.time)), 0)
    return jnp.where(late, family.standard_log_survival(entered), 0)


def mean_log_reaching_entry(
    family: type[Family], standardise: Callable[[Array], Array], sample: Sample
) -> Array | None:
    """The units' mean log chance of living to their entry ages, if they have any."""
    if sample.entry is None:
        return None
    return jnp.sum(sample.count * log_reaching_entry(family, standardise, sample), 0) / sample.n


def negative_log_likelihood(family: type[Family], point: Point, sample: Sample) -> Array:
    return -jnp.sum(row_log_likelihoods(family, point, sample), 0)


def failing_fraction(sample: Sample, mml: bool) -> Array:
    """The estimate of the chance of being seen to fail, under random censoring."""
    return (sample.failures + 0.5) / (sample.n + 1) if mml else sample.failures / sample.n


def indicator_log_likelihood(fraction: Each, sample: Sample) -> Array:
    """The log likelihood of which units failed, if each does with chance ``fraction``."""
    censored = jnp.log1p(-jnp.where(sample.survivors > 0, fraction, 0))
    return sample.failures * jnp.log(fraction) + sample.survivors * censored


def require_common_shape(law: Blueprint, data: Data) -> None:
    if isinstance(data.scheme, RandomCensoring) and not issubclass(law.kind, Weibull):
        text = "RandomCensoring is a Weibull model and does not apply to the {name} family. "
        raise ValueError(Message(text + "Use {censoring:auto}.", name=law.name))


def fraction_of(sample: Sample, mml: bool) -> Array | None:
    """Random censoring's failing fraction, as given or estimated; ``None`` under other schemes."""
    if not isinstance(sample.scheme, RandomCensoring):
        return None
    given = sample.scheme.fraction
    return failing_fraction(sample, mml) if given is None else given


def observed_point(law: Placement, fraction: Each | None) -> Point:
    """The parameters of the observed times, which random censoring shortens."""
    if fraction is None:
        return Point(law.location, law.log_spread, law.standardise)
    shift = jnp.log(fraction)[None]
    location = law.location + law.spread * shift
    return Point(location, law.log_spread, lambda time: law.standardise(time) - shift)


def _rows_at(law: Placement, fraction: Each | None, sample: Sample) -> Rows:
    return overflowed(row_log_likelihoods(law.family, observed_point(law, fraction), sample))


def log_likelihood_at(law: Placement, fraction: Each | None, sample: Sample) -> Array:
    """Each dataset's log likelihood. ``fraction`` is random censoring's, or ``None``.

    It is never NaN for valid rows, however extreme the parameters, and nor are its slopes.
    """
    times = dataclasses.replace(sample.for_likelihood(), scheme=None)
    rows = with_finite_slopes(_rows_at, law, fraction, times)
    # One impossible row settles the matter, even if the others' densities overflow.
    impossible = jnp.any(rows == -jnp.inf, 0, keepdims=True)
    value = jnp.sum(jnp.where(impossible & (rows > 1e-6 * largest(rows)), 0, rows), 0)
    return value if fraction is None else value + indicator_log_likelihood(fraction, sample)
