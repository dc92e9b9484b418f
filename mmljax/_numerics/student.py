"""Student laws as proposals for importance sampling.

Their points come from a fixed low-discrepancy sequence, so the same data give the same draws.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .elementary import log1p


class Student(NamedTuple):
    """The standard Student law in ``size`` coordinates, with so many degrees of ``freedom``."""

    size: int
    freedom: int = 4

    def log_density(self, squared_radius: Array) -> Array:
        power = (self.freedom + self.size) / 2
        gammas = math.lgamma(power) - math.lgamma(self.freedom / 2)
        constant = gammas - self.size / 2 * math.log(self.freedom * math.pi)
        return constant - power * log1p(squared_radius / self.freedom)


@functools.cache
def student_points(count: int, *laws: Student) -> tuple[np.ndarray, ...]:
    """For each of these independent ``laws``, evenly spread points, shaped (coordinate, draw).

    The draws come in opposite pairs, and any run of them is evenly spread too.
    """
    from scipy.special import chdtri, ndtri  # slow to import

    dimension = sum(law.size + 1 for law in laws)
    # Roberts' additive sequence, from the positive root of x^(d + 1) = x + 1.
    root = functools.reduce(lambda x, _: (1 + x) ** (1 / (dimension + 1)), range(60), 2.0)
    steps = root ** -np.arange(1.0, dimension + 1)
    uniform = (0.5 + steps[:, None] * np.arange(1, count // 2 + 1)) % 1
    found = []
    for law in laws:
        own, uniform = uniform[: law.size + 1], uniform[law.size + 1 :]
        half = ndtri(own[:-1]) / np.sqrt(chdtri(law.freedom, own[-1]) / law.freedom)
        found.append(np.stack([half, -half], -1).reshape(law.size, count))
    return tuple(found)
