"""A covariate's numbers with their unit, such as ``40C`` and ``10%``."""

import re

from .columns import Column, is_missing
from .numbers import is_number
from .times import narrowed

_SYMBOLS = "C F K % %RH V kV mV mA kW MPa kPa GPa bar psi kN Nm Hz kHz rpm mm kg".split()  # noqa: SIM905
_MEASURE = re.compile(rf"(.*\d)\s*(?:[\u00b0\u00ba]\s*|deg\s*)?({'|'.join(_SYMBOLS)})")


def split_measure(text: str) -> tuple[str, str]:
    """The number and its unit's symbol, or else the text and nothing."""
    text = narrowed(text).replace("\u2103", "C")
    found = None if text[-1:].isdigit() else _MEASURE.fullmatch(text)
    return (found[1], found[2]) if found and is_number(found[1]) else (text, "")


def symbols_in(column: Column) -> list[str]:
    return list(dict.fromkeys(filter(None, (split_measure(x)[1] for x in column.texts))))


def holds_measures(column: Column) -> bool:
    """With several symbols, such as 1C and 1F, they may as well be names."""
    numbers = column.mostly(lambda text: is_number(split_measure(text)[0]))
    return numbers and len(symbols_in(column)) < 2


def bare_numbers(column: Column) -> list[str]:
    """Each text without its symbol, and empty if it is missing."""
    if len(symbols := symbols_in(column)) > 1:
        others = [x for x in column.texts if split_measure(x)[1] in symbols[1:]]
        reason = f"{others[0]!r} is not in {symbols[0]}, as others are. Use one unit."
        raise column.error(column.lines_of(*others), reason)
    return ["" if is_missing(text) else split_measure(text)[0] for text in column.texts]
