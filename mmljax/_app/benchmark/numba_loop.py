"""The quickest rival that we could write: ML in a parallel Numba loop, with no checks."""

import math

import numba
import numpy as np


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def fit_rows(time: np.ndarray, event: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Profile Newton from Menon's start: one ``log`` per point, and one ``exp`` per pass."""
    rows, n = time.shape
    shapes, scales = np.empty(rows), np.empty(rows)
    for block in numba.prange((rows + 1023) // 1024):
        x = np.empty(n)
        for i in range(block * 1024, min(rows, block * 1024 + 1024)):
            failures = centre = squares = 0.0
            for j in range(n):
                x[j] = math.log(time[i, j])
                seen = 1.0 if event is None else 1.0 * event[i, j]
                failures += seen
                centre += seen * x[j]
            centre /= max(failures, 1.0)
            for j in range(n):
                x[j] -= centre
                squares += x[j] * x[j]
            shape = math.pi / math.sqrt(6 * squares / n + 1e-300)
            total = mean = step = 1.0
            for _ in range(100):
                total = first = second = 0.0
                for j in range(n):
                    power = math.exp(shape * x[j])
                    total += power
                    first += power * x[j]
                    second += power * x[j] * x[j]
                mean = first / total
                step = (mean - 1 / shape) / (second / total - mean * mean + 1 / shape**2)
                shape = max(shape - step, shape / 2)
                if abs(step) < 1e-5 * shape:
                    break
            shapes[i] = shape
            scales[i] = math.exp(
                centre + (math.log(total / max(failures, 1.0)) - step * mean) / shape
            )
    return shapes, scales
