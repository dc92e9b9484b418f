"""A table's columns, each as its distinct texts and the place of every row's among them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .options import FileError, Ways, repeated

# Follows a workbook's formula that has no value.
UNCALCULATED = " (never calculated)"
_FEW_LINES = 8


class Column(NamedTuple):
    number: int
    heading: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray
    plain: np.ndarray = np.zeros(0)  # the numbers of further rows, which have no texts
    has_namesake: bool = False

    @classmethod
    def of(cls, number: int, heading: str, cells: Sequence[str], lines: np.ndarray) -> "Column":
        return cls(number, heading, *encoded(cells), lines)

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else str(self.number)

    @property
    def flag_value(self) -> str:
        usable = re.fullmatch(r"[^\W\d]\w*", self.heading) and not self.has_namesake
        return self.heading if usable else str(self.number)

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

    def without(self, lines: np.ndarray) -> "Column":
        """And without the texts that only those lines have."""
        kept, size = ~np.isin(self.lines, lines), len(self.codes)
        used, codes = np.unique(self.codes[kept[:size]], return_inverse=True)
        texts, plain = [self.texts[i] for i in used], self.plain[kept[size:]]
        return self._replace(texts=texts, codes=codes, lines=self.lines[kept], plain=plain)

    def lines_of(self, *texts: str) -> np.ndarray:
        wanted = set(texts)
        return self.lines[np.flatnonzero(self.each([x in wanted for x in self.texts]))]

    def where(self, lines: np.ndarray) -> str:
        more = len(np.unique(lines)) - 1
        return f"Line {lines.min()}{f' and {more:,} more' * (more > 0)}, column {self}"

    def error(self, lines: np.ndarray, reason: str) -> FileError:
        """A few faulty lines among many may be left out."""
        few = len(lines) <= min(_FEW_LINES, len(self.lines) / 3)
        return FileError(f"{self.where(lines)}: {reason}", skipping(lines) if few else {})

    def refuse_uncalculated(self) -> None:
        if formulas := [x for x in self.texts if x.endswith(UNCALCULATED)]:
            first = formulas[0].removesuffix(UNCALCULATED)[:60]
            raise FileError(
                f"{self.where(self.lines_of(*formulas))}: the formula {first!r} was never "
                "calculated. Open the workbook in a spreadsheet program, recalculate and save it.",
                self.ignoring(),
            )

    def ignoring(self) -> Ways:
        return {f"--ignore {self.flag_value}": f"column {self} is not needed"}

    def refuse(self, faulty: np.ndarray, reason: str) -> None:
        if faulty.any():
            raise self.error(self.lines[faulty], reason)

    def require(self, missing: np.ndarray, advice: str = "Fill it in.") -> None:
        if missing.any():
            raise MissingError(self, self.lines[missing], advice)


class MissingError(FileError):
    """A column lacks a value on these ``lines``, which --skip-missing leaves out."""

    def __init__(self, column: Column, lines: np.ndarray, advice: str = "Fill it in.") -> None:
        super().__init__(f"{column.where(lines)}: the value is missing. {advice}")
        self.lines = lines


def skipping(lines: Any) -> Ways:
    lines = np.unique(lines)
    return {repeated("--skip-line", lines): f"{some_lines(lines)} may be left out"}


def encoded(cells: Sequence[Any]) -> tuple[list, np.ndarray]:
    places = {text: i for i, text in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.int32, len(cells))


_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "<na>", "?", ".", "-", "*", "unknown"}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def listing(items: Any, most: int = 12) -> str:
    more = f" and {len(items) - most:,} more" * (len(items) > most)
    return ", ".join(map(str, items[:most])) + more


def some_lines(lines: Any) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(lines, _FEW_LINES)}"
