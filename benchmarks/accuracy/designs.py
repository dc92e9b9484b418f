"""The grid of small and heavily censored designs, and samples from each.

Samples come from NumPy and SciPy. Survivors of one age share a row, so that a design with
2,000 units costs little more than one with 20.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

import mmljax as mml

LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm}
SHAPES = (0.5, 1, 2, 4, 10)
COMPLETE_SIZES = (5, 10, 20, 50)
# Expected failures, and units.
CENSORED_SIZES = ((3, 20), (3, 2000), (5, 100), (6, 20), (6, 1000), (10, 200), (14, 20), (20, 2000))
SCHEMES = ("complete", "type I", "type II", "staggered")
_FAILURE_ROWS = 50
_AGES = (np.arange(4000) + 0.5) / 4000


class Samples(NamedTuple):
    time: np.ndarray
    event: np.ndarray | None
    count: np.ndarray | None
    censoring: Any

    def options(self) -> dict[str, Any]:
        return self._asdict()


class Design(NamedTuple):
    """The lognormal's ``shape`` is ``1 / sigma``. Every true location is 0."""

    family: str
    shape: float
    scheme: str
    failures: int
    n: int

    def __str__(self) -> str:
        size = f"n = {self.n}" if self.scheme == "complete" else f"{self.failures} of {self.n:,}"
        return f"{self.scheme}, {size}, shape {self.shape:g}"

    @property
    def truth(self) -> mml.Family:
        if self.family == "weibull":
            return mml.Weibull(self.shape, 1.0)
        return mml.LogNormal(0.0, 1 / self.shape)

    def cdf(self, time: Any) -> Any:
        return LAWS[self.family].cdf(self.shape * np.log(time))

    def quantile(self, p: Any) -> Any:
        return np.exp(LAWS[self.family].ppf(p) / self.shape)

    @property
    def duration(self) -> float:
        """The time at which the expected number have failed. Staggered ages are uniform to it."""
        share = self.failures / self.n
        if self.scheme != "staggered":
            return self.quantile(share)
        return np.exp(optimize.brentq(lambda x: self.cdf(np.exp(x) * _AGES).mean() - share, -60, 9))

    def draw(self, replicates: int, least: int = 2, cohorts: int | None = None) -> Samples:
        """Samples with ``least`` failures or more and, under censoring, a survivor.

        ``cohorts`` makes the staggered units of a large design enter on so many dates.
        """
        seed = [*self.family.encode(), *self.scheme.encode(), int(100 * self.shape), *self[3:]]
        rng = np.random.default_rng(seed)
        if self.scheme == "complete":
            return Samples(self.quantile(rng.random((replicates, self.n))), None, None, "auto")
        if self.scheme == "type II":
            return self._stopped_at_a_failure(rng, replicates)
        wanted, replicates = (
            replicates,
            int(replicates / stats.poisson.sf(least, self.failures)) + 99,
        )
        if self.scheme == "type I":
            found = self._in_cohorts(rng, replicates, np.array([self.duration]))
        elif cohorts is not None and self.n > _FAILURE_ROWS + cohorts:
            ages = self.duration * (np.arange(cohorts) + 0.5) / cohorts
            found = self._in_cohorts(rng, replicates, ages)
        else:
            chance, age = rng.random((2, replicates, self.n))
            life, age = self.quantile(chance), self.duration * age
            found = np.minimum(life, age), life <= age, np.ones_like(life)
        failures = (found[1] * found[2]).sum(1)
        kept = np.flatnonzero((failures >= least) & (failures < self.n))[:wanted]
        return Samples(*(column[kept] for column in found), "auto")

    def _stopped_at_a_failure(self, rng: np.random.Generator, replicates: int) -> Samples:
        d, rows = self.failures, np.arange(max(x for x, _ in CENSORED_SIZES) + 1)
        hazards = np.cumsum(rng.exponential(size=(replicates, d)) / (self.n - np.arange(d)), 1)
        time = self.quantile(-np.expm1(-hazards))[:, np.minimum(rows, d - 1)]
        count = np.select([rows < d, rows == d], [1.0, self.n - d], 0)
        return Samples(time, *np.broadcast_arrays(rows < d, count, time)[:2], mml.TypeII())

    def _in_cohorts(self, rng: np.random.Generator, replicates: int, ages: np.ndarray) -> tuple:
        units = rng.multinomial(self.n, np.full(len(ages), 1 / len(ages)), replicates)
        failed, rows = rng.binomial(units, self.cdf(ages)), np.arange(_FAILURE_ROWS)
        assert failed.sum(1).max() <= _FAILURE_ROWS
        cohort = sum(total[:, None] <= rows for total in np.cumsum(failed, 1).T)
        reach = self.cdf(ages)[np.minimum(cohort, len(ages) - 1)]
        life = self.quantile(rng.random(cohort.shape) * reach)
        time = np.hstack([life, np.broadcast_to(ages, units.shape)])
        event = np.broadcast_to(np.arange(time.shape[1]) < _FAILURE_ROWS, time.shape)
        return time, event, np.hstack([cohort < len(ages), units - failed]).astype(float)


def designs(
    family: str, shapes: tuple[float, ...] = SHAPES, schemes: tuple[str, ...] = SCHEMES
) -> Iterator[Design]:
    for scheme in schemes:
        sizes = [(n, n) for n in COMPLETE_SIZES] if scheme == "complete" else CENSORED_SIZES
        for size, shape in itertools.product(sizes, shapes):
            yield Design(family, shape, scheme, *size)
