"""The moments of a number of failures, given each draw of the law."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..._numerics.elementary import polynomial
from ..._numerics.loops import while_loop
from ..._numerics.reductions import reduce_rows
from .units import Units, by_age, in_panels

_SHORT_LIST = 32
# The units in one pass: of a short list, of a long one, and of a long one for a few trial draws.
_SHORT_PART, _PART, _TRIAL_PART = 4, 8, 256
# From this many pairs of a unit and a draw, it pays to merge neighbouring ages.
_MANY_PAIRS = 2**19
_TRIAL_DRAWS = 32
# How far merging may move a trial draw's mean count, in standard deviations of that count.
_MERGING_ERROR = 3e-3

# From a column of ages, and those units' covariates, to the log survival by unit and by draw.
# It is a ``Partial`` of the draws, which lie on a first axis, so that a few can be taken.
LogSurvival = Callable[[Array, Any], Array]


class Moments(NamedTuple):
    """For each draw: the sums of ``p``, ``p q`` and ``p q^2`` over the units' chances ``p``."""

    mean: Array
    variance: Array
    third: Array


def _chances(before: Array, after: Array, horizon: Array) -> Array:
    """The chance of failing within ``horizon``, from the log survivals before and after it."""
    possible = before > -jnp.inf
    drop = jnp.minimum(jnp.where(possible, after, -jnp.inf) - jnp.where(possible, before, 0), 0)
    # XLA's expm1 does not vectorise in double precision.
    slight = jnp.maximum(drop, -0.01)
    series = -slight * polynomial([1 / math.factorial(k) for k in range(1, 7)], slight)
    return jnp.where(horizon > 0, jnp.where(drop > -0.01, series, 1 - jnp.exp(drop)), 0)


def _terms(p: Array, count: Array) -> Moments:
    return Moments(count * p, count * p * (1 - p), count * p * (1 - p) ** 2)


def _of_first(
    log_survival: LogSurvival, weights: Array, units: Units, length: Any, horizon: Array, size: int
) -> Moments:
    """The moments for ``units`` of which only the first ``length`` count, ``size`` at a time."""
    units = units.padded(math.ceil(len(units.ages) / size) * size)

    def add(part: Array, total: Moments) -> Moments:
        some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, part * size, size), units)
        ages, count = jnp.stack([some.ages, some.ages + horizon])[..., None], some.count[:, None]
        if size == _SHORT_PART:
            # This form runs as one kernel, and the other takes less compiling.
            p = _chances(log_survival(ages[0], some.x), log_survival(ages[1], some.x), horizon)
            sums = reduce_rows(_terms, (p, count))
        else:
            both = jax.vmap(log_survival, (0, None))(ages, some.x)
            # Stored, or XLA would fuse the law's formula into the slices, and not vectorise it.
            before, after = lax.optimization_barrier(tuple(lax.optimization_barrier(both)))
            sums = tuple(jnp.sum(x, 0) for x in _terms(_chances(before, after, horizon), count))
        return Moments(*map(jnp.add, total, sums))

    zeros = Moments(*[jnp.zeros_like(weights)] * 3)
    return lax.fori_loop(np.int32(0), (length + size - 1) // size, add, zeros)


class _Refinement(NamedTuple):
    panels: Array  # 0 stands for the units themselves
    exact: Moments  # of the trial draws
    accurate: Array


def _panels_needed(
    log_survival: LogSurvival, weights: Array, units: Units, horizon: Array
) -> Array:
    """The fewest panels of ages that give some trial draws the mean counts of all the units."""
    # The root spreads the trials further into the tails than the posterior would.
    reached = jnp.cumsum(jnp.sqrt(weights))
    levels = ((np.arange(_TRIAL_DRAWS) + 0.5) / _TRIAL_DRAWS).astype(weights.dtype) * reached[-1]
    places = jnp.sum(reached[:-1, None] < levels[None], 0, dtype=np.int32)
    trial = jax.tree.map(lambda x: x[places] if x.ndim else x, log_survival)

    def refine(state: _Refinement) -> _Refinement:
        merged, length = in_panels(units, state.panels)
        found, first = (
            _of_first(trial, levels, merged, length, horizon, _TRIAL_PART),
            state.panels == 0,
        )
        exact = jax.tree.map(lambda x, y: jnp.where(first, x, y), found, state.exact)
        allowed = _MERGING_ERROR * jnp.sqrt(exact.variance + 1e-4)
        close = jnp.all(jnp.abs(found.mean - exact.mean) <= allowed)
        accurate = ~first & (close | (2 * state.panels >= len(units.ages)))
        finer = jnp.maximum(2 * state.panels, _PART)
        return _Refinement(jnp.where(accurate, state.panels, finer), exact, accurate)

    start = _Refinement(jnp.int32(0), Moments(levels, levels, levels), jnp.bool_(False))
    return while_loop(lambda state: ~state.accurate, refine, start).panels


def moments_of(log_survival: LogSurvival, weights: Array, units: Units, horizon: Array) -> Moments:
    """The moments of the number among one dataset's ``units`` that fail within ``horizon``.

    ``weights`` are the draws' probabilities. There is no derivative.
    """
    weights, units, horizon = lax.stop_gradient((weights, units, horizon))
    length = len(units.ages)
    units = by_age(units.padded(length + length % 2))
    if length <= _SHORT_LIST:
        return _of_first(log_survival, weights, units, units.present, horizon, _SHORT_PART)
    if units.x is not None or length * len(weights) < _MANY_PAIRS:
        # A loop of known length shows in the trace whether it is worth compiling.
        return _of_first(log_survival, weights, units, np.int32(length), horizon, _PART)
    merged = in_panels(units, _panels_needed(log_survival, weights, units, horizon))
    return _of_first(log_survival, weights, *merged, horizon, _PART)


def log_survival_of(laws: Any) -> LogSurvival:
    """The log survival function of ``laws``, whose parameters have one axis, of draws."""

    def log_survival(laws: Any, ages: Array, _: None) -> Array:
        return jax.tree.map(lambda x: x[None], laws)._log_survival(ages)

    return Partial(log_survival, laws)


def family_log_survival(family: Any, w_at: Callable, draws: Any) -> LogSurvival:
    """The log survival, where ``w_at(draws, ages, x)`` standardises finite ages above 0."""

    def log_survival(draws: Any, ages: Array, x: Any) -> Array:
        regular = (ages > 0) & (ages < jnp.inf)
        inside = family.standard_log_survival(w_at(draws, jnp.where(regular, ages, 1), x))
        return jnp.where(regular, inside, jnp.where(ages > 0, -jnp.inf, 0))

    return Partial(log_survival, draws)


def expected_by_horizon(law: Any, units: Units, horizons: Array) -> Array:
    """The mean count under one law, whose parameters are scalars or have an axis of units."""
    law = jax.tree.map(lambda x: jnp.broadcast_to(x, units.ages.shape), law)

    before = law._log_survival(units.ages)

    def mean(horizon: Array) -> Array:
        after = law._log_survival(units.ages + horizon)
        return jnp.sum(units.count * _chances(before, after, horizon))

    return lax.map(mean, horizons)
