"""The simulated samples. NumPy draws them, so they are the same on every device."""

import math
from typing import Any, NamedTuple

import numpy as np

from .entrants import WEIBULL

SCALE = 3.0
# With this many, ML and MML have an estimate under every prior.
FEWEST_FAILURES = 3
# The shapes and scales of the large samples, which take them in turn.
OTHER_LAWS = np.array([[0.7, 200.0], [1.5, 0.05], [4.0, 30.0]])
_SAMPLES_OF_EACH = 12


class Samples(NamedTuple):
    """A dataset in each row. ``event`` is None for complete data."""

    time: np.ndarray
    event: np.ndarray | None

    def at(self, rows: Any) -> "Samples":
        return Samples(self.time[rows], None if self.event is None else self.event[rows])

    @property
    def failed(self) -> np.ndarray:
        return np.ones(self.time.shape, bool) if self.event is None else self.event


class SampleDesign(NamedTuple):
    """Datasets of whose units the share ``failing`` is expected to be seen to fail."""

    datasets: int
    units: int
    censoring: str
    failing: float
    shape: float
    dtype: str
    seed: int
    family: str = WEIBULL

    def truth(self) -> Any:
        return _any_law().true_law(self.family, self.shape, SCALE)

    def samples(self) -> Samples:
        """The datasets that are timed and scored. Any with too few failures is drawn again."""
        rng = np.random.default_rng([self.seed, 0])
        hazard, event = self._hazards(rng, self.datasets, self.units)
        if event is not None:
            short = np.flatnonzero(event.sum(1) < FEWEST_FAILURES)
            while len(short):
                hazard[short], event[short] = self._hazards(rng, len(short), self.units)
                short = short[event[short].sum(1) < FEWEST_FAILURES]
        return Samples(self._times(hazard, self.shape, SCALE), event)

    def large_samples(self) -> Samples:
        """Datasets so large that every sound method nearly agrees with ML, from ``OTHER_LAWS``."""
        rng = np.random.default_rng([self.seed, 1])
        kinds = len(OTHER_LAWS)
        hazard, event = self._hazards(rng, kinds * _SAMPLES_OF_EACH, math.ceil(2000 / self.failing))
        time = np.empty(hazard.shape, self.dtype)
        for place, (shape, scale) in enumerate(OTHER_LAWS):
            time[place::kinds] = self._times(hazard[place::kinds], shape, scale)
        return Samples(time, event)

    def _hazards(self, rng: np.random.Generator, *size: int) -> tuple[np.ndarray, Any]:
        """Each unit's cumulative hazard when it was last seen, and whether it had failed."""
        life = rng.standard_exponential(size)
        if self.censoring == "complete":
            return life, None
        end: Any = -math.log1p(-self.failing)
        if self.censoring == "random":
            end = rng.exponential(self.failing / (1 - self.failing), size)
        if self.family != WEIBULL:
            end = np.minimum(end, _any_law().last_hazard(self.truth()))
        return np.minimum(life, end), life <= end

    def _times(self, hazard: np.ndarray, shape: float, scale: float) -> np.ndarray:
        if self.family == WEIBULL:
            time = scale * hazard ** (1 / shape)
        else:
            time = _any_law().times_at(_any_law().true_law(self.family, shape, scale), hazard)
        return time.astype(self.dtype, copy=False)


def _any_law() -> Any:
    """It imports JAX, for which a peer's Weibull fits should not wait."""
    from . import any_law

    return any_law
