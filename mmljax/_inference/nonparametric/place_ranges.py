"""Ranges of the places where a curve can fall: sums over them, and their Newton equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Added to the curvature's diagonal, as a share of it: late entry can leave directions with none.
_RIDGE = 1e-9


class Ranges(NamedTuple):
    """Each range runs from ``first`` up to ``stop``, among so many ``places``."""

    first: np.ndarray
    stop: np.ndarray
    places: int

    def among(self, kept: np.ndarray) -> "Ranges":
        """The same ranges, counted in the places that ``kept`` marks."""
        before = np.append(0, np.cumsum(kept))
        return Ranges(before[self.first], before[self.stop], int(before[-1]))

    def merged(self, weights: np.ndarray) -> tuple["Ranges", np.ndarray]:
        """The distinct ranges, and the total weight of each."""
        keys, which = np.unique(self.first * (self.places + 1) + self.stop, return_inverse=True)
        return Ranges(*np.divmod(keys, self.places + 1), self.places), np.bincount(which, weights)

    def by_range(self, values: np.ndarray) -> np.ndarray:
        """From a value for each place, the sum over each range."""
        running = (np.append(0, np.cumsum(x)) for x in _in_two_parts(values))
        coarse, fine = (x[self.stop] - x[self.first] for x in running)
        return coarse + fine

    def by_place(self, values: np.ndarray) -> np.ndarray:
        """From a value for each range, the sum at each place."""
        size = self.places + 1
        coarse, fine = (
            np.cumsum(np.bincount(self.first, x, size) - np.bincount(self.stop, x, size))[:-1]
            for x in _in_two_parts(values)
        )
        return coarse + fine

    def by_end(self, values: np.ndarray) -> np.ndarray:
        """For each place, the sum over the ranges that open or close just after it."""
        size = self.places + 1
        return (np.bincount(self.first, values, size) + np.bincount(self.stop, values, size))[1:]

    def fewest_places(self) -> np.ndarray:
        """Marks as few places as will give every range one."""
        soonest = np.full(self.places + 1, self.places + 1)
        np.minimum.at(soonest, self.first, self.stop)
        next_stop = np.minimum.accumulate(soonest[::-1])[::-1].tolist()
        marked, stop = np.zeros(self.places), next_stop[0]
        while stop <= self.places:
            marked[stop - 1], stop = 1, next_stop[stop]
        return marked


def _in_two_parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``values`` as a coarse part plus a remainder.

    Every sum of the coarse part is exact, so large values cost small ones no digits.
    """
    large = 4 * np.abs(values).sum()
    coarse = (values + large) - large
    return coarse, values - coarse


def newton_step(
    ranges: Ranges, bends: np.ndarray, slope: np.ndarray, hazard: np.ndarray
) -> np.ndarray:
    """Newton's step from these positive hazards, by conjugate gradients.

    ``bends`` is the curvature in each range's sum of hazards.
    """
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    diagonal = ranges.by_place(bends)
    scale, rough_step = diagonal**-0.5, _rough_inverse(ranges, bends, _RIDGE * diagonal, hazard)

    def curvature(x: np.ndarray) -> np.ndarray:
        return scale * ranges.by_place(bends * ranges.by_range(scale * x)) + _RIDGE * x

    operator, preconditioner = (
        LinearOperator((ranges.places,) * 2, function, dtype=float)
        for function in (curvature, lambda x: rough_step(x / scale) / scale)
    )
    return scale * cg(operator, scale * slope, rtol=1e-3, maxiter=50, M=preconditioner)[0]


def _rough_inverse(
    ranges: Ranges, bends: np.ndarray, ridge: np.ndarray, hazard: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from slopes to about Newton's step, however many places a range holds.

    It adds two steps, each too short where the other is right. One takes a range's hazards to
    change in proportion, which suits smooth changes. The other moves the running totals at a
    range's two ends separately, unless they are neighbours, which suits sharp changes.
    """
    from scipy.linalg.lapack import dpbtrf, dpbtrs

    smooth = ranges.by_place(bends * ranges.by_range(hazard)) / hazard
    single = ranges.stop - ranges.first == 1
    before = np.bincount(ranges.first[single], bends[single], ranges.places) + ridge
    after = np.append(before[1:], 0)
    own = ranges.by_end(np.where(single, 0, bends)) + before + after
    # The margin keeps rounding from making a pivot negative.
    factor = dpbtrf([own * (1 + 1e-14), -after], lower=1)[0]

    def step(slope: np.ndarray) -> np.ndarray:
        totals = dpbtrs(factor, -np.diff(slope, append=0), lower=1)[0]
        return slope / smooth + np.diff(totals, prepend=0)

    return step
