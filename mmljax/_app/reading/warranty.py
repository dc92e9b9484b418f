"""Warranty (Nevada) charts: a row for each shipment, and its returns in each later period."""

import re

import numpy as np

from .columns import is_missing, skipping
from .leftovers import SUMMARY, summary_error
from .numbers import EXACT_POINT
from .options import FileError, ReadOptions
from .rows import Rows
from .sources import Row

_WHOLE = re.compile(rf"(\d+|\d{{1,3}}([,.\s']\d{{3}})+)(?<!\d[.,]0)(?:[.{EXACT_POINT}]0)?")
_LEAST = 3


def _count(cell: str) -> float:
    """NaN for an empty cell, and -1 for one that is no count."""
    found = _WHOLE.fullmatch(cell)
    return float(re.sub(r"\D", "", found[1])) if found else np.nan if is_missing(cell) else -1


def _first_and_last(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The range of columns that each shipment was in service for, if they make a triangle."""
    (rows, width), empty = returns.shape, np.isnan(returns)
    row, column = np.ogrid[:rows, :width]
    if min(rows, width) < _LEAST or rows > width + 1:
        return None
    for lag in (1, 0):
        if empty[column < row + lag].all() and (~empty)[column == row + lag].any():
            return np.minimum(row[:, 0] + lag, width), np.full(rows, width)
    if empty[column >= width - row].all() and not empty[0].all():
        return np.zeros(rows, int), width - row[:, 0]
    zeros = not np.nan_to_num(returns)[column < row].any() and np.nanmax(returns, initial=0) > 1
    return (row[:, 0], np.full(rows, width)) if zeros and rows > _LEAST else None


def read_chart(rows: list[Row], options: ReadOptions, notes: list[str]) -> Rows | None:
    """The units of a table that is such a chart, with ages counted in its periods."""
    if not _LEAST <= len(rows) <= 1000:
        return None
    width = max(max(i for i, x in enumerate(cells, 1) if x) for _, cells in rows)
    total = SUMMARY.fullmatch(rows[-1][1][0]) and rows[-1][0] not in options.keep_line
    body = rows[:-1] if total else rows
    table = np.array([[*map(_count, (cells + [""] * width)[:width])] for _, cells in body])
    for place in range(min(3, width - _LEAST)):
        # The shipments are the rows at the foot that hold counts alone.
        counts = (table[:, place] > 0) & ~np.any(table[:, place + 1 :] < 0, 1)
        first = len(counts) - int(np.argmin(np.append(counts[::-1], False)))
        shipped, returns = table[first:, place], table[first:, place + 1 :]
        titled = first <= 1 or not counts[: first - 1].any()
        span = _first_and_last(returns) if titled and 0 < first < 8 else None
        if span is None or np.any(np.nansum(returns, 1) > shipped):
            continue
        _require_heading(body[first - 1], table[first - 1], place)
        if total:
            raise summary_error([rows[-1][0]], repr(rows[-1][1][0][:40]))
        lines = np.array([line for line, _ in body[first:]])
        return _units(shipped, np.nan_to_num(returns), span, lines, notes)
    return None


def _require_heading(row: Row, counts: np.ndarray, place: int) -> None:
    """A shipment with a faulty cell must not pass for the heading above the others."""
    line, cells = row
    periods = counts[place + 1 :][counts[place + 1 :] >= 0]
    heading = cells[place] if len(cells) > place else ""
    named = not is_missing(heading) and not re.search(r"\d", heading)
    # Months such as 202412 and 202501 are numbers too, but unevenly spaced.
    in_turn = np.all(np.diff(periods) == 1) or np.all(periods > 190_000)
    if counts[place] >= 0 or (len(periods) and not (named and in_turn)):
        raise FileError(
            f"Line {line}: this looks like a shipment in a warranty chart, but not all its cells "
            "are counts. Correct it.",
            skipping([line]),
        )


def _units(
    shipped: np.ndarray, returns: np.ndarray, span: tuple, lines: np.ndarray, notes: list[str]
) -> Rows:
    first, last = span
    row, column = np.nonzero(returns)
    age, served, left = column - first[row], last - first, shipped - returns.sum(1)
    notes.append(
        f"This is read as a warranty chart of {shipped.sum():,.0f} units shipped. Ages are in its "
        "periods: a return in a shipment's first period failed between 0 and 1, and the units "
        "not returned are survivors at the end of the last."
    )
    if waiting := left[served == 0].sum():
        notes.append(f"{waiting:,.0f} units have no period in service yet, and so say nothing.")
    seen = (served > 0) & (left > 0)
    return Rows(
        np.append(age, served[seen]).astype(float),
        np.append(age + 1.0, np.full(seen.sum(), np.inf)),
        np.append(returns[row, column], left[seen]),
        np.append(lines[row], lines[seen]),
        {},
    )
