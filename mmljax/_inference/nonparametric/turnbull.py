"""The survival curve of greatest likelihood, for one dataset with any kind of row.

The curve can fall only in certain places: Turnbull's innermost intervals, which an entry age may
also close. The log likelihood is concave in the places' cumulative hazards, so its slopes show
whether the maximum has been reached.
"""

from typing import NamedTuple

import numpy as np

from ..._observations.data import Data
from .place_ranges import Ranges, newton_step

_MOST_STEPS = 1000
_MOST_RESTARTS = 8
_TOLERANCE = 1e-10


class Drops(NamedTuple):
    """The curve falls to ``survival`` somewhere in each ``(start, end]``, and is level between."""

    start: np.ndarray
    end: np.ndarray
    survival: np.ndarray
    converged: bool


def drops_of(data: Data) -> Drops:
    """Where Turnbull's curve falls, and to what, for one valid dataset of NumPy arrays."""
    time = data.time
    count = np.ones_like(time) if data.count is None else data.count
    upper = np.where(data.failed > 0, time, np.inf) if data.upper is None else data.upper
    entry = np.zeros_like(time) if data.entry is None else data.entry
    return turnbull(*(x[count > 0] for x in (time, upper, entry, count)))


def turnbull(time: np.ndarray, upper: np.ndarray, entry: np.ndarray, count: np.ndarray) -> Drops:
    """Turnbull's curve, for valid rows with positive counts.

    It is conditional on survival to the first entry age.
    """
    # An exact time is an interval that opens just before it.
    opens = np.where(time == upper, np.nextafter(time, 0), time)
    entry, failed = np.minimum(entry, opens), upper < np.inf
    start, end = _places(opens, np.append(upper[failed], entry))
    entered, first, stop = (np.searchsorted(end, x, "right") for x in (entry, opens, upper))
    failing, living = (
        Ranges(first[failed], stop[failed], len(end)),
        Ranges(entered, first, len(end)),
    )
    # The curve falls to 0 at the first place that may hold a failure and that nobody outlived.
    possible = failing.by_place(np.ones(failed.sum())) > 0
    fatal = possible & (living.by_place(np.ones(len(first))) == 0)
    last = int(np.append(fatal, True).argmax())
    kept, earlier = possible & (np.arange(len(end)) < last), failed & (stop <= last)
    ranges = Ranges(first[earlier], stop[earlier], len(end)).among(kept)
    likelihood = _Likelihood(*ranges.merged(count[earlier]), living.by_place(count)[kept])
    hazard = np.zeros(len(end) + 1)
    hazard[:-1][kept], converged = _maximise(likelihood)
    hazard[last] = np.inf
    falls = hazard[:-1] > 0
    return Drops(start[falls], end[falls], np.exp(-np.cumsum(hazard[:-1][falls])), converged)


def _places(opens: np.ndarray, closes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals from one of ``opens`` to one of ``closes`` that have neither inside."""
    cuts = np.union1d(opens, closes)
    innermost = np.isin(cuts[:-1], opens) & np.isin(cuts[1:], closes)
    return cuts[:-1][innermost], cuts[1:][innermost]


class _Likelihood(NamedTuple):
    """The log likelihood in the cumulative hazards of the places where the curve can fall.

    Each of the ``ranges`` holds so many ``failures``. ``outlived`` counts the units that were seen
    to survive each place.
    """

    ranges: Ranges
    failures: np.ndarray
    outlived: np.ndarray

    def climb(self, hazard: np.ndarray, slope: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The hazards after a step towards ``target``, halved until the likelihood rises well."""
        by_range = self.ranges.by_range
        odds = np.expm1(by_range(hazard))
        for halvings in range(30):
            step = np.maximum((target - hazard) / 2**halvings, -hazard)
            ratios = -np.expm1(-by_range(step)) / odds
            gain = self.failures @ np.log1p(ratios) - self.outlived @ step
            if gain >= slope @ step / 4 > 0 and by_range(hazard + step).min() > 0:
                return hazard + step
        return hazard


def _maximise(likelihood: _Likelihood) -> tuple[np.ndarray, bool]:
    """Each place's cumulative hazard, and whether no slope is left to climb.

    The iterative convex minorant fills and empties places, and Newton's method settles the rest.
    """
    ranges, failures, outlived = likelihood
    # Most places end empty, and are slow to empty. For exact times this start is Kaplan-Meier's.
    filled = ranges.fewest_places()
    hazard = filled * np.log1p(ranges.by_place(failures / ranges.by_range(filled)) / outlived)
    slack, negligible = _TOLERANCE * outlived, 1e-13 * failures.min(initial=1) / outlived
    with np.errstate(all="ignore"):
        for turn in range(_MOST_STEPS):
            odds = np.expm1(ranges.by_range(hazard))
            slope = ranges.by_place(failures / odds) - outlived
            emptied = (slope < -slack) & (hazard < negligible)
            if np.all(emptied | (abs(slope) <= slack)):
                return np.where(hazard < negligible, 0, hazard), True
            propose = _newton_target if turn % 2 else _minorant_target
            target = propose(likelihood, hazard, slope, failures / odds * (1 + 1 / odds))
            hazard = likelihood.climb(hazard, slope, target)
    return hazard, False


def _minorant_target(
    likelihood: _Likelihood, hazard: np.ndarray, slope: np.ndarray, bends: np.ndarray
) -> np.ndarray:
    """The hazards that the iterative convex minorant proposes.

    It takes Newton's step for each running total by itself, and keeps the totals in order.
    """
    weights = _bends_of_totals(likelihood.ranges, bends, likelihood.outlived)
    return _nearest_hazards(np.cumsum(hazard) - np.diff(slope, append=0) / weights, weights)


def _newton_target(
    likelihood: _Likelihood, hazard: np.ndarray, slope: np.ndarray, bends: np.ndarray
) -> np.ndarray:
    """The hazards after Newton's step among the places that are not empty.

    Where that would make hazards negative, the nearest that are not will usually do. Otherwise the
    step stops at the first place to empty, and goes on without it.
    """
    ranges = likelihood.ranges

    def expected_gain(target: np.ndarray) -> float:
        return slope @ (target - hazard) - bends @ ranges.by_range(target - hazard) ** 2 / 2

    start, pull = hazard, slope
    for _ in range(_MOST_RESTARTS):
        filled, target = start > 0, np.zeros_like(hazard)
        few, own = ranges.among(filled).merged(bends)
        step = newton_step(few, own, pull[filled], start[filled])
        room = np.where(step < 0, start[filled] / -step, np.inf)
        if not room.min() < 1:
            target[filled] = start[filled] + step
            return target
        weights = _bends_of_totals(few, own, likelihood.outlived[filled])
        target[filled] = _nearest_hazards(np.cumsum(start[filled] + step), weights)
        start = start.copy()
        start[filled] = np.where(room == room.min(), 0, start[filled] + room.min() * step)
        if expected_gain(target) >= expected_gain(start) or not start.any():
            return target
        pull = slope - ranges.by_place(bends * ranges.by_range(start - hazard))
    return start


def _bends_of_totals(ranges: Ranges, bends: np.ndarray, outlived: np.ndarray) -> np.ndarray:
    # A total at the end of no range has no curvature of its own.
    return ranges.by_end(bends) + outlived / 1e3


def _nearest_hazards(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The hazards, none of them negative, whose running totals are nearest to these."""
    from scipy.optimize import isotonic_regression  # slow to import

    return np.diff(np.maximum(isotonic_regression(totals, weights=weights).x, 0), prepend=0)
