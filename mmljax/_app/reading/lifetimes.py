"""A file's lifetime data, with an account of how it was read."""

import dataclasses
from typing import Any

import numpy as np

from .events import looks_like_events, parse_events
from .numbers import parse_numbers, without_mark
from .options import FileError, ReadOptions
from .roles import Roles, assign_roles
from .sources import read_grid
from .table import Column, Table, find_table


@dataclasses.dataclass(frozen=True)
class Lifetimes:
    time: np.ndarray
    event: np.ndarray | None
    count: np.ndarray
    group: np.ndarray | None  # each row's place in group_names
    group_names: list[str]
    lines: list[int]
    columns: dict[str, str]  # by role
    notes: list[str]

    @property
    def failed(self) -> np.ndarray:
        return self.count if self.event is None else np.where(self.event, self.count, 0)

    def summary(self) -> dict[str, Any]:
        failures, units = int(self.failed.sum()), int(self.count.sum())
        counts = {"rows": len(self.time), "failures": failures, "survivors": units - failures}
        return {"columns": self.columns, **counts, "notes": self.notes}


def read_lifetimes(source: str, options: ReadOptions) -> Lifetimes:
    grid = read_grid(source, options)
    table = find_table(grid.rows)
    roles = assign_roles(table, options)
    notes = _notes(table, roles)

    def numbers(column: Column, cells: list[str]) -> np.ndarray:
        values, note = parse_numbers(
            cells, table.lines, str(column), options.decimal, grid.delimiter
        )
        notes.extend([note] if note else [])
        return values

    time = numbers(roles.time, [without_mark(cell) for cell in roles.time.cells])
    event = _events(table, roles, options)
    count = np.ones_like(time)
    if roles.count is not None:
        count = numbers(roles.count, roles.count.cells)
        _refuse(
            ~((count >= 0) & (count < 2**53) & (np.floor(count) == count)),
            table,
            f"column {roles.count}: a count must be a whole number, 0 or more.",
        )
    group, group_names = None, list[str]()
    if roles.group is not None:
        group, group_names = _groups(roles.group, table, grid.guessed_encoding)
    used = {"time": roles.time, "event": roles.event, "count": roles.count, "group": roles.group}
    columns = {role: x.heading or f"column {x.number}" for role, x in used.items() if x is not None}
    if roles.event is None:
        notes.append(
            "There is no event column, so every unit is taken to have failed."
            if event is None
            else "Times with a trailing + are taken as survivors."
        )
    return Lifetimes(time, event, count, group, group_names, table.lines, columns, notes)


def _refuse(faulty: np.ndarray, table: Table, reason: str) -> None:
    if faulty.any():
        raise FileError(f"Line {table.lines[faulty.argmax()]}, {reason}")


def _events(table: Table, roles: Roles, options: ReadOptions) -> np.ndarray | None:
    unmarked = np.array([not cell.endswith("+") for cell in roles.time.cells])
    if roles.event is None:
        return None if unmarked.all() else unmarked
    event = parse_events(
        roles.event.cells, table.lines, roles.event.heading, str(roles.event), options
    )
    _refuse(
        event & ~unmarked,
        table,
        f"column {roles.event} says failed, but the time's + says survived.",
    )
    return event


def _groups(column: Column, table: Table, guessed_encoding: bool) -> tuple[np.ndarray, list[str]]:
    places: dict[str, int] = {}
    group = np.array([places.setdefault(cell, len(places)) for cell in column.cells])
    _refuse(group == places.get("", -1), table, f"column {column}: the group is missing.")
    if guessed_encoding and not all(name.isascii() for name in places):
        raise FileError(
            "The group names are in a legacy code page. Name it with --encoding, for example "
            "--encoding cp1252 for Western European Windows."
        )
    return group, [str(name) for name in places]


def _notes(table: Table, roles: Roles) -> list[str]:
    notes = []
    if table.title_lines:
        notes.append(f"Skipped as a title or units: line {', '.join(map(str, table.title_lines))}.")
    if not table.has_header and roles.event is not None:
        notes.append(f"There is no header, so check that column {roles.event} is the event.")
    for column in roles.unused:
        doubt = ", though it looks like an event column" if looks_like_events(column.cells) else ""
        notes.append(f"Column {column} was not used{doubt}.")
    return notes
