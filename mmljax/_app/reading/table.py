"""Find the table in rows of cells: its title, its header, its comments and its columns."""

import collections
import re
import statistics
from typing import NamedTuple

import numpy as np

from ..._observations.headings import is_known_name, is_time_name
from .columns import UNCALCULATED, Column
from .dates import is_date
from .events import looks_like_events
from .options import FileError, ReadOptions
from .sources import Row, Source
from .times import is_time

_TOP_ROWS = 60
# Mistyped and missing values count as data, so that they are reported and not skipped. So do
# formulas, but not a heading such as =g.
_VALUE = re.compile(
    r"[-+<>~=]?\s*[.,]?\d\S*( \S{1,6})?|[-+]?(n/?a|nan|inf|infinity|null|\?)|#\S+[!?]|#N/A"
    r'|=\W*\d.*|=.*(?-i:[A-Z]\$?\d|\w\(|").*',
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
    units = all(_UNIT.fullmatch(cell) or is_time_name(cell) for cell in cells)
    return units and _filled(cells) > (cells[0][:1] not in "[(") and not _value_places(cells)


def _find_header(top: list[list[str]]) -> tuple[int | None, int | None]:
    """The header's place and that of the first row of data, if there are such."""
    if len(top) > 1 and top[0] == ["", *map(str, range(len(top[0]) - 1))]:
        return 0, 1
    values = [set() if _is_comment(cells) else _value_places(cells) for cells in top]
    first = next((i for i, places in enumerate(values) if places), None)
    if first is None:
        return None, None
    usual = statistics.mode(min(x) for x in values if x)
    least = min(statistics.mode(_filled(c) for c, x in zip(top, values, strict=True) if x), 2)
    # Notes such as "Units tested, 70" hold numbers too, but not where the data do.
    starts = (i for i, x in enumerate(values) if usual in x and _filled(top[i]) >= least)
    start = next(starts, first)

    def may_head(cells: list[str]) -> bool:
        if cells[0] == "#" and len(cells) > len(top[start]):
            cells = [f"# {cells[1]}", *cells[2:]]
        if _is_comment(cells) and cells[0] != "#":
            fits = len(cells) == len(top[start])
            return fits and not _value_places(cells)
        # The column of an index has no heading.
        indexed = len(top[start]) == 2 and _filled(cells) == 1 and _is_name(cells[-1])
        indexed = indexed and (len(cells) == 1 or not cells[0])
        return _filled(cells) >= least or indexed or (len(cells) == 2 and not cells[0])

    headers = [i for i in range(start) if not values[i] and may_head(top[i])]
    below = [set(column) for column in zip(*(x + [""] * 99 for x in top[start:]), strict=False)]

    def merit(i: int) -> tuple:
        repeated = sum(bool(x) and x in others for x, others in zip(top[i], below, strict=False))
        names = [x for x in top[i] if _is_name(x)]
        return not repeated, any(map(is_time_name, names)), bool(names), _filled(top[i]) >= least, i

    header = max(headers, key=merit, default=None)
    too_short = header is not None and _filled(top[header]) < least and top[header][0]
    if header is None or (too_short and not _is_indexed(top[start:])):
        return None, first
    if header - 1 in headers and _holds_units(top[header]):
        header -= 1
    return header, header + 1 + _holds_units(top[header + 1])


def _heading(cell: str) -> str:
    cell = cell.removesuffix(UNCALCULATED)
    return "" if cell.isdigit() else " ".join((cell.lstrip("#") or cell).split())


def _header_with(names: set[str], rows: list[Row]) -> int | None:
    """The place of the one row with these headings, as under an instrument's settings."""
    found: dict[tuple, int] = {}
    for i, (_, cells) in enumerate(rows[:-1]):
        if names <= {_heading(x).casefold() for x in cells} and not any(map(is_time, cells)):
            found.setdefault(tuple(cells), i)
    if len(found) > 1:
        lines = [rows[i][0] for i in reversed(found.values())]
        ways = {f"--skip {x - 1}": f"the header is on line {x}" for x in lines[:4]}
        raise FileError("The named columns are on several lines.", ways)
    return next(iter(found.values()), None)


def _is_name(cell: str) -> bool:
    return is_known_name(cell) and len(cell.lstrip("# ").split()) <= 4


def _is_indexed(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and all(cells[0] == str(i) for i, cells in enumerate(rows, 1))


def find_layout(rows: list[Row], source: Source, options: ReadOptions) -> Layout:
    if not rows:
        raise FileError("The file is empty.")
    # Comments may run long, so they do not count towards the top.
    last = [i for i, (_, cells) in enumerate(rows) if not _is_comment(cells)][:_TOP_ROWS]
    header, start = _find_header([cells for _, cells in rows[: max(last, default=0) + 1]])
    names = {_heading(x).casefold() for x in options.named_columns} - {""}
    found = set() if header is None else {_heading(x).casefold() for x in rows[header][1]}
    if names - found and (lower := _header_with(names, rows)) is not None:
        header, start = lower, lower + 1 + _holds_units(rows[lower + 1][1])
    body = [cells for _, cells in rows[start:] if not _is_comment(cells)]
    if start is None or not body:
        raise FileError(
            "No rows of numbers were found at the top of the file. If they start later, "
            "give --skip LINES."
        )
    titles = [line for i, (line, _) in enumerate(rows[:start]) if i != header]
    width = max(map(_width, body))
    if header is None:
        usual = width if source.is_workbook else statistics.mode(map(len, body))
        return Layout([""] * usual, False, rows[start][0], titles)
    cells = rows[header][1]
    if cells[0] == "#" and source.delimiter == " " and len(cells) > width:
        cells = cells[1:]
    headings = [_heading(x) for x in cells]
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
            ways = {"--row-names": "the first value of each row is its name"}
            ways |= {f"--{x} {width}": f"the last is its {x}" for x in ("event", "count")}
            ways[f"--ignore {width}"] = "the last is not needed"
            raise FileError("The rows have one more value than the header.", ways)
    return headings + [""] * (width - len(headings))


def table_of(rows: list[Row], layout: Layout, is_workbook: bool) -> Table:
    rows = [row for row in rows if row[0] >= layout.first_line]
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
    lines, columns = np.array([line for line, _ in rows], np.int32), []
    uses = collections.Counter(x.casefold() for x in layout.headings)
    for i, heading in enumerate(layout.headings):
        column = Column.of(i + 1, heading, [x[i] if i < len(x) else "" for _, x in rows], lines)
        columns.append(column._replace(has_namesake=uses[heading.casefold()] > 1))
    return Table(columns, comments)
