"""Life tables: the units at risk at each age, and how many of them failed."""

import numpy as np

from .columns import Column
from .options import FileError


def falls_by_failures(at_risk: np.ndarray, failures: np.ndarray) -> bool:
    """Whether each row has just the units of the row before, less the failures of either."""
    falls = -np.diff(at_risk)
    matches = np.array_equal(falls, failures[:-1]) or np.array_equal(falls, failures[1:])
    return matches and len(falls) > 1 and bool(falls.any())


def could_be_at_risk(at_risk: np.ndarray, failures: np.ndarray) -> bool:
    return len(at_risk) > 1 and bool(np.all(-np.diff(at_risk) >= failures[:-1]))


def leavers(
    column: Column, time: np.ndarray, at_risk: np.ndarray, failures: np.ndarray, kinds: list[Column]
) -> np.ndarray:
    """Each row's units that neither failed there nor are in the next. ``kinds`` part the tables."""
    left, order = np.zeros(len(time)), np.lexsort([time, *(x.codes for x in kinds)])
    changes = sum((np.diff(x.codes[order]) != 0 for x in kinds), np.zeros(len(time) - 1))
    for run in np.split(order, np.flatnonzero(changes) + 1):
        own, failed, falls = at_risk[run], failures[run], -np.diff(at_risk[run])
        if falls_by_failures(own, failed) and not np.array_equal(falls, failed[:-1]):
            own = own + failed  # they were counted after their row's failures
        left[run] = own - failed - np.append(own[1:], 0)
    if np.any(left < 0):
        raise FileError(
            f"{column.where(column.lines[left < 0])}: more units are at risk at the next age than "
            "are left here. If units joined late, give each a row with its entry age."
        )
    return left


def periods(time: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's failures lie. Evenly spaced ages name periods, and others are exact."""
    ages = np.unique(time)
    steps = np.diff(ages)
    if len(steps) < 2 or not np.allclose(steps, steps[0]):
        notes.append("The ages are uneven, so failures are taken to be at exactly those ages.")
        return time, time
    if ages[0] == 0:
        notes.append("Each row's failures are taken to lie in the period that starts at its age.")
        return time, time + steps[0]
    notes.append("Each row's failures are taken to lie in the period that ends at its age.")
    return np.maximum(time - steps[0], 0), time
