"""The estimate of a threshold law for one dataset, by MML and by ML."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.families.threshold import Threshold
from ..._model.likelihood import negative_log_likelihood
from ..._model.priors import Prior
from ..._numerics.grids import over_node_groups
from ..._numerics.roots import golden_section
from ..._observations.status import Status, unless_failed
from ..implicit import solve
from ..problem import Problem, Settings, Solution, relative_point
from ..search import search
from .message import NODES, ThresholdMessage, message
from .shifted import NEAREST, Shifts

_WIDEST = 9.0


def law_at(family: type[Family], shifts: Shifts, point: Array) -> Threshold:
    """The law whose log gap, location and log spread are on the first axis of ``point``."""
    return Threshold(family.from_coordinates(*point[1:]), shifts.threshold(point[0]))


def misfit_at(family: type[Family], shifts: Shifts, point: Array) -> Array:
    """Minus the log likelihood at a point such as ``law_at`` takes."""
    block = shifts.block(point[:1])
    location = point[1:2] - jnp.log(block.largest)
    return negative_log_likelihood(family, relative_point(block, location, point[2:]), block)[0]


class ThresholdPeak(NamedTuple):
    point: Array  # as ``law_at`` takes it, and harmless unless the status is 0
    fit: Solution
    smooth: Array | bool = True

    @classmethod
    def of(cls, log_gap: Array, fit: Solution, smooth: Array | bool = True) -> "ThresholdPeak":
        point = jnp.stack([log_gap, fit.location, fit.log_spread])
        return cls(jnp.where(fit.status == 0, point, 0), fit, smooth)


def estimate(
    family: type[Family], shifts: Shifts, prior: Prior | None
) -> tuple[ThresholdPeak, ThresholdMessage]:
    """The estimate, by MML under ``prior`` or by ML without one, and the threshold's message.

    Only MML's estimate needs the message.
    """
    stated = message(family, shifts, prior)
    if prior is None:
        return local_maximum(family, shifts), stated
    return ThresholdPeak.of(stated.median, stated.fit), stated


def local_maximum(family: type[Family], shifts: Shifts) -> ThresholdPeak:
    """The likelihood's highest interior peak."""
    fixed, dtype = lax.stop_gradient(shifts), shifts.first.dtype

    def fit(log_gaps: Array) -> Solution:
        return search(Settings(family), Problem(fixed.block(log_gaps)))

    def profile(log_gaps: Array) -> Array:
        found = fit(log_gaps[:, 0])
        return jnp.where(found.status == 0, found.value, jnp.nan)[:, None]

    grid = jnp.linspace(-NEAREST, _WIDEST if dtype == np.float64 else 4.0, 2 * NODES, dtype=dtype)
    misfit = over_node_groups(profile, grid[:, None], 16 * shifts.sample.time.size)[:, 0]
    peaks = (misfit[1:-1] < misfit[:-2]) & (misfit[1:-1] <= misfit[2:])
    place = jnp.argmin(jnp.where(peaks, misfit[1:-1], jnp.inf))
    fit_one = jax.jit(lambda log_gap: fit(log_gap[None]))
    log_gap = golden_section(lambda x: fit_one(x).value[0], grid[place], grid[place + 2], 24)

    # One Newton step in all three parameters finishes the search, and carries the derivative.
    best = fit_one(log_gap)
    point = lax.stop_gradient(jnp.concatenate([log_gap[None], best.location, best.log_spread]))
    (a, b, c), (_, d, e), (_, _, f) = jax.hessian(misfit_at, 2)(family, fixed, point)
    g = jax.grad(misfit_at, 2)(family, shifts, point)
    first, second = (b * f - c * e) / (d * f - e * e), (c * d - b * e) / (d * f - e * e)
    curvature = a - first * b - second * c
    step = (g[0] - first * g[1] - second * g[2]) / curvature
    corner, cornered = _nearest_corner(shifts, log_gap)
    exists = jnp.any(peaks) & (cornered | ((curvature > 0) & (jnp.abs(step) < 0.05)))
    log_gap = jnp.where(exists, jnp.where(cornered, corner, log_gap - step), 0)
    found = solve(Settings(family), Problem(shifts.block(log_gap[None])))
    found = jax.tree.map(lambda x: x[0], found)
    status = unless_failed(found.status, (~exists, Status.NO_LOCAL_MAXIMUM))
    return ThresholdPeak.of(log_gap, found._replace(status=status), ~cornered)


def _nearest_corner(shifts: Shifts, log_gap: Array) -> tuple[Array, Array]:
    """The log gap of the likelihood's nearest corner, and whether ``log_gap`` is at it.

    With intervals, the likelihood can come to a point at an age when a unit was seen alive.
    """
    sample, eps = shifts.sample, np.finfo(log_gap.dtype).eps
    if sample.brackets is None:
        return log_gap, jnp.bool_(False)
    earlier = sample.seen_alive & (sample.time < shifts.first)
    corners = jnp.log(jnp.where(earlier, shifts.first - sample.time, 1) / shifts.range)
    distances = jnp.where(earlier, jnp.abs(corners - log_gap), jnp.inf)
    # Just past the corner, since the slope on its other side is infinite.
    corner = corners[jnp.argmin(distances)] - 32 * eps
    return corner, jnp.min(distances) < max(2e-5, 1e4 * eps)
