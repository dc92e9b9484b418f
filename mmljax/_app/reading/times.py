"""Times as people write them: with marks, with units, or as h:mm:ss."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._observations.headings import words_of
from .columns import Column, is_missing
from .numbers import is_number, parse_numbers
from .options import FileError

# Each unit's spellings, what it measures, and its size.
_UNITS = {
    "milliseconds": ("ms", "time", 1e-3),
    "seconds": ("s sec secs second", "time", 1),
    "minutes": ("min mins minute", "time", 60),
    "hours": ("h H hr hrs hour std", "time", 3600),
    "days": ("d day", "time", 86_400),
    "weeks": ("w wk wks week", "time", 604_800),
    "years": ("y yr yrs year", "time", 31_557_600),
    "months": ("mo mos month", "time", 2_629_800),
    "km": ("kms kilometres kilometers", "distance", 1),
    "miles": ("mi mile", "distance", 1.609344),
    "cycles": ("cyc cycle", "cycles", 1),
    "revolutions": ("rev revs", "revolutions", 1),
}
_SPELLINGS = {x: name for name, (others, _, _) in _UNITS.items() for x in (name, *others.split())}
_MARKED = re.compile(r"(?:([<>\u2264\u2265])=?\s*)?(.*?)(?:\s*([A-Za-z]+)\.?)?\s*(\+?)", re.S)
_CLOCK = re.compile(r"(?:(\d+) ?d(?:ays?)?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_WIDE = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFF5F)}
_ENDLESS = {"inf", "+inf", "infinity", "\u221e"}
_BELOW = re.compile(r"<\D*")
BEFORE, AT, AFTER = -1, 0, 1


def narrowed(text: str) -> str:
    """Full-width digits and signs as ordinary ones."""
    return text if text.isascii() else text.translate(_WIDE)


def unit_of(word: str) -> str | None:
    # A capital letter is more likely a code, such as S for suspended.
    return _SPELLINGS.get(word if len(word) == 1 else word.casefold())


def unit_in(heading: str) -> str:
    """The unit that a heading names, as ``drive days`` and ``t (h)`` do, or else nothing."""
    words = words_of(heading)
    named = [unit_of(x) for i, x in enumerate(words) if len(x) > 3 or i or len(words) == 1]
    found = set(filter(None, named))
    return found.pop() if len(found) == 1 else ""


class _Parts(NamedTuple):
    number: str
    side: int = AT
    unit: str = ""


def _parts(text: str) -> _Parts:
    text = narrowed(text)
    if text[-1:].isdigit() and text[0].isdigit() and ":" not in text:
        return _Parts(text)
    sign, number, word, plus = _MARKED.fullmatch(text).groups()  # type: ignore[union-attr]
    unit = unit_of(word) if word else ""
    if unit is None or not number or (sign and plus):
        return _Parts(text)
    side = BEFORE if sign in ("<", "\u2264") else AFTER if sign or plus else AT
    clock = _CLOCK.fullmatch(number)
    clock_unit = "" if clock is None else "hours" if clock[4] else "h:mm"
    return _Parts(number, side, unit or clock_unit)


def is_time(text: str) -> bool:
    number = _parts(text).number
    return is_number(number) or _CLOCK.fullmatch(number) is not None


def is_survivor_time(text: str) -> bool:
    return _parts(text).side == AFTER


class Times(NamedTuple):
    column: Column
    values: np.ndarray  # NaN where missing
    sides: np.ndarray
    units: list[str]  # for each of the column's texts
    unit: str = ""  # that of the values, if the cells name one

    def required(self, needed: np.ndarray | bool = True, advice: str = "Fill it in.") -> np.ndarray:
        self.column.require(np.isnan(self.values) & needed, advice)
        return self.values


def _worded(text: str) -> float | None:
    """The time of a cell that has no digits. ``<LOD`` is as a zero: below a limit not given."""
    if text[-1:].isdigit():
        return None
    if is_missing(text):
        return np.nan
    return np.inf if text.casefold() in _ENDLESS else 0 if _BELOW.fullmatch(text) else None


def parse_times(column: Column, decimal: str | None, delimiter: str, notes: list[str]) -> Times:
    worded = {i: x for i, text in enumerate(column.texts) if (x := _worded(text)) is not None}
    parts = [_Parts("") if i in worded else _parts(text) for i, text in enumerate(column.texts)]
    for i, part in enumerate(parts):
        if part.unit and (clock := _CLOCK.fullmatch(part.number)):
            days, hours, minutes, seconds = (float(y.replace(",", ".")) for y in clock.groups("0"))
            worded[i] = 24 * days + hours + minutes / 60 + seconds / 3600
    bare = ["" if i in worded else x.number for i, x in enumerate(parts)]
    values = parse_numbers(column, bare, decimal, delimiter, notes)
    values[list(worded)] = list(worded.values())
    sides = column.each(np.array([x.side for x in parts], np.int8))
    values = np.concatenate([column.each(values), column.plain])
    return Times(column, values, np.pad(sides, (0, len(column.plain))), [x.unit for x in parts])


def in_one_unit(times: Sequence[Times], units: Column | None, notes: list[str]) -> list[Times]:
    """In the first row's unit. ``units`` is a column that names each row's."""
    named = [] if units is None else [unit_of(text) for text in units.texts]
    if units is not None:
        units.refuse(units.each([x is None for x in named]), "the unit is unknown. Correct it.")
    found = list(dict.fromkeys(x for x in [*named, *(y for x in times for y in x.units)] if x))
    if not found:
        return list(times)
    first = found[0]
    if len(found) == 1:
        what = "hours, or minutes if they are mm:ss" if first == "h:mm" else first
        notes.append(f"Times are in {what}.")
    elif "h:mm" in found or len({_UNITS[x][1] for x in found}) > 1:
        raise FileError(f"The times mix units: {', '.join(found)}. Give them all in one.")
    else:
        notes.append(f"Times in {' and '.join(found[1:])} were converted to {first}.")
    sizes = {x: 1 if x == first else _UNITS[x][2] / _UNITS[first][2] for x in found}
    by_row = np.nan if units is None else units.each([sizes[x] for x in filter(None, named)])
    converted = []
    for each in times:
        factor = each.column.each([sizes.get(x, np.nan) for x in each.units])
        factor = np.append(factor, np.full(len(each.column.plain), np.nan))
        factor = np.where(np.isnan(factor), by_row, factor)
        lacking = np.isnan(factor) & (each.values > 0) & (each.values < np.inf)
        if any(each.units) or len(found) > 1:
            each.column.refuse(lacking, "this time has no unit, and others do. Give it one.")
        values = each.values * np.nan_to_num(factor, nan=1)
        converted.append(each._replace(values=values, unit=first.replace("h:mm", "")))
    return converted
