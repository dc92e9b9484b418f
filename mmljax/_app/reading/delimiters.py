"""Which character parts the columns."""

import collections
import csv
import itertools
import re

from ..._observations.headings import is_time_name, names_only_a_time
from .numbers import is_number
from .options import FileError, ReadOptions
from .times import is_time

_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
# The order matters: a comma may also be a decimal mark, so it is tried last.
_DELIMITERS = ("\t", ";", "|", ",")


def named_delimiter(name: str) -> str:
    delimiter = _NAMES.get(name.lower(), name)
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise FileError("--delimiter takes one character, or tab, space or none.")
    return delimiter


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    lines = [line for line in lines if line.strip(" \t;,")]
    above = list(itertools.takewhile(lambda x: not re.match(r'[\s"]*[-+<>]?[.,]?\d', x), lines))
    # pandas numbers the columns that have no names.
    if lines[:1] == [",0"]:
        return ","
    body = [x for x in lines[len(above) :] or lines if not x.startswith("# ")]
    heading = above[-1].lstrip("# ") if above else ""
    for delimiter in _DELIMITERS:
        splits = collections.Counter(delimiter in re.sub('"[^"]*"', "", line) for line in body)
        if delimiter == "," and splits[True] and all(is_time(line.strip()) for line in body):
            return _comma_or_decimal_mark(heading, body, options)
        if splits[True] and splits[True] >= splits[False]:
            return delimiter
    spaced = [line.strip(' "') for line in body if len(line.split()) > 1]
    if 2 * len(spaced) <= len(body):
        return ","
    if not all(map(is_time, spaced)):
        return " "
    if len(spaced) == len(body) and all(map(is_number, spaced)) and " " in spaced[0]:
        words = len(_cells(heading.strip(), " "))
        if not heading or (words == len(spaced[0].split()) and not names_only_a_time(heading)):
            raise _one_or_two(spaced[0], "space")
    return ","


def _one_or_two(example: str, delimiter: str) -> FileError:
    two = {f"--delimiter {delimiter}": "each line has two columns"}
    one = {"--delimiter none": "each line has one number"}
    ways = two | one if delimiter == "space" else one | two
    return FileError(f"{example!r} may be two columns or one number.", ways)


def _comma_or_decimal_mark(heading: str, body: list[str], options: ReadOptions) -> str:
    """Every line is like ``450,1``: two columns, or one number."""
    if len(names := _cells(heading + " ", ",")) >= 2 and names[1].strip():
        return ","
    if options.event or options.censored or options.count or options.failure:
        return ","
    everywhere = all("," in line for line in body)
    if options.decimal is not None:
        return "" if options.decimal == "," or not everywhere else ","
    heads, tails = ([x.strip().partition(",")[i] for x in body if "," in x] for i in (0, 2))
    counted = len(body) > 1 and any(heads == [str(i + j) for i in range(len(body))] for j in (0, 1))
    one_heading = is_time_name(heading) and len(heading.split()) <= 2
    if one_heading and not set(tails) <= {"0", "1", "2"} and not counted:
        return ""
    if not one_heading and set(tails) <= {"0", "1", "2"} and everywhere:
        return ","
    raise _one_or_two(next(line.strip() for line in body if "," in line), ",")
