"""A quadrature over a group's location and log spread, for a given population.

The integrand may be a narrow peak, a curved ridge, or for a group with no failures a normal law
with one side cut off. So the nodes are placed afresh for every group and population: evenly in
the log spread around the peak, and at each spread between the two locations where the integrand
has become negligible. Derivatives hold the nodes still.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import newton
from ..._numerics.elementary import log, slope_of
from ..._numerics.jet import Jet, Pair, derivatives
from .likelihood import Groups, per_group
from .model import Normal

_LOCATIONS = 16
_SPREADS = 8
# Between log spreads, in standard deviations.
_STEP = 1.15
# The integrand is negligible this many nats below its peak.
_DEPTH = 11.0
# The log of a weight of nothing, finite so that it can be subtracted from itself.
_NOTHING = -1e30


class GroupNodes(NamedTuple):
    """Parameters with the logs of their weights. The axes are those of ``likelihood.py``."""

    location: Array
    log_spread: Array
    log_weight: Array

    def normalised(self) -> tuple[Array, Array]:
        """Weights that sum to 1 for each group and population, and the logs of their sums."""
        top = lax.stop_gradient(jnp.max(self.log_weight, (0, 1)))
        weight = jnp.exp(self.log_weight - top[None, None])
        total = jnp.sum(weight, (0, 1))
        return weight / total[None, None], top + jnp.log(total)


def integrate(groups: Groups, population: Normal, shifts: Any = (0.5, 0.5)) -> GroupNodes:
    """Nodes whose weights sum to the integral of each likelihood over each ``population``.

    ``shifts`` place the locations and the spreads within their cells, from 0 to 1. They may differ
    by population, so that the nodes of all populations together leave no gaps.
    """
    population = jax.tree.map(lambda x: x[None, None, None], population)
    sample, unit, population = lax.stop_gradient((groups.sample, groups.unit, population))
    location, log_spread, log_mass = _place(Groups(sample, unit, groups.family), population, shifts)
    log_weight = jnp.maximum(log_mass + groups.section(log_spread)(location), _NOTHING)
    return GroupNodes(location, log_spread, log_weight)


def _place(groups: Groups, population: Normal, shifts: Any) -> GroupNodes:
    """The nodes, weighted by the population's density alone.

    The coordinates are ``p``, the location's distance from the centre in spreads, and ``q``, the
    log spread's distance from the centre.
    """

    def misfit_at(q: Array) -> Callable[[Array], Array]:
        log_spread = population.log_spread + q
        section, spread = groups.section(log_spread), jnp.exp(log_spread)
        return lambda p: (
            -section(population.location + spread * p) - population.log_density(spread * p, q)
        )

    (p, q), lean, deviation = _peak(misfit_at, _start(groups, population), population)
    step = _STEP * deviation
    away = step * _cells(_SPREADS, 1, shifts[1], q, _SPREADS / 2)
    # Along a ridge of the likelihood, p is linear in the reciprocal of the spread.
    p, q = p - lean * jnp.expm1(-away), q + away
    log_spread = population.log_spread + q
    spread = jnp.exp(log_spread)
    low, high = _ends(misfit_at(q), p, (spread / population.location_width) ** 2)
    # The cosine crowds the nodes at the ends, where a likelihood may fall like a cliff.
    angle = math.pi / _LOCATIONS * _cells(_LOCATIONS, 0, shifts[0], q, 0)
    gap = spread * (low + (high - low) * (1 - jnp.cos(angle)) / 2)
    area = step * spread * (high - low) * (math.pi / 2 / _LOCATIONS)
    log_mass = population.log_density(gap, q) + log(area) + jnp.log(jnp.sin(angle))
    # Where the likelihood overflows the nodes are moved to where it does not, and weigh nothing.
    usable = area > 0
    return GroupNodes(
        jnp.where(usable, population.location + gap, per_group(groups.log_last)),
        jnp.where(usable, log_spread, 3),
        jnp.where(usable, log_mass, _NOTHING),
    )


def _cells(count: int, axis: int, shift: Any, like: Array, origin: float) -> Array:
    """A point in each of ``count`` unit cells along ``axis``, measured from ``origin``."""
    corners = (np.arange(count) - origin).astype(like.dtype)
    shift = jnp.asarray(shift, like.dtype).reshape(1, 1, 1, -1)
    return corners.reshape([-1 if i == axis else 1 for i in range(4)]) + shift


def _start(groups: Groups, population: Normal) -> Array:
    """A ``p`` between the population's centre and the one that the group's failures suggest."""
    failures, units = per_group(groups.sample.failures), per_group(groups.sample.n)
    slope = jnp.exp(-population.log_spread)
    own = (per_group(groups.log_last) - population.location) * slope
    failing = jnp.minimum(jnp.maximum(failures, 0.5) / (units + 1), 0.999)
    own -= groups.family.standard_quantile(failing)
    own = jnp.where(failures > 0, own, jnp.maximum(own, 0))
    trust = jnp.maximum(failures, 0.5) * (population.location_width * slope) ** 2
    # Newton's method is slow where far too many units should have failed.
    return jnp.where(units > 0, jnp.maximum(own * trust / (1 + trust), own - 3), 0)


def _peak(
    misfit_at: Callable[[Array], Callable[[Array], Array]], start: Array, population: Normal
) -> tuple[Pair, Array, Array]:
    """The peak, the slope of its ridge in ``p`` against ``q``, and the deviation of ``q``."""

    def objective(point: Pair) -> tuple[Jet, tuple[Jet, ...]]:
        jet = _jet(misfit_at, *point)
        return jet, tuple(map(Jet, jet.hessian))

    origin = (start, jnp.zeros_like(start))
    best = newton.minimise(objective, 3, origin, start == start, False, 3e-3, 40)
    pp, pq, qq = best.extras
    lean = jnp.where(pp > 0, -pq / pp, 0)
    precision = jnp.maximum(qq + lean * pq, 0.5 / population.log_spread_width**2)
    return best.point, lean, lax.rsqrt(precision)


def _jet(misfit_at: Callable[[Array], Callable[[Array], Array]], p: Array, q: Array) -> Jet:
    """The misfit at ``(p, q)``, with its gradient and Hessian.

    They come by forward derivatives alone, which store nothing for each row.
    """
    pp = derivatives(misfit_at(q), p)[2]
    (value, by_p), (by_q, pq), (qq, _) = derivatives(lambda q: slope_of(misfit_at(q), p), q)
    return Jet(value, (by_p, by_q), (pp, pq, qq))


def _ends(misfit: Callable[[Array], Array], start: Array, least_curvature: Array) -> Pair:
    """Where ``misfit`` has risen by ``_DEPTH`` on each side of its minimum. NaN if it has none."""

    def objective(point: Pair) -> tuple[Jet, tuple[Jet, ...]]:
        value, slope, curvature = derivatives(misfit, point[0])
        return Jet(value, (slope, 0), (curvature, 0, 0)), (Jet(curvature),)

    best = newton.minimise(objective, 1, (start, start), start == start, True, 0.03, 8)
    centre, sides = best.point[0], np.array([-1, 1], start.dtype).reshape(2, 1, 1, 1)
    reach = jnp.sqrt(2 * _DEPTH / jnp.maximum(best.extras[0], least_curvature))

    def advance(_: int, state: Pair) -> Pair:
        # Only a distance at which the misfit was found to be finite may be the answer.
        trial, safe = state
        value, slope = slope_of(lambda distance: misfit(centre + sides * distance), trial)
        rise = jnp.maximum(value - best.value, 1e-3)
        # Newton's step for the log of the rise: in the log of the distance where the rise is a
        # low power of it, and in the distance itself where the rise is exponential.
        power = jnp.maximum(trial * slope / rise, 1)
        change = jnp.minimum(log(_DEPTH / rise) / power, 1.5)
        steep = jnp.maximum(1 - 2 / power, 0)
        factor = steep * jnp.maximum(1 + change, 0.05) + (1 - steep) * jnp.exp(change)
        finite = jnp.isfinite(value + power)
        return trial * jnp.where(finite, factor, 0.2), jnp.where(finite, trial, safe)

    trial = jnp.concatenate([reach, reach])
    safe = lax.fori_loop(0, 4, advance, (trial, jnp.zeros_like(trial)))[1]
    safe = jnp.where(jnp.isfinite(best.value), safe, jnp.nan)
    return centre - safe[:1], centre + safe[1:]
