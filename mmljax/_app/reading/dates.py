"""Dates, as days."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np

from .columns import Column, is_missing
from .options import FileError
from .times import Times, narrowed

_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:[t ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|([-+]\d\d):?(\d\d))?)?"
)
_MONTHS = {calendar.month_name[i][:n].lower(): i for i in range(1, 13) for n in (3, 4, 9)}
_EPOCH = datetime.date(2000, 1, 1).toordinal()
_DAY_PLACES = {"dmy": "first", "mdy": "second", "ymd": "last"}
ORDERS = tuple(_DAY_PLACES)


def _days(text: str, order: str) -> float | None:
    """``order`` matters only where the text does not show its own."""
    found = _DATE.fullmatch(narrowed(text).casefold())
    if found is None:
        return None
    first, second = found[1], found[2]
    if first.isalpha() or (len(first) == 4):
        order = "mdy" if first.isalpha() else "ymd"
    elif second.isalpha() and order == "mdy":
        order = "dmy"
    parts = dict(zip(order, found.groups(), strict=False))
    try:
        year, month = int(parts["y"]), _MONTHS.get(parts["m"]) or int(parts["m"])
        if len(parts["y"]) not in (2, 4):
            return None
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        day = datetime.date(year, month, int(parts["d"])).toordinal()
    except ValueError:
        return None
    hour, minute, seconds = (float(x or 0) for x in found.groups()[3:6])
    hour = hour if found[7] is None else hour % 12 + 12 * (found[7] == "pm")
    zone = 0 if found[8] is None else int(found[8]) + int(found[8][0] + found[9]) / 60
    return day - _EPOCH + (hour - zone + minute / 60 + seconds / 3600) / 24


def is_date(text: str) -> bool:
    return any(_days(text, order) is not None for order in ORDERS)


def parse_dates(columns: Sequence[Column], order: str | None) -> list[Times]:
    """NaN where a date is missing. All the columns must have day and month in one order."""
    texts = {text: column for column in columns for text in column.texts if not is_missing(text)}
    readings = {x: [_days(text, x) for text in texts] for x in ([order] if order else ORDERS[:2])}
    if order is None and any(re.match(r"\d\d([-/.])\d\d\1\d\d\b", text) for text in texts):
        readings["ymd"] = [_days(text, "ymd") for text in texts]
    possible = {x: days for x, days in readings.items() if None not in days}
    if not possible:
        days = min(readings.values(), key=lambda x: x.count(None))
        text = list(texts)[days.index(None)]
        reason = f"{text[:60]!r} is not a date like the others. Correct it."
        raise texts[text].error(texts[text].lines_of(text), reason)
    for text, *days in zip(texts, *possible.values(), strict=True):
        if len(set(days)) > 1:
            ways = {f"--dates {x}": f"the day comes {_DAY_PLACES[x]}" for x in possible}
            raise FileError(f"In column {texts[text]}, which part of {text!r} is the day?", ways)
    value = dict(zip(texts, next(iter(possible.values())), strict=True))
    found = [(x, x.each([value.get(text, np.nan) for text in x.texts])) for x in columns]
    return [Times(column, x, np.zeros(len(x), np.int8), [], "days") for column, x in found]
