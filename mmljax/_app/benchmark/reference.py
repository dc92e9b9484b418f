"""The right answers, by NumPy alone in double precision.

Nothing here shares code or a device with the estimators under test. The manual has the
formulas. An estimate is an array of shapes stacked on an array of scales.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from .design import Samples

_MOST_STEPS = 200
_BLOCK_POINTS = 2**15
# Nothing fails later than this, on the scale of w.
_LATEST = 3.7
_SHAPE_PRIOR = NormalDist(
    math.log(0.325 * 75) / 2, math.log(75 / 0.325) / 2 / NormalDist().inv_cdf(0.95)
)


class NoReferenceError(ArithmeticError):
    """The reference's own search did not converge, so nothing can be said of an answer."""


def maximum_likelihood(samples: Samples) -> np.ndarray:
    return _by_profile(samples, lambda shape: (0, 0))


def minimum_message_length(samples: Samples, exposure: bool) -> np.ndarray:
    """Under the invariant prior or the exposure prior. Censored data take far longer."""
    if samples.event is not None:
        return _by_search(samples, exposure)

    def penalty_slopes(shape: np.ndarray) -> tuple:
        if exposure:
            precision = 1 / _SHAPE_PRIOR.variance
            return 1 + (np.log(shape) - _SHAPE_PRIOR.mean) * precision, precision
        return 2 / (1 + shape**-2), 4 / (shape + 1 / shape) ** 2

    return _by_profile(samples, penalty_slopes)


def _by_profile(samples: Samples, penalty_slopes: Callable) -> np.ndarray:
    """For a penalty on the shape alone, given by its first two derivatives in the log shape."""
    rows = max(1, _BLOCK_POINTS // samples.time.shape[1])
    starts = range(0, len(samples.time), rows)
    blocks = (samples.at(slice(i, i + rows)) for i in starts)
    return np.hstack([_profile_root(block, penalty_slopes) for block in blocks])


def _profile_root(samples: Samples, penalty_slopes: Callable) -> np.ndarray:
    """Newton's method on the shape's profile score, kept inside a bracket."""
    x, failures = np.log(samples.time, dtype=float), samples.failed.sum(1)
    last = x.max(1)
    x -= last[:, None]
    centre = (x * samples.failed).sum(1) / failures
    low, high = np.zeros(len(x)), np.full(len(x), np.inf)
    shape = 1.28 / x.std(1)
    for _ in range(_MOST_STEPS):
        power = np.exp(shape[:, None] * x)
        total, weighted = power.sum(1), power * x
        mean = weighted.sum(1) / total
        variance = np.einsum("ij,ij->i", weighted, x) / total - mean**2
        slope, bend = (derivative / failures for derivative in penalty_slopes(shape))
        score = (1 - slope) / shape + centre - mean
        step = score / ((1 - slope + bend) / shape**2 + variance)
        settled = np.abs(step) < 1e-12 * shape
        if settled.all():
            return np.stack([shape, np.exp(last + np.log(total / failures) / shape)])
        low, high = np.where(score > 0, shape, low), np.where(score > 0, high, shape)
        inside = settled | ((low < shape + step) & (shape + step < high))
        shape = np.where(inside, shape + step, (low + high) / 2)
    raise NoReferenceError


def _by_search(samples: Samples, exposure: bool) -> np.ndarray:
    """Newton's method on the codelength in both parameters, from ML's estimate."""
    order = np.lexsort((~samples.failed, samples.time))
    x = np.log(np.take_along_axis(samples.time, order, 1), dtype=float)
    failed = np.take_along_axis(samples.failed, order, 1)
    centre = (x * failed).sum(1) / failed.sum(1)
    x -= centre[:, None]
    shape, scale = maximum_likelihood(samples)
    point = np.stack([shape * (np.log(scale) - centre), np.log(shape)], 1)
    moving = np.arange(len(x))
    for _ in range(_MOST_STEPS):
        length = functools.partial(_codelength, x[moving], failed[moving], exposure)
        step = _newton_step(length, point[moving])
        size = np.abs(step).max(1)
        point[moving] += step / np.maximum(1, 2 * size)[:, None]
        moving = moving[~(size < 1e-10)]
        if not len(moving):
            shape = np.exp(point[:, 1])
            return np.stack([shape, np.exp(centre + point[:, 0] / shape)])
    raise NoReferenceError


def _newton_step(length: Callable, point: np.ndarray) -> np.ndarray:
    def slope(at: np.ndarray) -> np.ndarray:
        # An imaginary step gives a derivative with no cancellation.
        return np.stack([length(at + 1e-20j * axis).imag / 1e-20 for axis in np.eye(2)], 1)

    gradient = slope(point)
    hessian = np.stack([(slope(point + 1e-6 * axis) - gradient) / 1e-6 for axis in np.eye(2)], 1)
    curvatures, axes = np.linalg.eigh(hessian)
    # With the curvatures' signs dropped, the step always leads downhill.
    return -np.einsum("nij,nj,nkj,nk->ni", axes, 1 / np.abs(curvatures), axes, gradient)


def _codelength(x: np.ndarray, failed: np.ndarray, exposure: bool, point: np.ndarray) -> np.ndarray:
    """Less its constants, for sorted log times ``x`` at ``(offset, log shape)``."""
    offset, log_shape = point.T
    w = np.exp(log_shape)[:, None] * x - offset[:, None]
    misfit = (np.exp(w) - failed * (w + log_shape[:, None])).sum(1)
    failing, first, second = _information(w, failed)
    volume = np.log(failing * second - first**2) / 2 + 2 * log_shape
    if not exposure:
        return misfit + volume + np.log(1 + np.exp(-2 * log_shape))
    normal = -(((log_shape - _SHAPE_PRIOR.mean) / _SHAPE_PRIOR.stdev) ** 2) / 2
    return misfit + volume - (1.65 * np.log(failing) + (2 - failing) * log_shape + normal)


def _information(w: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The three entries of ``M``, averaged over Kaplan and Meier's law of the censoring times."""
    at_risk = np.arange(w.shape[1], 0, -1)
    uncensored = np.cumprod(1 - ~failed / at_risk, 1)
    mass = -np.diff(uncensored, prepend=1.0)
    mean = 1 - np.euler_gamma
    complete = np.array([1, mean, mean**2 + math.pi**2 / 6])
    entries = np.zeros((3, *w.shape), complex)
    entries[:, ~failed] = _information_up_to(w[~failed])
    return (entries * mass).sum(2) + complete[:, None] * uncensored[:, -1]


def _information_up_to(u: np.ndarray) -> np.ndarray:
    """The integrals up to ``u`` of the density times 1, ``1 + w`` and its square."""
    depth, weights = _depths()
    w = np.where(u.real < _LATEST, u, _LATEST)[:, None] - depth
    density = np.exp(w - np.exp(w)) * weights
    return np.stack([(density * factor).sum(1) for factor in (1, 1 + w, (1 + w) ** 2)])


@functools.cache
def _depths() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, in panels that widen as the density fades."""
    edges = np.array([0, 1, 2, 3.5, 6, 11, 22, 40])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
