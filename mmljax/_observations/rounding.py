"""Failure times that were rounded to a grid: noticing it, and reading them as intervals.

All of it is NumPy on the host, over any leading axes of datasets.
"""

from typing import NamedTuple

import numpy as np

from .data import Data

# For each direction of rounding, the share of a step by which a failure may precede its record.
READINGS = {"up": 1.0, "down": 0.0, "nearest": 0.5}
# The share of a step by which a time may miss the grid, as 0.08 misses a twelfth.
_SLACK = 0.1
# Times that differ by less than this share are one, even after arithmetic in single precision.
_TIED = 1e-6
# A grid is believed if unrounded times would lie so near one with less than this chance.
_COINCIDENCE = 1e-3
# With so many different times and so many failures, the gaps between them show the step alone.
_ENOUGH_TIMES, _ENOUGH_FAILURES = 4, 12
# Where rounding matters, some two neighbouring times are within so many steps.
_COARSE_DIVISIONS = 4
_SEARCH_POINTS = 2**17
# The share of the failures that may lie off a coarse grid.
_MOST_STRAYS = 0.05
# From this ``_coarseness`` on, rounding matters. In simulation it begins to sway the choice
# of a plain family here, and structures come later.
_COARSE = 5.0


class TimeGrid(NamedTuple):
    """Each dataset's points ``(offset + k) * step``, with a step of NaN where it has none."""

    step: np.ndarray
    offset: np.ndarray  # 0, or 0.5 for the middles of periods

    @property
    def found(self) -> np.ndarray:
        return self.step > 0


NO_GRID = TimeGrid(np.array(np.nan), np.array(np.nan))


def exact_failures(data: Data) -> np.ndarray:
    """The count on the rows that are failures at a stated, valid time, else 0."""
    exact = (data.time >= 0) & (data.time < np.inf)
    if data.upper is not None:
        exact &= data.upper == data.time
    return np.where(exact, data.failed, 0)


def grid_of(data: Data) -> TimeGrid:
    """The coarsest grid that holds one dataset's exact failures, however fine that is."""
    if (grid := coarse_grid(data)).found:
        return grid
    count = exact_failures(data)[None]
    times = _distinct(data.time[None], count > 0)
    divisions = max(_SEARCH_POINTS // times.size, _COARSE_DIVISIONS)
    return TimeGrid(*(x[0] for x in _search(times, count.sum(-1), divisions)))


@np.errstate(all="ignore")
def coarse_grid(data: Data) -> TimeGrid:
    """The grid of each dataset in which it is coarse enough to sway a choice of law."""
    count = exact_failures(data).reshape(-1, data.time.shape[-1])
    time, found = data.time.reshape(count.shape), np.full((2, len(count)), np.nan)
    times = _distinct(time, count > 0)
    # Unrounded data stop here, since they have no ties.
    tied = np.flatnonzero(count.sum(-1) > np.isfinite(times).sum(-1))
    if len(tied):
        time, count = time[tied].astype(float), count[tied]
        grid = np.array(_search(times[tied], count.sum(-1), _COARSE_DIVISIONS))
        usual = _grid_of_ties(time, count)
        grid = np.where(usual.found & ~(usual.step < 1.5 * grid[0]), usual, grid)
        units = np.ones(data.time.shape) if data.count is None else data.count
        survivors = np.sum(units - data.failed, -1).reshape(-1)[tied]
        coarse = _coarseness(time, count, survivors, grid[0]) >= _COARSE
        found[:, tied] = np.where(coarse, grid, np.nan)
    return TimeGrid(*found.reshape(2, *data.batch))


def _grid_of_ties(time: np.ndarray, count: np.ndarray) -> TimeGrid:
    """The grid of the repeated times, if nearly all lie on it. A few finer records hide no grid."""
    times = np.sort(np.where(np.hstack([count > 0, count > 1]), np.hstack([time, time]), np.inf))
    repeated = _distinct(times[:, 1:], np.diff(times) <= _TIED * times[:, :-1])
    step, offset = _search(repeated, count.sum(-1), 1)
    place = time / step[:, None] - offset[:, None]
    strays = np.where(np.abs(place - np.round(place)) > _SLACK, count, 0)
    return TimeGrid(np.where(strays.sum(-1) <= _MOST_STRAYS * count.sum(-1), step, np.nan), offset)


def _coarseness(
    time: np.ndarray, count: np.ndarray, survivors: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """About how much a fit can learn from the rounding itself, as a sum of squared errors."""
    steps, failures = np.where(count > 0, time / step[:, None], 0), count.sum(-1)
    mean = np.sum(count * steps, -1) / failures
    variance = np.sum(count * (steps - mean[:, None]) ** 2, -1) / failures
    # It moves the failures away from zero, which looks like a threshold.
    from_zero = np.sum(count / np.maximum(steps, 1) ** 2, -1)
    # It moves them away from the survivors, which looks like a cure.
    from_survivors = np.minimum(failures, 10 * survivors) / variance
    # And it heaps them on a few times.
    return from_zero + from_survivors + failures / (6 * variance) ** 2


@np.errstate(all="ignore")
def _distinct(time: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each dataset's different times in order, padded with infinity."""
    times = np.sort(np.where(used, time, np.inf).astype(float, copy=False))
    again = np.diff(times) <= _TIED * times[:, :-1]
    if again.any():
        times[:, 1:][again] = np.inf
        times.sort()
    return times[:, : np.isfinite(times).sum(-1).max(initial=1)]


@np.errstate(all="ignore")
def _search(times: np.ndarray, failures: np.ndarray, divisions: int) -> TimeGrid:
    """Try the least gap as the step, then its half, and so on. The trials lie on a middle axis."""
    enough = (np.isfinite(times).sum(-1) >= _ENOUGH_TIMES) & (failures >= _ENOUGH_FAILURES)
    # The first time is then left out, as it may be a small number that stands for zero.
    later = np.pad(times[:, 1:], ((0, 0), (0, 2)), constant_values=np.inf)
    times = np.where(enough[:, None], later, np.pad(times, ((0, 0), (1, 0))))[:, None]
    used = np.isfinite(times)
    gaps = np.where(used[..., 1:], np.diff(times), 0)
    least = np.where(gaps > 0, gaps, np.inf).min(-1, keepdims=True)
    step = least / np.arange(1, divisions + 1)[:, None]
    # Short gaps sharpen the step, until the steps in longer ones can be counted.
    for reach in (1.5, 5, 25, np.inf):
        short = np.where(gaps <= reach * least, gaps, 0)
        steps = np.round(short / step)
        step = short.sum(-1, keepdims=True) / steps.sum(-1, keepdims=True)
    first = np.round(2 * times[..., :1] / step) / 2
    places = np.concatenate([first, first + steps.cumsum(-1)], -1) * used
    times = np.where(used, times, 0)
    step = np.sum(places * times, -1) / np.sum(places**2, -1)
    miss = np.abs(times / step[..., None] - places).max(-1)
    # One time fixes the step, in as many ways as it has steps. The others test it.
    chance = places.max(-1) * (2 * miss) ** (np.sum(gaps > 0, -1) - 1)
    holds = (miss <= _SLACK) & (chance < _COINCIDENCE)
    best = np.arange(len(step)), holds.argmax(-1)
    return TimeGrid(np.where(holds[best], step[best], np.nan), first[..., 0][best] % 1)


@np.errstate(all="ignore")
def as_intervals(
    data: Data, grid: TimeGrid, direction: str, group: np.ndarray | None = None
) -> Data:
    """``data`` with each exact failure in its cell of the grid. The other rows stay as they are.

    ``group`` numbers the rows of one dataset whose watching may have ended at different ages.
    """
    time, step, offset = data.time, grid.step[..., None], grid.offset[..., None]
    failed, before = data.failed > 0, READINGS[direction]
    upper = np.where(failed, time, np.inf) if data.upper is None else data.upper
    # A time on a cell's edge belongs below it, unless it was rounded down.
    place = time / step - offset + (-_SLACK if before else _SLACK)
    edge = offset - before + np.floor(place + before)
    edge = np.where(edge > -1, edge, 0)
    start = np.maximum(edge * step, 0 if data.entry is None else data.entry)
    stop, end = (edge + 1) * step, _end_of_watching(data, upper, start, group)
    # No failure was seen after watching ended, though its cell may go on.
    stop = np.where(end > start + _SLACK * step, np.minimum(stop, end), stop)
    read = (exact_failures(data) > 0) & (start < stop)
    return data._replace(
        time=np.where(read, start, time), event=None, upper=np.where(read, stop, upper)
    )


def _end_of_watching(
    data: Data, upper: np.ndarray, start: np.ndarray, group: np.ndarray | None
) -> np.ndarray:
    """For each row, the greatest age at which a unit of its dataset or group was surely working."""
    working = np.where(upper == data.time, start, data.time)
    working = working if data.count is None else np.where(data.count > 0, working, 0)
    if group is None:
        return working.max(-1, keepdims=True)
    ends = np.zeros(group.max() + 1)
    np.maximum.at(ends, group, working)
    return ends[group]
