"""A rough minimum by Newton's method on finite differences, in NumPy.

It needs no derivative to be traced or compiled, and asks for all of a step's values at once.
"""

import itertools
from collections.abc import Callable

import numpy as np

_STEP = 1e-4
_MOST_STEPS = 30
# A search ends when a step promises to gain less than this.
_ENOUGH = 0.003


def _stencil(size: int) -> np.ndarray:
    unit = np.eye(size)
    pairs = [unit[i] + unit[j] for i, j in itertools.combinations(range(size), 2)]
    return _STEP * np.vstack([np.zeros(size), unit, -unit, *pairs])


def _expansion(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian for each row of values on the stencil."""
    up, down, both = np.split((values - values[:, :1])[:, 1:], [size, 2 * size], 1)
    hessian, (i, j) = (up + down)[:, None] * np.eye(size), np.triu_indices(size, 1)
    hessian[:, i, j] = hessian[:, j, i] = both - up[:, i] - up[:, j]
    return (up - down) / (2 * _STEP), hessian / _STEP**2


def minimise_by_differences(
    function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each row of ``starts``: the best point found, its value, and whether it had settled.

    ``function`` gives a value for each row of points. A step of 1 should be large but not absurd.

    >>> points, _, settled = minimise_by_differences(lambda x: ((x - 3) ** 2).sum(1), np.eye(2))
    >>> print(points.round(2).tolist(), settled.all())
    [[3.0, 3.0], [3.0, 3.0]] True
    """
    count, size = starts.shape
    stencil, best, trial = _stencil(size), starts.copy(), starts
    lowest, reach = np.full(count, np.inf), np.ones(count)
    step, promise = np.zeros_like(starts), np.zeros(count)
    for _ in range(_MOST_STEPS):
        values = np.reshape(function((trial[:, None] + stencil).reshape(-1, size)), (count, -1))
        better = np.isfinite(values).all(1) & (values[:, 0] < lowest)
        gradient, hessian = _expansion(values[better], size)
        curvatures, axes = np.linalg.eigh(hessian)
        along = np.einsum("nij,ni->nj", axes, gradient) / np.maximum(np.abs(curvatures), 0.01)
        step[better] = -np.einsum("nij,nj->ni", axes, along)
        promise[better] = -np.sum(step[better] * gradient, 1) / 2
        best[better], lowest[better] = trial[better], values[better, 0]
        length = np.abs(step).max(1) + 1e-300
        reach = np.where(better, np.minimum(2 * reach, 2), np.minimum(reach, length) / 4)
        if np.all(promise < _ENOUGH):
            break
        trial = best + step * np.minimum(1, reach / length)[:, None]
    return best, lowest, (promise < _ENOUGH) & np.isfinite(lowest)
