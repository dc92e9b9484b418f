"""Numbers with either decimal mark and any thousands separator."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .columns import Column
from .options import FileError

# Stands for the point in a workbook's numbers, which no locale touches.
EXACT_POINT = "\u2024"


def _pattern(decimal: str, thousands: str) -> re.Pattern:
    separator = f"[{thousands} \xa0\u202f\u2009'\u2019]"
    # The second form is the Indian one, as in 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"
    )
    mark = f"[{decimal}{EXACT_POINT}]"
    number = rf"(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?{number}")


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACES = dict.fromkeys(map(ord, " \xa0\u202f\u2009'\u2019")) | {0x2212: "-", 0x2024: "."}
_REMOVALS = {".": _SPACES | {ord(","): None}, ",": _SPACES | {ord("."): None, ord(","): "."}}


def is_number(cell: str) -> bool:
    return any(style.fullmatch(cell) for style in _STYLES.values())


def parse_numbers(
    column: Column, bare: Sequence[str], decimal: str | None, delimiter: str, notes: list[str]
) -> np.ndarray:
    """A value for each of ``bare``: the column's texts, less any marks. An empty one is NaN."""
    texts = [text for text in bare if text]
    misfits = {
        mark: next(itertools.filterfalse(_STYLES[mark].fullmatch, texts), None)
        for mark in ([decimal] if decimal else _STYLES)
    }
    possible = [mark for mark, misfit in misfits.items() if misfit is None]
    if not possible:
        if faulty := [x for x, y in zip(column.texts, bare, strict=True) if y and not is_number(y)]:
            reason = f"{faulty[0][:60]!r} is not a number. Correct it."
            raise column.error(column.lines_of(*faulty), reason)
        clash = [column.texts[bare.index(x)] for x in misfits.values() if x]
        places = " and ".join(f"{x!r} on line {column.lines_of(x).min()}" for x in clash)
        raise FileError(f"No one decimal mark fits column {column}: see {places}. Use one form.")
    marked = [text for text in texts if "." in text or "," in text] if len(possible) > 1 else []
    mark = _settle(marked, len(marked) < len(texts), delimiter) if marked else possible[0]
    if mark is None:
        where = column.where(column.lines_of(column.texts[bare.index(marked[0])]))
        raise _which_mark(where, marked[0], ".," if "." in marked[0] else ",.")
    if marked and mark not in marked[0]:
        notes.append(f"Read {marked[0]!r} with a thousands separator (--decimal overrides this).")
    table = _REMOVALS[mark]
    return np.array([float(text.translate(table) or "nan") for text in bare])


def _readings(text: str) -> dict[str, float]:
    """By decimal mark."""
    marks = [mark for mark, style in _STYLES.items() if style.fullmatch(text)]
    return {mark: float(text.translate(_REMOVALS[mark])) for mark in marks}


def _which_mark(where: str, text: str, marks: str) -> FileError:
    ways = {f"--decimal {x}": f"{text!r} is {_readings(text)[x]:g}" for x in marks}
    return FileError(f"{where}: the decimal mark may be a point or a comma.", ways)


class Notation(NamedTuple):
    decimal: str | None = None  # as given by --decimal
    plain: bool = True  # nothing in the file suggests a decimal comma

    def number(self, text: str, flag: str) -> float:
        """The value of a flag that gives a time or a covariate, written as the file's are."""
        mark = self.decimal or ("." if self.plain and "," not in text else "")
        readings = _readings(text)
        if len(set(readings.values())) > 1 and not mark:
            raise _which_mark(flag, text, ".," if self.plain else ",.")
        try:
            return readings.get(mark) or float(next(iter(readings.values()), text))
        except ValueError:
            raise FileError(f"{flag} needs a number, not {text!r}.") from None


def rough_values(column: Column) -> np.ndarray:
    """Each row's number, for judging what a column holds. NaN where there is none."""
    return column.each([next(iter(_readings(x).values()), np.nan) for x in column.texts])


def _settle(marked: list[str], has_plain: bool, delimiter: str) -> str | None:
    """The decimal mark when every value is like ``450`` or ``1,150``, if the file shows it."""
    separator = "," if "," in marked[0] else "."
    # No decimal format writes both 450 and 1.150: it would pad the one or trim the other.
    looks_grouped = has_plain and any(text.endswith("0") for text in marked)
    if looks_grouped:
        return {(",", ","): ".", (".", ";"): ","}.get((separator, delimiter))
    if separator == "." and (delimiter == "," or (delimiter != ";" and not has_plain)):
        return "."
    return None
