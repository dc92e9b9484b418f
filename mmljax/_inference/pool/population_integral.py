"""A quadrature over the population's two widths and two centres.

The nodes are a lattice, carried to where the posterior lies. A point's coordinates are the normal
deviates of the two widths under their priors, the centre's log spread and the centre's location.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._numerics.lattice import lattice
from ..._runtime.precision import library_of
from .control import normalised, repeat
from .model import LOCATION_WIDTH, LOG_SPREAD_WIDTH, Normal

_MOST_ROUNDS = 40
_PAIRS = np.triu_indices(4)


class Frame(NamedTuple):
    """The map that carries standard lattice points to where the population's posterior lies.

    To first order, ``x`` goes to ``centre + factor @ x``. The location then moves further, by
    ``lean`` times the change in the log spread.
    """

    centre: Array
    factor: Array  # lower triangular
    lean: Array
    failures: Array  # of each group


def shifts(weights: Array) -> Array:
    """For each node, two shifts of its groups' nodes that are uniform under these weights."""
    xp, orders = library_of(weights), np.argsort(lattice(len(weights), 6)[4:])
    ranks = xp.cumsum(weights[orders], 1) - weights[orders] / 2
    return xp.clip(xp.take_along_axis(ranks, np.argsort(orders), 1), 1e-3, 1 - 1e-3)


def _standard_points(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Logistic points, whose tails are heavier than a posterior's, and their log volumes."""
    uniform, scale = lattice(size, 6)[:4], 0.85
    volume = np.log(scale / (uniform * (1 - uniform))).sum(0) - np.log(size)
    return (scale * np.log(uniform / (1 - uniform))).astype(dtype), volume.astype(dtype)


def _widths(point: Array) -> tuple[Array, Array]:
    deviates = library_of(point).maximum(point[:2], -6)
    return LOCATION_WIDTH.at_deviate(deviates[0]), LOG_SPREAD_WIDTH.at_deviate(deviates[1])


def _centre_errors(point: Array, lean: Array, failures: Array) -> Array:
    """Roughly, the standard errors of the centre's log spread, and of its location given that.

    ``point`` has a column for each node, and ``lean`` is the location's slope in the log spread.
    """
    xp, (location_width, log_spread_width) = library_of(point), _widths(point)
    between = xp.stack([log_spread_width**2, location_width**2 + (lean * log_spread_width) ** 2])
    within = xp.stack([xp.ones_like(point[2]), xp.exp(2 * point[2])])
    failures = failures[:, None, None]
    return xp.sum(failures / (failures * between[None] + within[None]), 0) ** -0.5


def _carried(frame: Frame, standard: Any) -> tuple[Array, Array]:
    """The points for these standard ones, and the factors by which each coordinate is stretched.

    The map bends as the posterior does: the centre is vaguer where the widths are greater, and
    under censoring the location is linear in the spread, and not in its log.
    """
    xp, factor, centre = library_of(frame.centre), frame.factor, frame.centre[:, None]
    point = centre + factor[:, :2] @ standard[:2]
    usual = _centre_errors(centre, frame.lean, frame.failures)
    stretch = _centre_errors(point, frame.lean, frame.failures)[0] / usual[0]
    log_spread = point[2] + factor[2, 2] * stretch * standard[2]
    growth = xp.exp(log_spread - centre[2])
    point = xp.stack([*point[:2], log_spread, point[3] + frame.lean * (growth - 1)])
    widen = _centre_errors(point, frame.lean * growth, frame.failures)[1] / usual[1]
    point = xp.stack([*point[:3], point[3] + factor[3, 3] * widen * standard[3]])
    return point, xp.stack([xp.ones_like(widen), xp.ones_like(widen), stretch, widen])


def _moved(frame: Frame, move: Array, growth: Array) -> Frame:
    """The frame in which ``x`` is about what ``move + growth @ x`` is in this one."""
    xp = library_of(move)
    point, stretches = _carried(frame, move[:, None])
    factor = (frame.factor * stretches.T) @ growth
    # What the location gains with the log spread goes into the lean, which bends.
    gain = factor[3, 2] / factor[2, 2]
    factor = xp.stack([*factor[:3], factor[3] - gain * factor[2]])
    lean = frame.lean * xp.exp(point[2, 0] - frame.centre[2]) + gain
    return Frame(point[:, 0], factor, lean, frame.failures)


def populations(frame: Frame, size: int) -> tuple[Normal, Array]:
    """The population at each node, and the log of the node's volume times the widths' prior."""
    xp = library_of(frame.centre)
    standard, log_volume = _standard_points(size, frame.centre.dtype)
    point, stretches = _carried(frame, standard)
    log_growth = xp.sum(xp.log(xp.diag(frame.factor)[:, None] * stretches), 0)
    log_prior = -xp.sum(point[:2] ** 2, 0) / 2 - math.log(2 * math.pi)
    return Normal(point[3], point[2], *_widths(point)), log_volume + log_growth + log_prior


def effective_share(weights: Array) -> Array:
    """The effective number of nodes, over their number."""
    return 1 / (len(weights) * (weights**2).sum())


def first_frame(location: Array, log_spread: Array, lean: Array, failures: Array) -> Frame:
    """A frame to start the search from, centred on one law for all groups.

    ``lean`` is the slope of that law's location in its log spread.
    """
    xp = library_of(location)
    zero = xp.zeros_like(location)
    # That law's spread holds any differences between the groups' locations too.
    centre = xp.stack([xp.clip(log_spread / 2, 0, 1), zero, log_spread, location])
    of_widths = (1.5 + xp.sum(xp.minimum(failures, 1)) / 8) ** -0.5
    of_spread, of_location = _centre_errors(centre[:, None], lean, failures)[:, 0]
    of_spread = xp.minimum(of_spread, 0.6)
    factor = xp.diag(xp.stack([of_widths, of_widths, of_spread, of_location]))
    return Frame(centre, factor, lean, failures)


def settle(log_density: Callable[[Normal], Array], frame: Frame, size: int, active: Array) -> Frame:
    """A frame in which the posterior is about standard. ``log_density`` omits the widths' prior.

    While few nodes carry the weight, Newton's step is taken for a quadratic fitted to them all.
    After that the frame takes the weighted nodes' mean and covariance, until it hardly changes.
    Unless the dataset is ``active``, the frame stays as it is.
    """
    xp = library_of(frame.centre)
    standard, log_volume = _standard_points(size, frame.centre.dtype)

    def advance(state: tuple) -> tuple:
        rounds, _, frame = state
        nodes, log_weight = populations(frame, size)
        log_weight = xp.nan_to_num(log_weight + log_density(nodes), nan=-1e30, neginf=-1e30)
        log_weight = xp.maximum(log_weight - xp.max(log_weight), -1e12)
        weights = normalised(log_weight)[0]
        near = effective_share(weights) > 0.15
        move, covariance = jax.tree.map(
            lambda x, y: xp.where(near, x, y),
            _moments(standard, weights),
            _newton_step(standard, log_weight, log_volume),
        )
        growth = xp.linalg.cholesky(covariance)
        settled = near & xp.all(xp.abs(move) < 0.35) & xp.all(xp.abs(xp.diag(growth) - 1) < 0.25)
        # No step changes the widths or the spread by more than a factor of about e.
        change = xp.abs(frame.factor @ move)
        reach = 2 * xp.exp(frame.centre[2]) + _widths(frame.centre)[0]
        length = xp.maximum(xp.max(change[:3]), change[3] / reach)
        return rounds + 1, settled, _moved(frame, move / xp.maximum(length, 1), growth)

    state = (np.int32(0), ~active, frame)
    return repeat(lambda s: (s[0] < _MOST_ROUNDS) & ~s[1], advance, state)[2]


def _moments(standard: np.ndarray, weights: Array) -> tuple[Array, Array]:
    mean = weights @ standard.T
    gaps = standard - mean[:, None]
    return mean, (gaps * weights[None]) @ gaps.T + 1e-3 * np.eye(4, dtype=standard.dtype)


def _newton_step(
    standard: np.ndarray, log_weight: Array, log_volume: np.ndarray
) -> tuple[Array, Array]:
    """The peak of a quadratic fitted to the log density, and the covariance that it implies."""
    xp, (first, second) = library_of(log_weight), _PAIRS
    terms = np.vstack([np.ones_like(standard[:1]), standard, standard[first] * standard[second]])
    # A node far down a cliff would decide the fit if it had its full weight.
    depth = -log_weight / xp.maximum(-xp.median(log_weight), 1)
    weighted = terms / (1 + depth[None] ** 2) ** 2
    normal = weighted @ terms.T + 1e-6 * np.eye(len(terms), dtype=terms.dtype)
    fit = xp.linalg.solve(normal, weighted @ (log_weight - log_volume))
    eye = np.eye(4, dtype=terms.dtype)
    half = (eye[first].T * fit[None, 5:]) @ eye[second]
    curvatures, axes = xp.linalg.eigh(-half - half.T)
    curvatures = xp.abs(curvatures)
    move = axes @ (axes.T @ fit[1:5] / xp.maximum(curvatures, 0.1))
    return move, (axes / xp.clip(curvatures, 0.3, 100)[None]) @ axes.T
