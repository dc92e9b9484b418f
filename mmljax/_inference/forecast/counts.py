"""The law of a number of failures: a sum of Bernoulli trials, mixed over draws of their chances.

Given one draw, the sum is taken as a binomial plus a whole number, with the right mean and
nearly the right variance and skew. That is exact for units of one age. Its cdf needs few digits,
and is found in single precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log, log1p, polynomial
from ..._numerics.loops import while_loop
from ..._numerics.single import in_single
from .moments import LogSurvival, Moments, moments_of
from .units import Units

# The chances of smaller counts are summed one by one. Beyond, an approximation is good to 0.002.
_SUMMED = 24
_MOST_HALVINGS = 64
# Hastings' approximation to the normal tail, good to 1e-7. XLA's erfc does not vectorise.
_HASTINGS_SCALE = 0.2316419
_HASTINGS = (0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)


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


def _summed_cdf(k: Array, trials: Array, odds: Array, none: Array) -> Array:
    """The binomial's cdf for ``k`` below ``_SUMMED``, where ``none`` is its chance of 0."""
    scaled_odds = (trials + 1) * odds

    def add(sums: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        total, term = sums
        term *= scaled_odds * (1 / j) - odds
        return (total + jnp.where(j <= k, term, 0), term), None

    first = (jnp.broadcast_to(none, k.shape), none)
    return lax.scan(add, first, jnp.arange(1, _SUMMED, dtype=k.dtype), unroll=True)[0][0]


def _camp_paulson(k: Array, left: Array, odds: Array, excess: Array) -> Array:
    """Camp and Paulson's approximation to the binomial's cdf, with ``left`` trials beyond ``k``.

    ``excess`` is ``left * odds - (k + 1)``, the one difference that loses digits.
    """
    left, taken = jnp.maximum(left, 1), jnp.maximum(k, 0) + 1
    a, b = 1 / (9 * left), 1 / (9 * taken)
    root = jnp.exp(log(9 * b * left * odds + 1e-30) / 3)
    root_less_one = 9 * b * excess / (root * root + root + 1)
    z = (a * root - b - root_less_one) * lax.rsqrt(b + a * root * root)
    density = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    beyond = density * polynomial(_HASTINGS, 1 / (1 + _HASTINGS_SCALE * jnp.abs(z)))
    return jnp.where(z < 0, beyond, 1 - beyond)


class _Bracket(NamedTuple):
    halvings: Array
    short: Array  # counts at which the cdf is below the level
    enough: Array


def count_bounds(moments: Moments, weights: Array, units: Array, tail: Array) -> Array:
    """Two whole numbers, beyond each of which the count falls with a chance of at most ``tail``.

    ``weights`` are the draws' probabilities, and ``units`` is how many could fail.
    """
    moments, weights, most = lax.stop_gradient((moments, weights, jnp.ceil(units)))
    moments = jax.tree.map(lambda x: jnp.where(weights > 0, x, 0), moments)
    shift, trials, chance = _shifted_binomial(moments, most)
    # The rarer outcome is counted, so that its chance of 0 underflows only where that is harmless.
    flipped, rarer = chance[None] > 0.5, jnp.minimum(chance, 1 - chance)[None]
    shift, trials, wanted = shift[None], trials[None], jnp.stack([tail, 1 - tail])
    odds, none = rarer / (1 - rarer), jnp.exp(trials * log1p(-rarer))
    single_trials, single_odds, none = lax.optimization_barrier(in_single((trials, odds, none)))

    def cdf(count: Array) -> Array:
        k = count[:, None] - shift
        k = jnp.where(flipped, trials - 1 - k, k)
        left = trials - k
        # Stored, or XLA would fill its vectors as for double precision.
        k, left, excess = lax.optimization_barrier(in_single((k, left, left * odds - (k + 1))))
        summed = _summed_cdf(k, single_trials, single_odds, none)
        each = jnp.where(k < _SUMMED, summed, _camp_paulson(k, left, single_odds, excess))
        each = jnp.where(k < 0, 0, jnp.where(left <= 0, 1, each))
        each = lax.optimization_barrier(each).astype(weights.dtype)
        return jnp.sum(weights[None] * jnp.where(flipped, 1 - each, each), 1)

    def halve(bracket: _Bracket) -> _Bracket:
        halvings, short, enough = bracket
        middle = jnp.ceil((short + enough) / 2)
        reached = (cdf(middle) >= wanted) | (middle >= enough)
        short, enough = jnp.where(reached, short, middle), jnp.where(reached, middle, enough)
        return _Bracket(halvings + 1, short, enough)

    def unsettled(bracket: _Bracket) -> Array:
        return (bracket.halvings < _MOST_HALVINGS) & jnp.any(bracket.enough - bracket.short > 1)

    zeros = jnp.zeros_like(wanted)
    ends = while_loop(unsettled, halve, _Bracket(jnp.int32(0), zeros - 1, zeros + most)).enough
    return jnp.where(jnp.isnan(jnp.sum(weights * moments.mean)), jnp.nan, ends)


def bounds_by_horizon(
    log_survival: LogSurvival, weights: Array, units: Units, horizons: Array, shared: tuple
) -> Array:
    """``count_bounds`` for each horizon, shaped (horizon, 2).

    ``shared`` is the chance beyond each bound, and the number of horizons that are not padding.
    """
    tail, asked = shared

    def answer(place: Array, found: Array) -> Array:
        moments = moments_of(log_survival, weights, units, horizons[place])
        ends = count_bounds(moments, weights, jnp.sum(units.count), tail)
        return lax.dynamic_update_index_in_dim(found, ends, place, 0)

    units, horizons = lax.stop_gradient((units, horizons))
    count = np.int32(len(horizons)) if asked is None else asked.astype(np.int32)
    return lax.fori_loop(np.int32(0), count, answer, jnp.zeros((len(horizons), 2), weights.dtype))
