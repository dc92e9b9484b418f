"""Decide which column is which, or say which flag would."""

import dataclasses

from ..._observations import headings
from .events import looks_like_events
from .numbers import is_number
from .options import FileError, ReadOptions
from .table import Column, Table


@dataclasses.dataclass(frozen=True)
class Roles:
    time: Column
    event: Column | None
    count: Column | None
    group: Column | None
    unused: list[Column]


def _listing(columns: list[Column]) -> str:
    return ", ".join(map(str, columns[:12])) + (", ..." if len(columns) > 12 else "")


def _named(table: Table, wanted: str, flag: str) -> Column:
    key = " ".join(wanted.split()).casefold()
    found = [column for column in table.columns if column.heading.casefold() == key]
    found = found or [column for column in table.columns if str(column.number) == key]
    if len(found) > 1:
        raise FileError(
            f"Two columns are called {wanted!r}. Give {flag} the column's number instead."
        )
    if not found:
        raise FileError(
            f"{flag}: there is no column {wanted!r}. The columns are: {_listing(table.columns)}."
        )
    return found[0]


def _numeric(column: Column) -> bool:
    sample = column.cells[:200]
    return 2 * sum(map(is_number, sample)) >= len(sample)


def _numbers_the_rows(column: Column) -> bool:
    first = 0 if column.cells[0] == "0" else 1
    return len(column.cells) > 2 and all(
        cell == str(i) for i, cell in enumerate(column.cells, first)
    )


def _only(candidates: list[Column], role: str, flag: str) -> Column | None:
    if len(candidates) > 1:
        raise FileError(
            f"The {role} may be any of columns {_listing(candidates)}. Choose with {flag}."
        )
    return candidates[0] if candidates else None


def assign_roles(table: Table, options: ReadOptions) -> Roles:
    if options.event is not None and options.censored is not None:
        raise FileError("Give --event or --censored, not both.")
    flags = {"--time": options.time, "--event": options.event, "--censored": options.censored}
    flags |= {"--count": options.count, "--group": options.group}
    given = {
        flag: _named(table, wanted, flag) for flag, wanted in flags.items() if wanted is not None
    }
    ignored = [_named(table, wanted, "--ignore") for wanted in options.ignore]
    taken = [column.number for column in (*given.values(), *ignored)]
    if len(set(taken)) < len(taken):
        raise FileError("One column is given two roles.")

    def free() -> list[Column]:
        return [column for column in table.columns if column.number not in taken]

    def take(column: Column | None) -> Column | None:
        taken.extend([column.number] if column else [])
        return column

    counts = [column for column in free() if headings.is_count_name(column.heading)]
    count = given.get("--count") or take(_only(counts, "count", "--count"))
    time = given.get("--time") or _find_time(free(), table)
    take(time)
    event = given.get("--event") or given.get("--censored") or take(_find_event(free(), table))
    marked = any(cell.endswith("+") for cell in time.cells)
    for column in free():
        _check_unused(column, table, event is not None or marked, count is not None)
    if event is None and (options.failure or options.survivor):
        raise FileError("--failure and --survivor need an event column: name it with --event.")
    return Roles(time, event, count, given.get("--group"), free() + ignored)


def _find_time(columns: list[Column], table: Table) -> Column:
    named = [column for column in columns if headings.is_time_name(column.heading)]
    numeric = [
        column
        for column in columns
        if _numeric(column)
        and not headings.is_event_name(column.heading)
        and not looks_like_events(column.cells)
    ]
    # A row number is no time, unless nothing else could be.
    numeric = [x for x in numeric if not (table.has_header and _numbers_the_rows(x))] or numeric
    candidates = (
        [x for x in named if _numeric(x)]
        or named
        or numeric
        or (columns if len(columns) == 1 else [])
    )
    time = _only(candidates, "time", "--time")
    if time is None:
        raise FileError(
            f"No column of times was found among {_listing(table.columns)}. Name it with --time."
        )
    return time


def _find_event(columns: list[Column], table: Table) -> Column | None:
    if not table.has_header:
        return _only([x for x in columns if looks_like_events(x.cells)], "event", "--event")
    named = [
        column
        for column in columns
        if headings.is_event_name(column.heading)
        or (headings.is_censoring_name(column.heading) and looks_like_events(column.cells))
    ]
    return _only([x for x in named if looks_like_events(x.cells)] or named, "event", "--event")


def _check_unused(column: Column, table: Table, has_events: bool, has_counts: bool) -> None:
    if _numbers_the_rows(column) or not any(column.cells):
        return
    ignore = f"--ignore {column.flag_value}"
    # Unless it tells the rows apart as a serial number does, it may tell their fates.
    repeats = len(set(column.cells)) < len(column.cells)
    if not has_events and (
        repeats or looks_like_events(column.cells) or headings.is_censoring_name(column.heading)
    ):
        raise FileError(
            f"Column {column} may say which units failed. Give --event "
            f"{column.flag_value} if it does "
            f"(or --count or --group), or {ignore} if every unit failed."
        )
    if (
        not has_counts
        and _numeric(column)
        and (not column.heading or headings.may_be_count_name(column.heading))
    ):
        raise FileError(
            f"Column {column} may be a count of units. Give --count {column.flag_value} "
            f"or {ignore}."
        )
