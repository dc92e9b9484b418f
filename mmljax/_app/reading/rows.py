"""From a table's cells to what is known of each unit."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._observations.headings import is_last_inspection_name, words_of
from .columns import Column, is_missing
from .dates import is_date, parse_dates
from .events import Fate, names_survivors, parse_events, parse_flags, parse_modes
from .life_tables import leavers, periods
from .measures import bare_numbers, holds_measures, symbols_in
from .numbers import EXACT_POINT, parse_numbers
from .options import FileError, ReadOptions
from .roles import Roles
from .times import (
    AFTER,
    AT,
    BEFORE,
    Times,
    in_one_unit,
    is_survivor_time,
    narrowed,
    parse_times,
    unit_of,
)

_TIME_ROLES = ("time", "lower", "upper", "entry", "origin")
NO_MODE = "(not given)"


class Rows(NamedTuple):
    """Each unit failed in ``(time, upper]``. ``extras``: entry ages, groups, modes, covariates."""

    time: np.ndarray
    upper: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    lines: np.ndarray
    extras: dict[str | int, np.ndarray]


@dataclasses.dataclass
class RowReader:
    """``levels`` numbers the groups, and each categorical covariate's texts, across blocks."""

    roles: Roles
    options: ReadOptions
    delimiter: str
    notes: list[str] = dataclasses.field(default_factory=list)
    levels: dict[str | int, dict[str, int]] = dataclasses.field(default_factory=dict)
    unit: str = ""  # of the times, if their cells show it

    def is_categorical(self, covariate: Column) -> bool:
        return covariate.number not in self.roles.stresses and not holds_measures(covariate)

    def number_columns(self) -> list[Column]:
        roles = (*_TIME_ROLES, "count", "failures", "suspensions", "at_risk")
        numeric = [x for x in self.roles.covariates if not self.is_categorical(x)]
        return [column for role, column in self.roles.taken.items() if role in roles] + numeric

    def read(self, columns: list[Column], skipped: int = 0) -> Rows:
        """The first ``skipped`` rows only help to settle how the others are written."""
        own = {role: columns[column.number - 1] for role, column in self.roles.taken.items()}
        lines = next(iter(own.values())).lines
        if "time" in own:
            parts, entry = self._by_row(own, columns)
        else:
            parts, entry = self._two_lists(own), None
        time, upper, count, present = (np.concatenate(x) for x in zip(*parts, strict=True))
        origin = np.tile(np.arange(len(lines)), len(parts))
        present &= origin >= skipped
        kept = slice(skipped, None) if len(parts) == 1 else np.flatnonzero(present)
        origin, extras = origin[kept], dict[str | int, np.ndarray]()
        if entry is not None:
            extras["entry"] = entry[origin]
        if "group" in own:
            extras["group"] = self._labels("group", own["group"], origin)
        if "mode" in own:
            extras["mode"] = self._modes(own["mode"], origin, upper[kept] < np.inf)
        for sample in self.roles.covariates:
            column, key = columns[sample.number - 1], sample.number
            categorical = self.is_categorical(sample)
            extras[key] = (
                self._labels(key, column, origin) if categorical else self._measures(column)[origin]
            )
        return Rows(time[kept], upper[kept], count[kept], lines[origin], extras)

    def _by_row(
        self, own: dict[str, Column], columns: list[Column]
    ) -> tuple[list[tuple], np.ndarray | None]:
        times = self._times(own)
        entry = (
            times["entry"].required(advice="For a unit watched from new, give 0.")
            if "entry" in times
            else None
        )
        everyone = np.ones(len(own["time"].lines), bool)
        if "failures" not in own and "suspensions" not in own:
            count = self._counts(own["count"]) if "count" in own else everyone.astype(float)
            return [(*_windows(times, self._fates(own), entry), count, everyone)], entry
        if "at_risk" in own or "count" in own:
            return self._out_of_units(own, columns, times, entry), entry
        parts = []
        for role, fate in (("failures", Fate.FAILED), ("suspensions", Fate.SURVIVED)):
            count = self._counts(own[role], blank=0) if role in own else 0.0 * everyone
            fates = (
                np.full(len(count), fate) if "suspensions" in own or fate == Fate.SURVIVED else None
            )
            parts.append((*_windows(times, fates, entry, count > 0), count, count > 0))
        return parts, entry

    def _out_of_units(
        self,
        own: dict[str, Column],
        columns: list[Column],
        times: dict[str, Times],
        entry: np.ndarray | None,
    ) -> list[tuple]:
        """The failures and the survivors, where a column counts the units in all."""
        failures, units = self._counts(own["failures"], blank=0), own.get("at_risk") or own["count"]
        left = self._counts(units) - failures
        own["failures"].refuse(left < 0, f"there are more failures than column {units} has units.")
        start, end = _windows(times, np.full(len(left), Fate.FAILED), entry)
        ranged = bool(times.keys() & {"lower", "upper"})
        if "at_risk" in own:
            self.notes.append(f"Column {units} is taken as the units at risk in a life table.")
            kinds = [*self.roles.covariates, *filter(None, [own.get("group")])]
            codes = [columns[column.number - 1].codes for column in kinds]
            left = leavers(units, end, left + failures, failures, codes)
            start, end = (start, end) if ranged else periods(end, self.notes)
        else:
            self.notes.append(
                f"Of each row's {units}, those in {own['failures']} are taken to have failed "
                f"{'in its interval' if ranged else 'by its time'}, and the rest to have survived."
            )
            start = start if ranged else 0 * end if entry is None else entry
        return [(start, end, failures, failures > 0), (end, end + np.inf, left, left > 0)]

    def _two_lists(self, own: dict[str, Column]) -> list[tuple]:
        if extra := own.keys() & {*_TIME_ROLES}:
            raise FileError(
                f"Column {own[extra.pop()]} needs a column of times: name it with --time."
            )
        roles = [role for role in ("failures", "suspensions") if role in own]
        found = in_one_unit([self.parsed(own[x]) for x in roles], own.get("unit"), self.notes)
        self.notes.append("The columns of failures and suspensions are taken as lists of times.")
        parts = []
        for role, times in zip(roles, found, strict=True):
            given = ~np.isnan(times.values)
            fates = np.full(len(given), Fate.FAILED if role == "failures" else Fate.SURVIVED)
            parts.append((*_windows({"time": times}, fates, None, given), 1.0 * given, given))
        return parts

    def parsed(self, column: Column) -> Times:
        return parse_times(column, self.options.decimal, self.delimiter, self.notes)

    def _times(self, own: dict[str, Column]) -> dict[str, Times]:
        columns = {role: own[role] for role in _TIME_ROLES if role in own}
        if self.roles.taken["time"].mostly(is_date):
            days = parse_dates(list(columns.values()), self.options.dates)
            found = [
                Times(c, x, np.zeros(len(x), np.int8), [])
                for c, x in zip(columns.values(), days, strict=True)
            ]
        else:
            _refuse_unlike_headings(list(columns.values()))
            found = in_one_unit([*map(self.parsed, columns.values())], own.get("unit"), self.notes)
        times = dict(zip(columns, found, strict=True))
        self.unit = "days" if self.roles.taken["time"].mostly(is_date) else found[0].unit
        if "origin" not in times:
            return times
        origin = times.pop("origin")
        what = "days" if own["time"].mostly(is_date) else "differences"
        self.notes.append(f"Times are the {what} from {origin.column} to {own['time']}.")
        if "upper" not in times:
            times["time"].required(advice="For a unit still working, give when it was last seen.")
        return {role: x._replace(values=x.values - origin.required()) for role, x in times.items()}

    def _fates(self, own: dict[str, Column]) -> np.ndarray | None:
        fates = None
        if "event" in own:
            fates = parse_events(
                own["event"], self.options, self.options.censored is not None, self.notes
            )
        elif "mode" in own and not own.keys() & {"kind", "upper"}:
            marked = any(map(is_survivor_time, self.roles.taken["time"].texts))
            fates = None if marked else parse_modes(own["mode"], self.options, self.notes)
        if "kind" in own:
            kinds = parse_events(
                own["kind"], self.options if fates is None else ReadOptions(), False, self.notes
            )
            if fates is not None:
                own["kind"].refuse(
                    (fates > 0) != (kinds > 0), f"this contradicts column {own['event']}."
                )
            fates = kinds
        if "left" in own:
            self.notes.append(
                f"A 1 in column {own['left']} is taken as a failure before that time."
            )
            fates = np.where(
                parse_flags(own["left"]), Fate.FAILED_BEFORE, 1 if fates is None else fates
            )
        return fates

    def _measures(self, column: Column) -> np.ndarray:
        values = self._numbers(column, bare=bare_numbers(column))
        self.notes += [f"Column {column} is read as numbers, in {x}." for x in symbols_in(column)]
        return values

    def _numbers(
        self, column: Column, blank: float = np.nan, bare: list[str] | None = None
    ) -> np.ndarray:
        bare = bare or ["" if is_missing(text) else narrowed(text) for text in column.texts]
        values = parse_numbers(column, bare, self.options.decimal, self.delimiter, self.notes)
        values = np.concatenate(
            [column.each(np.where(np.isnan(values), blank, values)), column.plain]
        )
        column.refuse(np.isnan(values), "the value is missing. Fill it in.")
        return values

    def _counts(self, column: Column, blank: float = np.nan) -> np.ndarray:
        count = self._numbers(column, blank)
        whole = (count >= 0) & (count < 2**53) & (np.floor(count) == count)
        column.refuse(~whole, "a count must be a whole number, 0 or more.")
        return count

    def _modes(self, column: Column, rows: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """A survivor's is that of a failure whose mode is not given."""
        said = column.each([names_survivors(text) for text in column.texts])[rows] & failed
        if said.any():
            text = column.texts[column.codes[rows][said.argmax()]]
            raise FileError(
                f"Line {column.lines[rows][said].min()}, column {column}: the unit failed, but its "
                f"mode is {text!r}. Correct one of them."
            )
        texts = [NO_MODE if is_missing(text) else text for text in column.texts]
        codes = np.full(len(column.codes), len(texts))
        codes[rows[failed]] = column.codes[rows[failed]]
        return self._labels("mode", column._replace(texts=[*texts, NO_MODE], codes=codes), rows)

    def _labels(self, key: str | int, column: Column, rows: np.ndarray) -> np.ndarray:
        column.refuse_uncalculated()
        codes, places = column.codes[rows], self.levels.setdefault(key, {})
        seen, first = np.unique(codes, return_index=True)
        numbers = np.zeros(len(column.texts), np.int32)
        for place in seen[np.argsort(first)].tolist():
            text = column.texts[place]
            if not text or (key != "group" and is_missing(text)):
                what = "group" if key == "group" else "value"
                raise column.error(text, f"the {what} is missing. Fill it in.")
            numbers[place] = places.setdefault(text.replace(EXACT_POINT, "."), len(places))
        return numbers[codes]


def _refuse_unlike_headings(columns: list[Column]) -> None:
    units = {
        unit_of(word): x for x in columns for word in words_of(x.heading)[-1:] if unit_of(word)
    }
    if len(units) > 1:
        first, second, *_ = units.values()
        raise FileError(f"Columns {first} and {second} are in different units. Give both in one.")


def _windows(
    times: dict[str, Times],
    fates: np.ndarray | None,
    entry: np.ndarray | None,
    used: np.ndarray | bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The ages between which each unit failed."""
    born = 0.0 if entry is None else entry
    if "lower" in times or "upper" in times:
        pair = (
            (times["lower"], times["time"]) if "lower" in times else (times["time"], times["upper"])
        )
        return _between(*pair, fates, born, used)
    own = times["time"]
    time, column = own.required(used), own.column
    before, survived = own.sides == BEFORE, own.sides == AFTER
    if fates is not None:
        column.refuse(
            survived & (fates > 0) & used, "the event says failed, but the time says survived."
        )
        column.refuse(
            before & (fates == 0) & used, "the event says survived, but the time says failed."
        )
        column.refuse(
            fates == Fate.FAILED_BETWEEN,
            "this unit failed in an interval, and one bound is missing. Give the bounds in two "
            "columns, and name them with --time and --upper.",
        )
        before, survived = before | (fates == Fate.FAILED_BEFORE), fates == 0
    return np.where(before, born, time), np.where(survived, np.inf, time)


def _between(
    lower: Times,
    upper: Times,
    fates: np.ndarray | None,
    born: np.ndarray | float,
    used: np.ndarray | bool,
) -> tuple[np.ndarray, np.ndarray]:
    for bound in (lower, upper):
        bound.column.refuse(bound.sides != AT, "beside another bound, give a plain number.")
    low, high = lower.values, upper.values
    unbounded = ~(high < np.inf)
    survived = unbounded if fates is None else fates == Fate.SURVIVED
    if fates is not None:
        # A row with one number gives its time in either column.
        before = fates == Fate.FAILED_BEFORE
        low, high = np.where(before, born, low), np.where(before, np.fmax(low, high), high)
        advice = "the unit failed, but its upper bound is missing. For an exact time, repeat it."
        upper.column.refuse(~survived & ~(high < np.inf) & used, advice)
    lower.required(unbounded & survived & used)
    if is_last_inspection_name(lower.column.heading):
        lower.required(
            ~survived & used, "Give 0 if it passed none, or the failure's time if exact."
        )
    upper.column.refuse((high < low) & used, "the upper bound is below the lower.")
    low = np.where(np.isnan(low) | (low == 0), born, low)
    return np.where(survived & ~unbounded, high, low), np.where(survived, np.inf, high)
