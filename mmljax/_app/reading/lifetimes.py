"""A file's lifetime data, with an account of how it was read."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._observations.data import Data
from . import blocks
from .columns import Column, some_lines
from .dates import is_date
from .leftovers import (
    check_leftovers,
    knows_fates,
    refuse_modes_as_levels,
    refuse_summaries,
    summary_error,
)
from .levels import merged_levels
from .measures import symbols_in
from .merging import Pile
from .numbers import flag_number
from .options import FileError, ReadOptions
from .roles import Roles, assign_roles
from .rows import RowReader, Rows
from .sources import Source, open_source
from .spares import Spare, spares_of
from .stresses import Stress, temperature_scale
from .table import Layout, Table, find_layout, table_of
from .times import unit_in
from .warranty import read_chart


@dataclasses.dataclass(frozen=True)
class Lifetimes:
    """At most one of ``event`` and ``upper`` is given, as for ``fit``."""

    time: np.ndarray
    event: np.ndarray | None
    upper: np.ndarray | None
    entry: np.ndarray | None
    count: np.ndarray
    covariates: dict[str, np.ndarray]
    group: np.ndarray | None  # each row's place in group_names
    group_names: list[str]
    lines: np.ndarray
    rows: int  # in the file
    columns: dict[str, str]  # by role
    notes: list[str]
    digest: str | None
    decimal: str | None  # as given by --decimal
    plain_numbers: bool  # nothing in the file suggests a decimal comma
    unit: str = ""  # of the times, if the file names one
    mode: np.ndarray | None = None  # each failure's label, and None for a survivor
    stresses: dict[str, Stress] = dataclasses.field(default_factory=dict)  # by covariate
    symbols: dict[str, str] = dataclasses.field(default_factory=dict)  # of covariates' units
    warnings: list[str] = dataclasses.field(default_factory=list)
    # The columns that were left out, with the sampled rows that their values belong to.
    spares: list[Spare] = dataclasses.field(default_factory=list)
    sampled: "Lifetimes | None" = None

    def number(self, text: str, flag: str) -> float:
        """The value of a flag that gives a time or a covariate, in the file's notation."""
        plain = self.plain_numbers and "," not in text
        return flag_number(text, flag, self.decimal or ("." if plain else None))

    @property
    def observed(self) -> dict[str, Any]:
        """As arguments of ``fit``."""
        return {name: getattr(self, name) for name in ("time", "event", "count", "upper", "entry")}

    def coded(self, covariates: dict[str, Any] | None = None) -> dict[str, Any]:
        """The rows' covariates, or others, as a regression takes them."""
        coded = {}
        for name, x in (self.covariates if covariates is None else covariates).items():
            stress = self.stresses.get(name)
            coded[stress.term(name) if stress else name] = stress.coded(x)[()] if stress else x
        return coded

    @property
    def failed(self) -> np.ndarray:
        return Data(scheme=None, **self.observed).failed

    @property
    def time_label(self) -> str:
        paired = self.columns.keys() & {"origin", "upper"}
        label = "time" if paired else self.columns.get("time", "time")
        return f"{label} ({self.unit})" if self.unit not in ("", unit_in(label)) else label

    @property
    def last_age(self) -> float:
        ends = (
            self.time
            if self.upper is None
            else np.where(self.upper < np.inf, self.upper, self.time)
        )
        return float(ends[self.count > 0].max(initial=0))

    def where(self, rows: np.ndarray) -> "Lifetimes":
        arrays = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        covariates = {name: x[rows] for name, x in self.covariates.items()}
        return dataclasses.replace(self, **arrays, covariates=covariates, rows=len(arrays["time"]))

    def failing_where(self, failed: np.ndarray) -> "Lifetimes":
        """The same rows, with the other failures as survivors."""
        return dataclasses.replace(self, event=failed, mode=None)

    def summary(self) -> dict[str, Any]:
        failures, units = int(self.failed.sum()), int(self.count.sum())
        counts = {"rows": self.rows, "failures": failures, "survivors": units - failures}
        return {"columns": self.columns, **counts, "notes": self.notes, "warnings": self.warnings}


def read_lifetimes(path: str, options: ReadOptions, with_digest: bool = False) -> Lifetimes:
    source = open_source(path, options, with_digest)
    sampled = source.sample()
    if source.is_small and not options.names_a_role:
        chart = read_chart(sampled, options, source.notes)
        if chart is not None:
            return _of_chart(chart, source, options)
    layout = find_layout(sampled, source, options)
    sample = table_of(sampled, layout, source.is_workbook, options)
    refuse_summaries(sample.columns, options)
    roles = assign_roles(sample.columns, layout.has_header, options)
    unused = check_leftovers(roles)
    reader = RowReader(roles, options, "" if source.is_workbook else source.delimiter)
    if roles.has("at_risk") and not source.is_small:
        raise FileError(
            "A life table may be 256 KiB at most. Merge its periods, or give each unit."
        )
    pile, comments, size, total, last = Pile(), list[int](), 0, 0.0, None
    for table, skipped in _tables(source, layout, sample, reader):
        rows = reader.read(table.columns, skipped)
        pile.add(rows)
        comments += table.comment_lines
        size += max(len(x.lines) for x in table.columns) - skipped
        total, last = total + rows.time.sum(), rows if len(rows.time) else last
    if last is None:
        raise FileError("The table holds no units.")
    doubted = (
        size > 3
        and not roles.has("event", "upper", "at_risk")
        and last.lines[-1] not in options.keep_line
    )
    if doubted and 0 < total < np.inf and np.isclose(2 * last.time[-1], total, 1e-9, 0):
        raise summary_error(last.lines[-1], "it is the sum of the times above")
    if source.guessed_encoding and not all(x.isascii() for y in reader.levels.values() for x in y):
        raise FileError(
            "The group names or levels are in a legacy code page. Name it with --encoding, for "
            "example --encoding cp1252 for Western European Windows."
        )
    digest, notes = source.digest, source.notes + _skipped(layout, comments, options)
    del source
    rows = pile.whole()
    notes += [*unused, *dict.fromkeys(reader.notes), *_remarks(rows, roles, pile.rounded)]
    data = _lifetimes(rows, reader, size, notes, digest)
    if not (roles.free or roles.ignored or roles.covariates or roles.has("group")):
        return data
    again = RowReader(roles, options, reader.delimiter)
    few = again.read(sample.columns)
    refuse_modes_as_levels(roles, few)
    spares = list(spares_of(roles, few, data.warnings))
    return dataclasses.replace(data, spares=spares, sampled=_lifetimes(few, again, 0, [], None))


def _of_chart(rows: Rows, source: Source, options: ReadOptions) -> Lifetimes:
    return Lifetimes(
        time=rows.time,
        event=None,
        upper=rows.upper,
        entry=None,
        count=rows.count,
        covariates={},
        group=None,
        group_names=[],
        lines=rows.lines,
        rows=len(np.unique(rows.lines)),
        columns={"time": "periods in service"},
        notes=source.notes,
        digest=source.digest,
        decimal=options.decimal,
        plain_numbers=True,
        unit="periods",
    )


def _tables(
    source: Source, layout: Layout, sample: Table, reader: RowReader
) -> Iterator[tuple[Table, int]]:
    """Each with the number of rows at its top that are only the sample's."""
    if source.is_small:
        yield sample, 0
        return
    roles, options = reader.roles, reader.options
    # With nothing to say who survived, an unused column must stay as it was in the sample.
    watched = (
        []
        if knows_fates(roles)
        else [
            x
            for x in sample.columns
            if x.number not in {y.number for y in roles.ignored} and not x.mostly(str.isdigit)
        ]
    )
    numbers = reader.number_columns()
    marks = blocks.plain_marks(
        numbers, [reader.parsed(x).values if not x.mostly(is_date) else x.plain for x in numbers]
    )
    wanted = {x.number for x in (*roles.taken.values(), *roles.covariates, *watched)}
    empty = [column for column in watched if not any(column.texts)]
    for table in blocks.tables(source, layout, sample.columns, wanted, marks, options):
        refuse_summaries(table.columns, options)
        check_leftovers(
            Roles(
                [
                    table.columns[x.number - 1]
                    for x in empty
                    if x.number not in {y.number for y in roles.taken.values()}
                ],
                layout.has_header,
            )
        )
        yield table, len(sample.columns[0].lines)


def _skipped(layout: Layout, comments: list[int], options: ReadOptions) -> list[str]:
    kinds = {
        "a title or units": layout.title_lines,
        "a comment": comments,
        "asked": list(options.skip_line),
    }
    return [f"Skipped as {kind}: {some_lines(lines)}." for kind, lines in kinds.items() if lines]


def _remarks(rows: Rows, roles: Roles, rounded: bool) -> Iterator[str]:
    if not roles.has_header and roles.has("event"):
        yield f"There is no header, so check that column {roles.taken['event']} is the event."
    within = (rows.upper > rows.time) & (rows.upper < np.inf)
    if within.any():
        yield f"Failures known only to lie in an interval: {rows.count[within].sum():,.0f}."
    if roles.has("entry"):
        yield f"Column {roles.taken['entry']} is taken as the age at which watching began."
    if roles.has("time") and roles.has("suspensions") and not roles.has("at_risk"):
        yield "Failures and suspensions are counts, and suspensions leave at their row's last time."
    if not roles.has("event", "kind", "suspensions", "mode") and not roles.failures_out_of_units:
        if not np.any(rows.upper == np.inf):
            yield "There is no event column, so every unit is taken to have failed."
        elif roles.has("upper"):
            yield "Rows with no upper bound are taken as survivors."
        else:
            yield "Times with a trailing + or a leading > are taken as survivors."
    if rounded:
        yield "To fit in memory, times within 0.0001 standard deviations of each other were merged."


def _lifetimes(
    rows: Rows, reader: RowReader, size: int, notes: list[str], digest: str | None
) -> Lifetimes:
    roles, survived = reader.roles, rows.upper == np.inf
    windowed = np.any(~survived & (rows.upper != rows.time))
    flagged = roles.has("event", "kind", "suspensions") or survived.any()

    def levels_of(key: str | int, column: Column) -> tuple[list[str], np.ndarray]:
        return merged_levels(list(reader.levels[key]), rows.extras[key], str(column), notes)

    def labels_of(key: str | int, column: Column) -> np.ndarray:
        names, codes = levels_of(key, column)
        return np.array(names, object)[codes]

    def covariate(column: Column) -> np.ndarray:
        key = column.number
        return labels_of(key, column) if key in reader.levels else rows.extras[key]

    names, group = levels_of("group", roles.taken["group"]) if roles.has("group") else ([], None)
    mode = labels_of("mode", roles.taken["mode"]) if roles.has("mode") else None
    covariates = {column.label: covariate(column) for column in roles.covariates}
    if len(covariates) < len(roles.covariates):
        raise FileError("Two covariates have the same heading. Give each its own.")
    columns = {role: column.label for role, column in roles.taken.items()}
    columns = {role: columns[role] for role in ("time", "event", *columns) if role in columns}
    columns |= {"covariates": ", ".join(covariates)} if covariates else {}
    numbers = (text for column in reader.number_columns() for text in column.texts)
    return Lifetimes(
        rows.time,
        ~survived if flagged and not windowed else None,
        rows.upper if windowed else None,
        rows.extras.get("entry"),
        rows.count,
        covariates,
        group,
        names,
        rows.lines,
        size,
        columns,
        notes,
        digest,
        reader.options.decimal,
        reader.delimiter != ";" and not any("," in x or x.count(".") > 1 for x in numbers),
        reader.unit or unit_in(columns.get("time", "")),
        None if mode is None else np.where(survived, None, mode),  # type: ignore[call-overload]
        {x.label: _stress(x, rows, reader) for x in roles.covariates if x.number in roles.stresses},
        {x.label: symbol for x in roles.covariates for symbol in symbols_in(x)},
    )


def _stress(column: Column, rows: Rows, reader: RowReader) -> Stress:
    heated = reader.roles.stresses[column.number] == "arrhenius"
    stress = Stress(temperature_scale(column, reader.options.temperature_unit) if heated else None)
    if (faulty := np.isnan(stress.coded(rows.extras[column.number]))).any():
        raise FileError(f"Line {rows.lines[faulty].min()}, column {column}: {stress.need}.")
    return stress
