"""What ``--rounded`` does to a file's rows, and what is said of rounded times without it."""

import dataclasses
from typing import Any

import numpy as np

from .._inference.selection.result import Selection
from .._inference.selection.rounded import CautiousSelection
from .._observations.data import Data
from .._observations.rounding import TimeGrid, as_intervals, exact_failures, grid_of
from .reading.lifetimes import Lifetimes

_DIRECTIONS = {"up": "up", "down": "down", "nearest": "to the nearest"}
_ASK = "Say how they were rounded, with --rounded up, down or nearest."


def rows_of(data: Lifetimes) -> Data:
    return Data(scheme=None, **data.observed)


def read_rounded(data: Lifetimes, direction: str) -> Lifetimes:
    """The file's failures as intervals, with a note of how they were read."""
    if data.mode is not None:
        raise ValueError(
            "--rounded makes intervals, but --mode needs the exact time of each failure. Leave out "
            "--rounded, or --ignore the modes' column to fit all the failures as one."
        )
    rows = rows_of(data)
    count, grid = exact_failures(rows), grid_of(rows)
    if not count.any():
        raise ValueError(
            "--rounded applies to failures at stated times, and none is. Leave it out."
        )
    if not grid.found:
        raise ValueError(
            "--rounded found no step of which the failure times are multiples. Leave it out, or "
            "give each failure's interval with --upper COL."
        )
    if direction == "up" and (zeros := (count > 0) & (data.time == 0)).any():
        raise ValueError(
            f"Line {data.lines[zeros].min()} has a failure at 0, so the times were not rounded up. "
            "Give --rounded down or nearest, or read the zeros with --below LIMIT."
        )
    row, read = count.argmax(), as_intervals(rows, grid, direction, data.group)
    note = (
        f"Failures read as rounded {_DIRECTIONS[direction]}, in steps of {_step(grid.step, data)}: "
        f"{count.sum():,.0f}. So {data.time[row]:g} means between {read.time[row]:g} and "
        f"{read.upper[row]:g}." + " Survivors' times stand as given." * bool(np.inf in read.upper)
    )
    sampled = data.sampled
    if sampled is not None:
        # Its rows stay apart, to match the columns that were left out.
        few = as_intervals(rows_of(sampled), grid, direction, sampled.group)
        sampled = _with_rows(sampled, few)
    return dataclasses.replace(on_grid(data, read), notes=[*data.notes, note], sampled=sampled)


def _with_rows(data: Lifetimes, read: Data) -> Lifetimes:
    return dataclasses.replace(data, time=read.time, event=None, upper=read.upper)


def on_grid(data: Lifetimes, read: Data) -> Lifetimes:
    """``data`` with the intervals of ``read``, in few rows, since each is slow to fit."""
    if data.covariates:
        return _with_rows(data, read)
    rows, count = alike_rows(read, data.group)
    return dataclasses.replace(_with_rows(data, read).where(rows), count=count, rows=data.rows)


def alike_rows(data: Data, group: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Of one dataset's intervals: the first row of each kind, and the units of that kind."""
    keys = np.array([x for x in (data.upper, data.time, data.entry, group) if x is not None])
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.append(True, np.any(keys[:, order[1:]] != keys[:, order[:-1]], 0)))
    return order[starts], np.add.reduceat(data.count[order], starts)


def _step(step: np.ndarray, data: Lifetimes) -> str:
    return f"{float(f'{step:.4g}'):g}" + f" ({data.unit})" * bool(data.unit)


def set_aside(selection: Selection | None) -> Any:
    """For each dataset, whether a structure would have won but for the rounding."""
    return isinstance(selection, CautiousSelection) and selection.removed_by != ""


def rounding_warnings(
    data: Lifetimes, grid: TimeGrid, selection: Selection | None = None
) -> list[str]:
    """For one dataset, on whose coarse ``grid`` a law was chosen."""
    if not grid.found:
        return []
    effect = "Taken as exact, they can bias the figures and favour the wrong law."
    if isinstance(selection, CautiousSelection) and selection.removed_by:
        effect = (
            "Taken as exact they suggest a structure, which is set aside, since it does not win if "
            f"they were rounded {_DIRECTIONS[str(selection.removed_by)]}. The figures still take "
            "them as exact."
        )
    elif isinstance(selection, CautiousSelection):
        effect = (
            "The best law's structure wins whichever way that was done, but the figures take them "
            "as exact."
        )
    start = f"The failure times seem to be rounded, in steps of {_step(grid.step, data)}."
    return [f"{start} {effect} {_ASK}"]


def rounding_counts(grid: TimeGrid, selection: Selection | None) -> tuple[int, int]:
    """Of a batch: how many are on a coarse grid, and in how many a structure was set aside."""
    return int(grid.found.sum()), int(np.sum(set_aside(selection)))


def group_warnings(coarse: int, aside: int) -> list[str]:
    """As ``rounding_warnings``, from the groups' ``rounding_counts``."""
    text = (
        f"In {coarse:,} of the groups the failure times seem to be rounded, which can bias the "
        "figures and favour the wrong law."
    )
    if aside:
        text += (
            f" In {aside:,} a structure is set aside, since it does not win under every direction "
            "of rounding."
        )
    return [f"{text} {_ASK}"] * bool(coarse)
