"""A table's columns, each as its distinct texts and the place of every row's among them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .options import FileError

# Follows a workbook's formula that has no value.
UNCALCULATED = " (never calculated)"


class Column(NamedTuple):
    number: int
    heading: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray
    plain: np.ndarray = np.zeros(0)  # the numbers of further rows, which have no texts

    @classmethod
    def of(cls, number: int, heading: str, cells: Sequence[str], lines: np.ndarray) -> "Column":
        return cls(number, heading, *encoded(cells), lines)

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else str(self.number)

    @property
    def flag_value(self) -> str:
        return self.heading if re.fullmatch(r"[^\W\d]\w*", self.heading) else str(self.number)

    @property
    def label(self) -> str:
        return self.heading or f"column {self.number}"

    @property
    def all_differ(self) -> bool:
        return len(self.texts) == len(self.codes)

    def mostly(self, test: Callable[[str], bool]) -> bool:
        """Whether at least half of the first rows that are filled pass."""
        passed = np.array([test(text) for text in self.texts[:200]])
        codes = self.codes[self.codes < 200]
        filled = codes[np.array([not is_missing(x) for x in self.texts[:200]])[codes]]
        return len(filled) > 0 and 2 * passed[filled].sum() >= len(filled)

    def each(self, values: Any) -> np.ndarray:
        """From a value for each text, one for each row that has a text."""
        return np.asarray(values)[self.codes]

    def error(self, text: str, reason: str) -> FileError:
        return FileError(f"{self.where(text)}: {reason}")

    def where(self, text: str) -> str:
        rows = np.flatnonzero(self.codes == self.texts.index(text))
        return f"Line {self.lines[rows].min()}, column {self}"

    def refuse_uncalculated(self) -> None:
        for text in self.texts:
            if text.endswith(UNCALCULATED):
                raise self.error(
                    text,
                    f"the formula {text.removesuffix(UNCALCULATED)[:60]!r} was never calculated. "
                    "Open the workbook in a spreadsheet program, recalculate everything and save "
                    f"it. If the column is not needed, give --ignore {self.flag_value}.",
                )

    def refuse(self, faulty: np.ndarray, reason: str) -> None:
        if faulty.any():
            raise FileError(f"Line {self.lines[faulty].min()}, column {self}: {reason}")


def encoded(cells: Sequence[Any]) -> tuple[list, np.ndarray]:
    places = {text: i for i, text in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.int32, len(cells))


_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "<na>", "?", ".", "-", "*", "unknown"}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def listing(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:12])) + (", ..." if len(columns) > 12 else "")


def some_lines(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - 8:,} more" if len(lines) > 8 else ""
    return f"line {', '.join(map(str, lines[:8]))}{more}"
