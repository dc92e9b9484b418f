"""The estimate of a threshold law, by MML and by ML."""

import functools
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
from ..._numerics.shapes import Each, Nodes, Vector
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


def misfit_at(family: type[Family], shifts: Shifts, point: Vector) -> Each:
    """Minus the log likelihood at a point such as ``law_at`` takes."""
    block = shifts.block(point[:1])
    placed = relative_point(block, point[1].ravel() - jnp.log(block.largest), point[2].ravel())
    return negative_log_likelihood(family, placed, block).reshape(point.shape[1:])


class ThresholdPeak(NamedTuple):
    point: Array  # as ``law_at`` takes it, and harmless unless the status is 0
    fit: Solution
    smooth: Array | bool = True

    @classmethod
    def of(cls, log_gap: Array, fit: Solution, smooth: Array | bool = True) -> "ThresholdPeak":
        point = jnp.stack([log_gap, fit.location, fit.log_spread])
        return cls(jnp.where(fit.status[None] == 0, point, 0), fit, smooth)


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

    def fit(log_gaps: Nodes) -> Solution:
        found = search(Settings(family), Problem(fixed.block(log_gaps)))
        return jax.tree.map(lambda x: x.reshape(log_gaps.shape), found)

    def profile(log_gaps: Nodes) -> Nodes:
        found = fit(jnp.tile(log_gaps, fixed.first.size).reshape(-1, *fixed.first.shape))
        return jnp.where(found.status == 0, found.value, jnp.nan).reshape(len(log_gaps), -1)

    def slopes(shifts: Shifts, point: Vector) -> Vector:
        return jax.grad(lambda x: jnp.sum(misfit_at(family, shifts, x)))(point)

    grid = jnp.linspace(-NEAREST, _WIDEST if dtype == np.float64 else 4.0, 2 * NODES, dtype=dtype)
    misfit = over_node_groups(profile, grid[:, None], 16 * shifts.sample.time.size)
    misfit = misfit.reshape(len(grid), *fixed.first.shape)
    peaks = (misfit[1:-1] < misfit[:-2]) & (misfit[1:-1] <= misfit[2:])
    place = jnp.argmin(jnp.where(peaks, misfit[1:-1], jnp.inf), 0)
    fit_one = jax.jit(lambda log_gap: fit(log_gap[None]))
    log_gap = golden_section(lambda x: fit_one(x).value[0], grid[place], grid[place + 2], 24)

    # One Newton step in all three parameters finishes the search, and carries the derivative.
    best = fit_one(log_gap)
    point = lax.stop_gradient(jnp.concatenate([log_gap[None], best.location, best.log_spread]))
    # Datasets are independent, so one direction moves a parameter of them all.
    axes = jnp.broadcast_to(
        np.eye(3, dtype=dtype).reshape(3, 3, *[1] * place.ndim), (3, *point.shape)
    )
    hessian = jax.vmap(lambda x: jax.jvp(functools.partial(slopes, fixed), (point,), (x,))[1])(axes)
    (a, b, c), (_, d, e), (_, _, f) = hessian
    g = slopes(shifts, point)
    first, second = (b * f - c * e) / (d * f - e * e), (c * d - b * e) / (d * f - e * e)
    curvature = a - first * b - second * c
    step = (g[0] - first * g[1] - second * g[2]) / curvature
    corner, cornered = _nearest_corner(shifts, log_gap)
    exists = jnp.any(peaks, 0) & (cornered | ((curvature > 0) & (jnp.abs(step) < 0.05)))
    log_gap = jnp.where(exists, jnp.where(cornered, corner, log_gap - step), 0)
    found = solve(Settings(family), Problem(shifts.block(log_gap[None])))
    found = jax.tree.map(lambda x: x.reshape(log_gap.shape), found)
    status = unless_failed(found.status, (~exists, Status.NO_LOCAL_MAXIMUM))
    return ThresholdPeak.of(log_gap, found._replace(status=status), ~cornered)


def _nearest_corner(shifts: Shifts, log_gap: Array) -> tuple[Array, Array]:
    """The log gap of the likelihood's nearest corner, and whether ``log_gap`` is at it.

    With intervals, the likelihood can come to a point at an age when a unit was seen alive.
    """
    sample, eps = shifts.sample, np.finfo(log_gap.dtype).eps
    if sample.brackets is None:
        return log_gap, jnp.bool_(False)
    earlier = sample.seen_alive & (sample.time < shifts.first[None])
    corners = jnp.log(jnp.where(earlier, shifts.first[None] - sample.time, 1) / shifts.range[None])
    distances = jnp.where(earlier, jnp.abs(corners - log_gap[None]), jnp.inf)
    # Just past the corner, since the slope on its other side is infinite.
    corner = jnp.take_along_axis(corners, jnp.argmin(distances, 0)[None], 0)[0] - 32 * eps
    return corner, jnp.min(distances, 0) < max(2e-5, 1e4 * eps)
