"""The log of the integral of a function with one peak, of any position and width.

The peak is found from values alone, so the function's derivatives are never compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PROBES, _MOST_PASSES = 9, 48
# The peak is where the function is within this many nats of its highest. With more, the tails of
# a Cauchy spike between two probes could pass for a peak.
_DEPTH = 2.0
_NODES, _REACH = 73, 5.4


class IntegrandPeak(NamedTuple):
    centre: Array
    width: Array
    height: Array


def find_peak(log_heights: Callable[[Array], Array], centre: Array, width: Array) -> IntegrandPeak:
    """The centre, width and log height of a function's peak, from a guess at the first two.

    A grid about the guess widens or narrows until the peak fills about half of it.
    """
    place = np.arange(_PROBES, dtype=np.int32)
    shares = (place / (_PROBES - 1)).astype(centre.dtype)

    def look(state: tuple) -> tuple:
        low, high, best, _, passes = state
        span = high - low
        values = log_heights(low + span * shares)
        values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
        best = jnp.maximum(best, jnp.max(values))
        high = values >= best - _DEPTH
        inside = high | (values == jnp.max(values))
        first = jnp.min(jnp.where(inside, shares, 1))
        last = jnp.max(jnp.where(inside, shares, 0))
        before = jnp.where(high[0], -2, first - shares[1])
        after = jnp.where(high[-1], 3, last + shares[1])
        settled = ~high[0] & ~high[-1] & (last - first > 2.5 * shares[1])
        return low + span * before, low + span * after, best, settled, passes + 1

    start = (centre - 4 * width, centre + 4 * width, centre * 0 - jnp.inf, False, np.int32(0))
    low, high, best, *_ = lax.while_loop(lambda x: ~x[3] & (x[4] < _MOST_PASSES), look, start)
    return IntegrandPeak((low + high) / 2, (high - low) / 5, best)


def rule_about(peak: IntegrandPeak) -> tuple[Array, Array]:
    """Nodes and log weights of a trapezoid rule that reaches thousands of widths from the peak."""
    steps, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
    angles = 3 * np.sinh(steps / 3)
    offsets, slopes = np.sinh(angles), np.cosh(angles) * np.cosh(steps / 3)
    offsets, log_weights = (x.astype(peak.centre.dtype) for x in (offsets, np.log(step * slopes)))
    return peak.centre + peak.width * offsets, jnp.log(peak.width) + log_weights


def log_sum_and_error(log_terms: Array) -> tuple[Array, Array]:
    """The log of the integral and its relative error, from the log terms of ``rule_about``.

    A term that could not be computed must be minus infinity.

    The relative error is taken as the difference from the rule with every other node, plus the
    terms that border on what is unknown.
    """
    total = jax.nn.logsumexp(log_terms)
    shares = jnp.where(log_terms > -jnp.inf, jnp.exp(log_terms - total), 0)
    unknown = jnp.pad(log_terms == -jnp.inf, 1, constant_values=True)
    bordering = jnp.sum(jnp.where(unknown[2:] | unknown[:-2], shares, 0))
    return total, jnp.abs(jnp.sum(shares[::2]) - jnp.sum(shares[1::2])) + bordering
