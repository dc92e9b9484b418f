"""Find the table in rows of cells: its title, its header, its comments and its columns."""

import collections
import re
from typing import NamedTuple

import numpy as np

from ..._observations.headings import is_known_name, is_time_name
from .columns import Column
from .dates import is_date
from .events import looks_like_events
from .options import FileError, ReadOptions
from .sources import Row, Source
from .times import is_time

_TOP_ROWS = 60
# Mistyped and missing values count as data, so that they are reported and not skipped.
_VALUE = re.compile(
    r"[-+<>~=]?\s*[.,]?\d\S*( \S{1,6})?|[-+]?(n/?a|nan|inf|infinity|null|\?)|#\S+[!?]|#N/A|=.*",
    re.I,
)
_UNIT = re.compile(r"-?|\[.*]|\(.*\)|h|d|min|sec|mi")


class Layout(NamedTuple):
    headings: list[str]  # one for each cell that a row may have
    has_header: bool
    first_line: int
    title_lines: list[int]


class Table(NamedTuple):
    columns: list[Column]
    comment_lines: list[int]


def _value_places(cells: list[str]) -> set[int]:
    return {i for i, x in enumerate(cells) if _VALUE.fullmatch(x) or is_time(x) or is_date(x)}


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _width(cells: list[str]) -> int:
    return len(cells) - next(i for i, cell in enumerate(reversed(cells)) if cell)


def _is_comment(cells: list[str]) -> bool:
    if not cells[0].startswith("#"):
        return False
    # A unit may be called #12, and a spreadsheet's errors start with # too.
    return cells[0][1:2] in ("", " ") or not (_value_places(cells) or cells[0][1].isdigit())


def _holds_units(cells: list[str]) -> bool:
    """A row such as ``[h], -`` under the header."""
    return (
        _filled(cells) > (cells[0][:1] not in "[(")
        and all(_UNIT.fullmatch(cell) or is_time_name(cell) for cell in cells)
        and not _value_places(cells)
    )


def _find_header(top: list[list[str]]) -> tuple[int | None, int]:
    """The header's place, if there is one, and that of the first row of data."""
    if len(top) > 1 and top[0] == ["", *map(str, range(len(top[0]) - 1))]:
        return 0, 1
    values = [set() if _is_comment(cells) else _value_places(cells) for cells in top]
    first = next((i for i, places in enumerate(values) if places), None)
    if first is None:
        raise FileError(
            "No rows of numbers were found at the top of the file. If they start later, "
            "give --skip LINES."
        )
    usual = collections.Counter(min(x) for x in values if x).most_common(1)[0][0]
    widths = collections.Counter(_filled(c) for c, x in zip(top, values, strict=True) if x)
    least = min(widths.most_common(1)[0][0], 2)
    # Notes such as "Units tested, 70" hold numbers too, but not where the data do.
    start = next(
        (i for i, x in enumerate(values) if usual in x and _filled(top[i]) >= least), first
    )

    def may_head(cells: list[str]) -> bool:
        if cells[0] == "#" and len(cells) > len(top[start]):
            cells = [f"# {cells[1]}", *cells[2:]]
        if _is_comment(cells) and cells[0] != "#":
            fits = len(cells) == len(top[start])
            return fits and not _value_places(cells)
        # The column of an index has no heading.
        indexed = len(top[start]) == 2 and _filled(cells) == 1 and _is_name(cells[-1])
        return (
            _filled(cells) >= least
            or (indexed and (len(cells) == 1 or not cells[0]))
            or (len(cells) == 2 and not cells[0])
        )

    headers = [i for i in range(start) if not values[i] and may_head(top[i])]
    below = [set(column) for column in zip(*(x + [""] * 99 for x in top[start:]), strict=False)]

    def merit(i: int) -> tuple:
        repeated = sum(bool(x) and x in others for x, others in zip(top[i], below, strict=False))
        names = [x for x in top[i] if _is_name(x)]
        return not repeated, any(map(is_time_name, names)), bool(names), _filled(top[i]) >= least, i

    header = max(headers, key=merit, default=None)
    if header is None or (
        _filled(top[header]) < least and top[header][0] and not _is_indexed(top[start:])
    ):
        return None, first
    if header - 1 in headers and _holds_units(top[header]):
        header -= 1
    return header, header + 1 + _holds_units(top[header + 1])


def _is_name(cell: str) -> bool:
    return is_known_name(cell) and len(cell.lstrip("# ").split()) <= 4


def _is_indexed(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and all(cells[0] == str(i) for i, cells in enumerate(rows, 1))


def find_layout(rows: list[Row], source: Source, options: ReadOptions) -> Layout:
    rows = [row for row in rows if row[0] not in options.skip_line]
    if not rows:
        raise FileError("The file is empty.")
    # Comments may run long, so they do not count towards the top.
    last = [i for i, (_, cells) in enumerate(rows) if not _is_comment(cells)][:_TOP_ROWS]
    header, start = _find_header([cells for _, cells in rows[: max(last, default=0) + 1]])
    body = [cells for _, cells in rows[start:] if not _is_comment(cells)]
    titles = [line for i, (line, _) in enumerate(rows[:start]) if i != header]
    width = max(map(_width, body))
    if header is None:
        usual = collections.Counter(map(len, body)).most_common(1)[0][0]
        return Layout(
            [""] * (width if source.is_workbook else usual), False, rows[start][0], titles
        )
    cells = rows[header][1]
    if cells[0] == "#" and source.delimiter == " " and len(cells) > width:
        cells = cells[1:]
    headings = ["" if x.isdigit() else " ".join((x.lstrip("#") or x).split()) for x in cells]
    if source.is_workbook:
        headings += [""] * (width - len(headings))
    elif width > len(headings) and all(_width(cells) == width for cells in body[:1]):
        headings = _for_wider_rows(headings, body, rows[start][0], source, options)
    return Layout(headings, True, rows[start][0], titles)


def _for_wider_rows(
    headings: list[str], body: list[list[str]], line: int, source: Source, options: ReadOptions
) -> list[str]:
    """R writes no heading for its column of row names."""
    width = len(body[0])
    if any(len(cells) != width for cells in body):
        return headings
    first, last = (Column.of(0, "", [x[i] for x in body], np.zeros(0)) for i in (0, -1))
    quoted = source.text.startswith(b'"', source.offset_of(line))
    quoted &= (first.mostly(str.isdigit) and source.delimiter == " ") or not first.mostly(is_time)
    if width == len(headings) + 1 and first.all_differ:
        if options.row_names or _is_indexed(body[:_TOP_ROWS]) or quoted:
            return ["", *headings]
        told = {options.event, options.censored, options.count, *options.ignore}
        if str(width) not in told and (last.mostly(is_time) or looks_like_events(last)):
            raise FileError(
                "The rows have one more value than the header. Give --row-names if the first is "
                f"the row's name, or else --event {width}, --count {width} or --ignore {width} "
                "for the last."
            )
    return headings + [""] * (width - len(headings))


def table_of(rows: list[Row], layout: Layout, is_workbook: bool, options: ReadOptions) -> Table:
    rows = [x for x in rows if x[0] >= layout.first_line and x[0] not in options.skip_line]
    comments = [line for line, cells in rows if _is_comment(cells)]
    rows = [row for row in rows if not _is_comment(row[1])] if comments else rows
    width = len(layout.headings)
    for line, cells in rows:
        if len(cells) > width and _width(cells) > width:
            advice = "Quote numbers and text that hold the delimiter, check --delimiter, or give"
            raise FileError(
                f"Line {line} has {_width(cells)} values where the table has {width} columns. "
                f"{'Give' if is_workbook else advice} every column a heading."
            )
    lines = np.array([line for line, _ in rows], np.int32)
    columns = [
        Column.of(i + 1, heading, [x[i] if i < len(x) else "" for _, x in rows], lines)
        for i, heading in enumerate(layout.headings)
    ]
    return Table(columns, comments)
