"""Find the table in a grid of cells: its title, its header and its columns."""

import collections
import re
from typing import NamedTuple

from ..._observations.headings import is_known_name, is_time_name
from .numbers import is_number
from .options import FileError
from .sources import Row

_TOP_ROWS = 60
# Mistyped and missing values count as data, so that they are reported and not skipped.
_VALUE = re.compile(
    r"[-+<>~=]?\s*[.,]?\d\S*( \S{1,6})?|[-+]?(n/?a|nan|inf|infinity|null|\?)|#\S+[!?]|#N/A|=.*",
    re.I,
)
_UNIT = re.compile(r"-?|\[.*]|\(.*\)|h|d|min|sec|mi")


class Column(NamedTuple):
    number: int
    heading: str
    cells: list[str]

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else str(self.number)

    @property
    def flag_value(self) -> str:
        return self.heading if re.fullmatch(r"[^\W\d]\w*", self.heading) else str(self.number)


class Table(NamedTuple):
    columns: list[Column]
    lines: list[int]
    title_lines: list[int]
    has_header: bool


def _value_places(cells: list[str]) -> set[int]:
    return {i for i, cell in enumerate(cells) if is_number(cell) or _VALUE.fullmatch(cell)}


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _holds_units(cells: list[str]) -> bool:
    """A row such as ``[h], -`` under the header."""
    return (
        len(cells) > 1
        and all(_UNIT.fullmatch(cell) or is_time_name(cell) for cell in cells)
        and not _value_places(cells)
    )


def _find_header(rows: list[Row]) -> tuple[int | None, int]:
    """The header's place, if there is one, and that of the first row of data."""
    top = [cells for _, cells in rows[:_TOP_ROWS]]
    values = [_value_places(cells) for cells in top]
    first = next((i for i, places in enumerate(values) if places), None)
    if first is None:
        raise FileError(
            "No rows of numbers were found at the top of the file. If they start later, "
            "give --skip LINES."
        )
    usual = collections.Counter(min(x) for x in values if x).most_common(1)[0][0]
    width = collections.Counter(
        _filled(c) for c, x in zip(top, values, strict=True) if x
    ).most_common(1)[0][0]
    # Notes such as "Units tested, 70" hold numbers too, but not where the data do.
    start = next(
        i for i, places in enumerate(values) if usual in places and _filled(top[i]) >= min(width, 2)
    )
    headers = [i for i in range(start) if not values[i] and _filled(top[i]) >= min(width, 2)]
    named = [i for i in headers if any(is_known_name(x) and len(x.split()) <= 3 for x in top[i])]
    header = max(named or headers, default=None)
    if header is None:
        return None, first
    if header - 1 in headers and _holds_units(top[header]):
        header -= 1
    return header, header + 1 + _holds_units(top[header + 1])


def find_table(rows: list[Row]) -> Table:
    if not rows:
        raise FileError("The file is empty.")
    header, start = _find_header(rows)
    body, headings = rows[start:], [] if header is None else rows[header][1]
    above = [row for i, row in enumerate(rows[:start]) if i != header]
    width = max(len(cells) for _, cells in body)
    if header is None:
        expected = collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    else:
        # R writes no heading for its column of row names.
        shifted = all(
            len(cells) == len(headings) + 1 and cells[0] == str(i)
            for i, (_, cells) in enumerate(body, 1)
        )
        headings = ["", *headings] if shifted and len(body) > 1 else headings
        expected = width if all(len(cells) == width for _, cells in body) else len(headings)
    if width > expected:
        line, cells = next(row for row in body if len(row[1]) > expected)
        raise FileError(
            f"Line {line} has {len(cells)} values where the table has {expected} columns. Quote "
            "numbers and text that hold the delimiter, give every column a heading, or "
            "check --delimiter."
        )
    columns = []
    for i in range(max(width, len(headings))):
        heading = " ".join(headings[i].lstrip("#").split()) if i < len(headings) else ""
        cells = [row[i] if i < len(row) else "" for _, row in body]
        if heading or any(cells):
            columns.append(Column(i + 1, heading, cells))
    return Table(
        columns, [line for line, _ in body], [line for line, _ in above], header is not None
    )
