"""Turnbull's estimate of the survival curve, for plots of one dataset."""

from typing import NamedTuple

import numpy as np

_MOST_STEPS = 5000


class Drops(NamedTuple):
    """The curve falls to ``survival`` somewhere in each ``(start, end]``, and is level between."""

    start: np.ndarray
    end: np.ndarray
    survival: np.ndarray


def turnbull(time: np.ndarray, upper: np.ndarray, entry: np.ndarray, count: np.ndarray) -> Drops:
    """EM on the hazard of each place where the curve can fall.

    For exact times its first step is Kaplan and Meier's estimate with late entry. The curve is
    conditional on surviving to the first entry.
    """
    failed = upper < np.inf
    end = np.unique(upper[failed])
    # An exact time is an interval that opens just before it.
    opens = np.where(time == upper, np.nextafter(time, 0), time)
    entry = np.minimum(entry, opens)
    cuts = np.unique(np.concatenate([[0], opens, entry, end]))
    start = cuts[np.searchsorted(cuts, end) - 1]
    entered, first, stop = (np.searchsorted(end, x, "right") for x in (entry, opens, upper))

    def over(begins: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each place, the total weight of the ranges that hold it."""
        changes = np.bincount(begins, weights, len(end) + 1) - np.bincount(
            ends, weights, len(end) + 1
        )
        return np.cumsum(changes)[:-1]

    surely_at_risk = over(entered, first, count)
    single = failed & (stop == first + 1)
    surely_failed = over(first[single], stop[single], count[single])
    first, stop, count = (x[failed & ~single] for x in (first, stop, count))
    hazard = np.full(len(end), 1 / (len(end) + 1))
    for _ in range(_MOST_STEPS):
        alive = np.append(1, np.cumprod(1 - np.minimum(hazard, 1 - 1e-9)))
        weights = count / (alive[first] - alive[stop])
        covering = over(first, stop, weights)
        failures = surely_failed + covering * -np.diff(alive)
        at_risk = (
            surely_at_risk
            + surely_failed
            + covering * alive[:-1]
            - over(first, stop, weights * alive[stop])
        )
        previous, hazard = hazard, np.clip(failures / at_risk, 1e-300, 1)
        if np.abs(hazard - previous).max(initial=0) < 1e-10:
            break
    falls = hazard > 1e-7 * hazard.max(initial=0)
    return Drops(start[falls], end[falls], np.cumprod(1 - hazard)[falls])
