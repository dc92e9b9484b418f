"""The threshold of one dataset, by ML and by MML. docs/thresholds.md derives the message."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.implicit import solve
from ..._fitting.problem import Problem, Settings, Solution, relative_point
from ..._fitting.search import search
from ..._model.codelength import lattice_term
from ..._model.families.base import Family
from ..._model.likelihood import negative_log_likelihood
from ..._model.priors import PRIORS
from ..._numerics.grids import over_node_groups
from ..._numerics.roots import golden_section
from ..._numerics.tabulated import Span, Tabulated
from .shifted import NEAREST, Shifts

NODES = 48
# The prior chance that there is a threshold at all.
THRESHOLD_CHANCE = 0.15
# Stating a parameter costs this much more than integrating it out, in the regular case.
_STATING = lattice_term(1) + (1 + math.log(2 * math.pi)) / 2
_WIDEST = 9.0


def fit_at(family: type[Family], criterion: str, shifts: Shifts, log_gaps: Array) -> Solution:
    """The two-parameter fit at each of these thresholds."""
    prior = PRIORS["exposure"] if criterion == "mml" else None
    prior = jax.tree.map(lambda x: np.asarray(x, log_gaps.dtype), prior)

    def fit(log_gaps: Array) -> Solution:
        found = solve(Settings(family, criterion), Problem(shifts.block(log_gaps[:, 0]), prior))
        return jax.tree.map(lambda x: x[:, None], found)

    found = over_node_groups(fit, log_gaps[:, None], 16 * shifts.sample.time.size)
    return jax.tree.map(lambda x: x[:, 0], found)


class Message(NamedTuple):
    """The law of the log gap, and the codelengths with a threshold and without."""

    law: Tabulated
    with_threshold: Array
    without: Array
    converged: Array


def message(family: type[Family], shifts: Shifts) -> Message:
    bottom, top = shifts.nearest, shifts.at_zero

    def lengths(log_gaps: Array) -> tuple[Array, Array]:
        """Each threshold's codelength, less the log of its prior density in the log gap."""
        found = fit_at(family, "mml", shifts, log_gaps)
        return found.value - (log_gaps - top), jnp.all(found.status == 0)

    # A first look finds the peak, so that the nodes can crowd there however narrow it is.
    grid = bottom + (top - bottom) * jnp.linspace(0, 1, NODES + 1, dtype=top.dtype)
    rough, looked = lengths(grid)
    without, rough, step = rough[-1], lax.stop_gradient(rough), (top - bottom) / NODES
    place = jnp.argmin(rough)
    rise = (
        jnp.maximum(rough[jnp.maximum(place - 1, 0)], rough[jnp.minimum(place + 1, NODES)])
        - rough[place]
    )
    width = step / jnp.sqrt(jnp.maximum(2 * rise, step * step))
    near = rough < rough[place] + 25
    low = jnp.maximum(jnp.min(jnp.where(near, grid, top)) - step, bottom)
    high = jnp.minimum(jnp.max(jnp.where(near, grid, bottom)) + step, top)
    span = Span(grid[place], lax.stop_gradient(width), grid[place] - low, high - grid[place])
    fine, converged = lengths(span.grid(NODES)[0])
    law = Tabulated.from_values(-fine, span)
    with_threshold = _STATING - law.log_total - math.log(THRESHOLD_CHANCE)
    return Message(law, with_threshold, without - math.log1p(-THRESHOLD_CHANCE), looked & converged)


def local_maximum(family: type[Family], shifts: Shifts) -> tuple[Array, Array]:
    """The log gap at the likelihood's highest interior peak, and whether there is one."""
    fixed, dtype = lax.stop_gradient(shifts), shifts.first.dtype
    widest = _WIDEST if dtype == np.float64 else 4.0
    grid = jnp.linspace(-NEAREST, widest, 2 * NODES, dtype=dtype)
    found = fit_at(family, "ml", fixed, grid)
    misfit = jnp.where(found.status == 0, found.value, jnp.nan)
    peaks = (misfit[1:-1] < misfit[:-2]) & (misfit[1:-1] <= misfit[2:])
    place = jnp.argmin(jnp.where(peaks, misfit[1:-1], jnp.inf))

    def fit(log_gap: Array) -> Solution:
        return search(Settings(family), Problem(fixed.block(log_gap[None])))

    log_gap = golden_section(lambda x: fit(x).value[0], grid[place], grid[place + 2], 24)

    def misfit_at(point: Array, shifts: Shifts) -> Array:
        block = shifts.block(point[:1])
        location = point[1:2] - jnp.log(block.largest)
        return negative_log_likelihood(family, relative_point(block, location, point[2:]), block)[0]

    # One Newton step in all three parameters finishes the search, and carries the derivative.
    best = fit(log_gap)
    point = lax.stop_gradient(jnp.concatenate([log_gap[None], best.location, best.log_spread]))
    (a, b, c), (_, d, e), (_, _, f) = jax.hessian(misfit_at)(point, fixed)
    g = jax.grad(misfit_at)(point, shifts)
    first, second = (b * f - c * e) / (d * f - e * e), (c * d - b * e) / (d * f - e * e)
    curvature = a - first * b - second * c
    step = (g[0] - first * g[1] - second * g[2]) / curvature
    exists = jnp.any(peaks) & (curvature > 0) & (jnp.abs(step) < 0.05)
    return jnp.where(exists, log_gap - step, 0), exists
