"""The law of a number of failures: a sum of Bernoulli trials, mixed over draws of their chances.

Given one draw, the sum is taken as a binomial plus a whole number, with the right mean and
nearly the right variance and skew. That is exact for units of one age.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from ..._numerics.elementary import log, log1p
from ..._numerics.loops import while_loop

# The chances of smaller counts are summed one by one. Beyond, an approximation is good to 0.002.
_SUMMED = 24
_UNITS_AT_ONCE = 128
_MOST_HALVINGS = 64


class Units(NamedTuple):
    """Working units, on the last axis of ``ages`` and ``count``. Covariates ``x`` have one more."""

    ages: Any
    count: Any
    x: Any = None


# From a column of ages, and those units' covariates, to the log survival by unit and by draw.
LogSurvival = Callable[[Array, Any], Array]


class Moments(NamedTuple):
    """For each draw: the sums of ``p``, ``p q`` and ``p q^2`` over the units' chances ``p``."""

    mean: Array
    variance: Array
    third: Array


def moments_of(log_survival: LogSurvival, units: Units, horizon: Array) -> Moments:
    """The moments of the number among one dataset's ``units`` that fail within ``horizon``."""

    def of_some(some: Units) -> Moments:
        ages = some.ages[:, None]
        before, after = (log_survival(x, some.x) for x in (ages, ages + horizon))
        possible = before > -jnp.inf
        drop = jnp.where(possible, after, -jnp.inf) - jnp.where(possible, before, 0)
        p = jnp.where(horizon > 0, -jnp.expm1(jnp.minimum(drop, 0)), 0)
        terms = (p, p * (1 - p), p * (1 - p) ** 2)
        return Moments(*(jnp.sum(some.count[:, None] * x, 0) for x in terms))

    def in_parts(x: Array) -> Array:
        padding = [(0, -len(x) % _UNITS_AT_ONCE)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(-1, _UNITS_AT_ONCE, *x.shape[1:])

    if len(units.ages) <= _UNITS_AT_ONCE:
        return of_some(units)
    count = jnp.pad(units.count, (0, -len(units.count) % _UNITS_AT_ONCE))
    parts = jax.tree.map(in_parts, units._replace(count=count))
    first = jax.eval_shape(of_some, jax.tree.map(lambda x: x[0], parts))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), first)
    return lax.scan(lambda a, x: (jax.tree.map(jnp.add, a, of_some(x)), None), zeros, parts)[0]


def _shifted_binomial(moments: Moments, most: Array) -> tuple[Array, Array, Array]:
    """The shift, trials and chance of a binomial plus a whole number that has these moments.

    The approximation follows Peköz et al. (2009).
    """
    mean, variance, third = moments
    eps, tiny = np.finfo(mean.dtype).eps, np.finfo(mean.dtype).tiny
    binomial_mean = jnp.where(third > 0, variance * (variance / jnp.maximum(third, tiny)), 0)
    shift = jnp.clip(jnp.floor(mean - binomial_mean + 1e-4), 0, most)
    rest = jnp.maximum(mean - shift, 0)
    trials = jnp.round(rest * (rest / jnp.maximum(rest - variance, eps * rest + tiny)))
    trials = jnp.minimum(jnp.maximum(trials, jnp.ceil(rest - 1e-4)), most - shift)
    return shift, trials, jnp.clip(rest / jnp.maximum(trials, 1), 1e-30, 1 - eps)


def _first_sums(trials: Array, chance: Array) -> Array:
    """The binomial's cdf at 0, 1, 2 and so on, along a first axis."""
    k = np.arange(1, _SUMMED, dtype=chance.dtype)[:, None]
    ratios = jnp.maximum(trials[None] + 1 - k, 1e-3) / k * (chance / (1 - chance))[None]
    logs = jnp.concatenate([(trials * log1p(-chance))[None], log(ratios)])
    running = np.tri(_SUMMED, dtype=chance.dtype)
    terms = jnp.exp(jnp.matmul(running, logs, precision="highest"))
    return jnp.matmul(running, terms, precision="highest")


def _camp_paulson(k: Array, trials: Array, chance: Array) -> Array:
    """Camp and Paulson's approximation to the binomial's cdf, for ``0 <= k < trials``."""
    left, taken = jnp.maximum(trials - k, 1), jnp.maximum(k, 0) + 1
    a, b = 1 / (9 * left), 1 / (9 * taken)
    root = jnp.exp(log(left / taken * (chance / (1 - chance)) + 1e-30) / 3)
    return ndtr(((1 - b) - (1 - a) * root) * lax.rsqrt(b + a * root * root))


def count_bounds(moments: Moments, weights: Array, units: Array, tail: Array) -> Array:
    """Two whole numbers, beyond each of which the count falls with a chance of at most ``tail``.

    ``weights`` are the draws' probabilities, and ``units`` is how many could fail.
    """
    moments, weights, most = lax.stop_gradient((moments, weights, jnp.ceil(units)))
    moments = jax.tree.map(lambda x: jnp.where(weights > 0, x, 0), moments)
    shift, trials, chance = _shifted_binomial(moments, most)
    sums, wanted = _first_sums(trials, chance), jnp.stack([tail, 1 - tail])

    def cdf(count: Array) -> Array:
        k = count[:, None] - shift[None]
        summed = jnp.take_along_axis(sums, jnp.clip(k, 0, _SUMMED - 1).astype(np.int32), 0)
        each = jnp.where(k < _SUMMED, summed, _camp_paulson(k, trials[None], chance[None]))
        each = jnp.where(k < 0, 0, jnp.where(k >= trials[None], 1, each))
        return jnp.sum(weights[None] * each, 1)

    def halve(state: tuple) -> tuple:
        steps, short, enough = state
        middle = jnp.ceil((short + enough) / 2)
        reached = (cdf(middle) >= wanted) | (middle >= enough)
        return steps + 1, jnp.where(reached, short, middle), jnp.where(reached, middle, enough)

    def unsettled(state: tuple) -> Array:
        return (state[0] < _MOST_HALVINGS) & jnp.any(state[2] - state[1] > 1)

    zeros = jnp.zeros_like(wanted)
    ends = while_loop(unsettled, halve, (jnp.int32(0), zeros - 1, zeros + most))[2]
    return jnp.where(jnp.isnan(jnp.sum(weights * moments.mean)), jnp.nan, ends)


def bounds_by_horizon(
    log_survival: LogSurvival, weights: Array, units: Units, horizons: Array, shared: tuple
) -> Array:
    """``count_bounds`` for each horizon, shaped (horizon, 2).

    ``shared`` is the chance beyond each bound, and the number of horizons that are not padding.
    """
    tail, asked = shared

    def answer(place: Array, found: Array) -> Array:
        moments = moments_of(log_survival, units, horizons[place])
        ends = count_bounds(moments, weights, jnp.sum(units.count), tail)
        return lax.dynamic_update_index_in_dim(found, ends, place, 0)

    units, horizons = lax.stop_gradient((units, horizons))
    count = np.int32(len(horizons)) if asked is None else asked.astype(np.int32)
    return lax.fori_loop(np.int32(0), count, answer, jnp.zeros((len(horizons), 2), weights.dtype))


def log_survival_of(laws: Any) -> LogSurvival:
    """The log survival function of ``laws``, whose parameters have one axis, of draws."""
    laws = jax.tree.map(lambda x: x[None], laws)
    return lambda ages, _: laws._log_survival(ages)


def standard_log_survival(family: Any, ages: Array, w_at: Callable[[Array], Array]) -> Array:
    """A family's log survival, where ``w_at`` standardises the positive, finite ``ages``."""
    regular = (ages > 0) & (ages < jnp.inf)
    inside = family.standard_log_survival(w_at(jnp.where(regular, ages, 1)))
    return jnp.where(regular, inside, jnp.where(ages > 0, -jnp.inf, 0))


def expected_by_horizon(law: Any, units: Units, horizons: Array) -> Array:
    """The mean count under one law, whose parameters are scalars or have an axis of units."""
    located = units._replace(x=jax.tree.map(lambda x: jnp.broadcast_to(x, units.ages.shape), law))

    def log_survival(ages: Array, own: Any) -> Array:
        return own._log_survival(ages[:, 0])[:, None]

    return lax.map(lambda x: moments_of(log_survival, located, x).mean[0], horizons)
