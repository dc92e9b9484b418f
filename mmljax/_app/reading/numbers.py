"""Numbers with either decimal mark and any thousands separator."""

import re
from collections.abc import Sequence

import numpy as np

from .options import FileError


class Exact(str):
    """A workbook's number, which no locale touches."""

    __slots__ = ()


def _pattern(decimal: str, thousands: str) -> re.Pattern:
    separator = f"[{thousands} \xa0\u202f\u2009'\u2019]"
    # The second form is the Indian one, as in 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"
    )
    mark = re.escape(decimal)
    number = rf"(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?{number}")


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACES = dict.fromkeys(map(ord, " \xa0\u202f\u2009'\u2019")) | {0x2212: "-"}
_REMOVALS = {".": _SPACES | {ord(","): None}, ",": _SPACES | {ord("."): None, ord(","): "."}}


def without_mark(cell: str) -> str:
    """A time without the trailing ``+`` that marks a survivor."""
    return cell[:-1].rstrip() if cell.endswith("+") else cell


def is_number(cell: str) -> bool:
    return any(style.fullmatch(without_mark(cell)) for style in _STYLES.values())


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], column: str, decimal: str | None, delimiter: str
) -> tuple[np.ndarray, str | None]:
    """The values, and a note if their form took any deciding."""
    texts = list(dict.fromkeys(cell for cell in cells if type(cell) is not Exact))

    def line_of(text: str) -> str:
        return f"Line {lines[cells.index(text)]}, column {column}"

    misfits = {
        mark: next((text for text in texts if not _STYLES[mark].fullmatch(text)), None)
        for mark in ([decimal] if decimal else _STYLES)
    }
    possible = [mark for mark, misfit in misfits.items() if misfit is None]
    if not possible:
        text = next((x for x in texts if not is_number(x) or x.endswith("+")), None)
        if text == "":
            raise FileError(f"{line_of(text)}: the value is missing. Fill it in or remove the row.")
        if text is not None:
            raise FileError(
                f"{line_of(text)}: {text[:60]!r} is not a number. Correct it or remove the row."
            )
        clash = " and ".join(
            f"{text!r} ({line_of(text).lower()})" for text in misfits.values() if text
        )
        raise FileError(
            f"No one decimal mark fits the column: see {clash}. Use one form throughout, "
            "and check --decimal."
        )
    marked = [text for text in texts if "." in text or "," in text] if len(possible) > 1 else []
    mark, note = possible[0], None
    if marked:
        settled = _settle(marked, len(marked) < len(texts), delimiter)
        if settled is None:
            whole = marked[0].translate(_REMOVALS["."]).replace(".", "")
            raise FileError(
                f"{line_of(marked[0])}: {marked[0]!r} may be {whole} or "
                f"{int(whole) / 1000:g}. Give the "
                "decimal mark with --decimal . or --decimal ,"
            )
        mark = settled
        if mark not in marked[0]:
            note = f"Read {marked[0]!r} with a thousands separator (--decimal overrides this)."
    table = _REMOVALS[mark]
    values = [float(cell if type(cell) is Exact else cell.translate(table)) for cell in cells]
    return np.array(values), note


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
