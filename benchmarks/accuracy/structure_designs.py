"""True laws and test plans for the studies of structure. Samples come from NumPy and SciPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

# Every sample is padded to one of these numbers of rows, so that few programs are compiled.
ROWS = (64, 256, 2048)
_COHORTS = 20


def _part(family: str, shape: float, scale: float) -> Any:
    if family == "lognormal":
        return stats.lognorm(1 / shape, scale=scale)
    return (stats.gamma if family == "gamma" else stats.weibull_min)(shape, scale=scale)


class Truth(NamedTuple):
    """``parts`` are (shape, scale) pairs, and a lognormal's shape is ``1 / sigma``.

    ``extra`` is the susceptible fraction, the first component's weight, or the threshold.
    """

    family: str
    structure: str
    parts: tuple[tuple[float, float], ...]
    extra: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.family}_{self.structure}" if self.structure else self.family

    def __str__(self) -> str:
        parts = ", ".join(f"({shape:g}, {scale:g})" for shape, scale in self.parts)
        return f"{self.name} {parts}" + (f", {self.extra:g}" if self.extra else "")

    def survival(self, time: Any) -> Any:
        first, last = (_part(self.family, *self.parts[i]).sf for i in (0, -1))
        if self.structure == "cure":
            return 1 - self.extra + self.extra * first(time)
        if self.structure == "mixture":
            return self.extra * first(time) + (1 - self.extra) * last(time)
        return (
            first(time) * last(time) if self.structure == "competing" else first(time - self.extra)
        )

    def quantile(self, p: float) -> float:
        return np.exp(optimize.brentq(lambda x: 1 - self.survival(np.exp(x)) - p, -60, 60))

    def lives(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        first, last = (_part(self.family, *self.parts[i]).rvs(size, rng) for i in (0, -1))
        if self.structure in ("cure", "mixture"):
            other = np.inf if self.structure == "cure" else last
            return np.where(rng.random(size) < self.extra, first, other)
        return np.minimum(first, last) if self.structure == "competing" else first + self.extra


class Plan(NamedTuple):
    """A staggered test has 20 equal cohorts, whose ages are evenly spaced up to the oldest."""

    truth: Truth
    scheme: str
    failures: int  # expected
    n: int

    def __str__(self) -> str:
        size = f"{self.n:,}" if self.scheme == "complete" else f"{self.failures:,} of {self.n:,}"
        return f"{self.scheme}, {size}"

    def ends(self, units: int) -> np.ndarray:
        if self.scheme == "complete":
            return np.full(units, np.inf)
        ages = np.arange(1, _COHORTS + 1) / _COHORTS if self.scheme == "staggered" else np.ones(1)
        oldest = optimize.brentq(
            lambda x: 1 - self.truth.survival(np.exp(x) * ages).mean() - self.failures / self.n,
            -60,
            60,
        )
        return np.resize(np.exp(oldest) * ages, units)

    def samples(self, rng: np.random.Generator, replicates: int) -> dict[str, np.ndarray]:
        """With a row for each failure, and one for each cohort's survivors."""
        ends = self.ends(self.n)
        life, ages = self.truth.lives(rng, (replicates, self.n)), np.unique(ends[ends < np.inf])
        failed = life <= ends
        most = failed.sum(1).max()
        rows = next(x for x in ROWS if x >= most + len(ages))
        time, count = np.ones((replicates, rows)), np.zeros((replicates, rows))
        first = np.sort(np.where(failed, life, np.inf))[:, :most]
        time[:, :most], count[:, :most] = np.where(first < np.inf, first, 1), first < np.inf
        for place, age in enumerate(ages, most):
            time[:, place], count[:, place] = age, (~failed[:, ends == age]).sum(1)
        return {
            "time": time,
            "event": np.broadcast_to(np.arange(rows) < most, time.shape),
            "count": count,
        }
