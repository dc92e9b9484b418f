"""Numbers with either decimal mark and any thousands separator."""

import itertools
import re
from collections.abc import Sequence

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

    def original(text: str) -> str:
        return column.texts[bare.index(text)]

    misfits = {
        mark: next(itertools.filterfalse(_STYLES[mark].fullmatch, texts), None)
        for mark in ([decimal] if decimal else _STYLES)
    }
    possible = [mark for mark, misfit in misfits.items() if misfit is None]
    if not possible:
        for text in map(original, itertools.filterfalse(is_number, texts)):
            raise column.error(text, f"{text[:60]!r} is not a number. Correct it.")
        clash = (f"{x!r} ({column.where(original(x)).lower()})" for x in misfits.values() if x)
        raise FileError(
            f"No one decimal mark fits the column: see {' and '.join(clash)}. Use one form "
            "throughout, and check --decimal."
        )
    marked = [text for text in texts if "." in text or "," in text] if len(possible) > 1 else []
    mark: str | None = possible[0]
    if marked:
        mark = _settle(marked, len(marked) < len(texts), delimiter)
    if mark is None:
        whole = marked[0].translate(_REMOVALS["."]).replace(".", "")
        raise column.error(
            original(marked[0]),
            f"{marked[0]!r} may be {whole} or {int(whole) / 1000:g}. Give the decimal mark with "
            "--decimal . or --decimal ,",
        )
    if marked and mark not in marked[0]:
        notes.append(f"Read {marked[0]!r} with a thousands separator (--decimal overrides this).")
    table = _REMOVALS[mark]
    return np.array([float(text.translate(table) or "nan") for text in bare])


def flag_number(text: str, flag: str, decimal: str | None) -> float:
    """A flag's number, which may be written as the file's are. ``decimal`` is None if in doubt."""
    readings = {
        mark: float(text.translate(_REMOVALS[mark]))
        for mark, style in _STYLES.items()
        if style.fullmatch(text)
    }
    if len(set(readings.values())) > 1 and decimal is None:
        low, high = sorted(readings.values())
        raise ValueError(
            f"{flag}: {text!r} may be {high:g} or {low:g}. Give the decimal mark with "
            "--decimal . or --decimal ,"
        )
    try:
        return readings.get(decimal or "") or float(next(iter(readings.values()), text))
    except ValueError:
        raise ValueError(f"{flag} needs a number, not {text!r}.") from None


def rough_values(column: Column) -> np.ndarray:
    """Each row's number, for judging what a column holds. NaN where there is none."""

    def value(text: str) -> float:
        marks = (mark for mark, style in _STYLES.items() if style.fullmatch(text))
        return next((float(text.translate(_REMOVALS[mark])) for mark in marks), np.nan)

    return column.each([value(text) for text in column.texts])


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
