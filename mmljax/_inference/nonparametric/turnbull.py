"""The survival curve of greatest likelihood, for one dataset with any kind of row.

The curve can fall only in certain places: Turnbull's innermost intervals, which an entry age may
also close. The log likelihood is concave in the places' cumulative hazards, so its slopes show
whether the maximum has been reached.
"""

from typing import NamedTuple

import numpy as np

from ..._observations.data import Data

_MOST_STEPS = 1000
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
    first_failing, stop = first[failed], stop[failed]
    # The curve falls to 0 at the first place that may hold a failure and that nobody outlived.
    possible = _totals(first_failing, stop, np.ones(len(stop)), len(end)) > 0
    fatal = possible & (_totals(entered, first, np.ones(len(first)), len(end)) == 0)
    last = int(np.append(fatal, True).argmax())
    kept, earlier = np.flatnonzero(possible[:last]), stop <= last
    likelihood = _Likelihood.of(
        np.searchsorted(kept, first_failing[earlier]),
        np.searchsorted(kept, stop[earlier]),
        count[failed][earlier],
        _totals(entered, first, count, len(end))[kept],
    )
    hazard = np.zeros(len(end) + 1)
    hazard[kept], converged = _maximise(likelihood)
    hazard[last] = np.inf
    falls = hazard[:-1] > 0
    return Drops(start[falls], end[falls], np.exp(-np.cumsum(hazard[:-1][falls])), converged)


def _places(opens: np.ndarray, closes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals from one of ``opens`` to one of ``closes`` that have neither inside."""
    cuts = np.union1d(opens, closes)
    innermost = np.isin(cuts[:-1], opens) & np.isin(cuts[1:], closes)
    return cuts[:-1][innermost], cuts[1:][innermost]


def _in_two_parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``values`` as a coarse part plus a remainder.

    Every sum of the coarse part is exact, so large values cost small ones no digits.
    """
    large = 4 * np.abs(values).sum()
    coarse = (values + large) - large
    return coarse, values - coarse


def _totals(first: np.ndarray, stop: np.ndarray, weights: np.ndarray, places: int) -> np.ndarray:
    """For each place, the total weight of the ranges that hold it."""
    coarse, fine = (
        np.cumsum(np.bincount(first, x, places + 1) - np.bincount(stop, x, places + 1))[:-1]
        for x in _in_two_parts(weights)
    )
    return coarse + fine


class _Likelihood(NamedTuple):
    """The log likelihood in the cumulative hazards of the places where the curve can fall.

    Each range of places, from ``first`` up to ``stop``, holds so many ``failures``. ``outlived``
    counts the units that were seen to survive each place.
    """

    first: np.ndarray
    stop: np.ndarray
    failures: np.ndarray
    outlived: np.ndarray

    @classmethod
    def of(
        cls, first: np.ndarray, stop: np.ndarray, count: np.ndarray, outlived: np.ndarray
    ) -> "_Likelihood":
        """The likelihood of these ranges of places, with equal ones merged."""
        keys, which = np.unique(first * (len(outlived) + 1) + stop, return_inverse=True)
        first, stop = np.divmod(keys, len(outlived) + 1)
        return cls(first, stop, np.bincount(which, count), outlived)

    def by_range(self, values: np.ndarray) -> np.ndarray:
        """From a value for each place, the sum over each range."""
        running = (np.append(0, np.cumsum(x)) for x in _in_two_parts(values))
        coarse, fine = (x[self.stop] - x[self.first] for x in running)
        return coarse + fine

    def by_place(self, values: np.ndarray) -> np.ndarray:
        """From a value for each range, the sum at each place."""
        return _totals(self.first, self.stop, values, len(self.outlived))

    def climb(self, hazard: np.ndarray, slope: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The hazards after a step towards ``target``, halved until the likelihood rises well."""
        odds = np.expm1(self.by_range(hazard))
        for halvings in range(30):
            step = np.maximum((target - hazard) / 2**halvings, -hazard)
            ratios = -np.expm1(-self.by_range(step)) / odds
            gain = self.failures @ np.log1p(ratios) - self.outlived @ step
            if gain >= slope @ step / 4 > 0 and self.by_range(hazard + step).min() > 0:
                return hazard + step
        return hazard


def _maximise(likelihood: _Likelihood) -> tuple[np.ndarray, bool]:
    """Each place's cumulative hazard, and whether no slope is left to climb.

    The iterative convex minorant fills and empties places, and Newton's method settles the rest.
    """
    first, stop, failures, outlived = likelihood
    # For exact times this start is Kaplan and Meier's estimate.
    hazard = np.log1p(likelihood.by_place(failures / (stop - first)) / outlived)
    slack, negligible = _TOLERANCE * outlived, 1e-13 * failures.min(initial=1) / outlived
    with np.errstate(all="ignore"):
        for turn in range(_MOST_STEPS):
            odds = np.expm1(likelihood.by_range(hazard))
            slope = likelihood.by_place(failures / odds) - outlived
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
    from scipy.optimize import isotonic_regression  # slow to import

    own = np.bincount(
        np.append(likelihood.first, likelihood.stop), np.tile(bends, 2), len(hazard) + 1
    )
    # A total at the end of no range has no curvature of its own.
    weights = own[1:] + likelihood.outlived / 1e3
    totals = np.cumsum(hazard) - np.diff(slope, append=0) / weights
    return np.diff(np.maximum(isotonic_regression(totals, weights=weights).x, 0), prepend=0)


def _newton_target(
    likelihood: _Likelihood, hazard: np.ndarray, slope: np.ndarray, bends: np.ndarray
) -> np.ndarray:
    """The hazards after Newton's step, which is found by conjugate gradients.

    Places that are about to empty are moved by themselves.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    diagonal = likelihood.by_place(bends)
    alone = hazard + slope / diagonal
    scale = np.where((hazard > 0) & (alone > 0), diagonal**-0.5, 0)

    def curvature(x: np.ndarray) -> np.ndarray:
        return scale * likelihood.by_place(bends * likelihood.by_range(scale * x)) + 1e-9 * x

    operator = LinearOperator((len(hazard),) * 2, curvature, dtype=float)
    step = scale * cg(operator, scale * slope, rtol=1e-6, maxiter=50)[0]
    return np.where(scale > 0, hazard + step, alone)
