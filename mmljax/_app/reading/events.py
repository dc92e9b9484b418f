"""The many ways of writing "failed" and "still working"."""

import re
from collections.abc import Sequence

import numpy as np

from ..._observations.headings import is_censoring_name
from .options import FileError, ReadOptions

_YES = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"}
_NO = {"0", "false", "no", "n", "falsch", "nein", "faux", "non"}
_FAILED = {"fail", "failed", "failure", "dead", "died", "death", "event"}
_SURVIVED = {"s", "c", "alive", "running", "survived", "survivor", "censored", "right censored"}
_SURVIVED |= {"suspended", "suspension", "susp"}


def code(cell: str) -> str:
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", cell.casefold())


def looks_like_events(cells: Sequence[str]) -> bool:
    codes = {code(cell) for cell in set(cells)} - {""}
    return bool(codes) and (
        codes <= _YES | _NO | _FAILED | _SURVIVED | {"f"} or codes <= {"1", "2"}
    )


def parse_events(
    cells: Sequence[str], lines: Sequence[int], heading: str, column: str, options: ReadOptions
) -> np.ndarray:
    """True for a failure."""
    codes = {cell: code(cell) for cell in dict.fromkeys(cells)}
    seen = list(dict.fromkeys(codes.values()))

    def where(value: str) -> str:
        cell = next(cell for cell, found in codes.items() if found == value)
        return f"Line {lines[cells.index(cell)]}, column {column}"

    if "" in seen:
        raise FileError(f"{where('')}: the event is missing. Fill it in or remove the row.")
    if options.failure or options.survivor:
        meaning = _as_told(seen, column, options)
    else:
        meaning = _by_vocabulary(set(seen), heading, column, options.censored is not None)
    for value in seen:
        if value not in meaning:
            raise FileError(
                f"{where(value)}: {value[:60]!r} is not a known event code. Correct it, "
                "or list the "
                "codes with --failure VALUE and --survivor VALUE."
            )
    failed = {cell: meaning[value] for cell, value in codes.items()}
    return np.fromiter(map(failed.__getitem__, cells), bool, len(cells))


def _as_told(seen: list[str], column: str, options: ReadOptions) -> dict[str, bool]:
    failures, survivors = (
        {code(x) for x in values} for values in (options.failure, options.survivor)
    )
    if failures & survivors:
        raise FileError("A code cannot be both a --failure and a --survivor.")
    if (failures | survivors).isdisjoint(seen):
        raise FileError(
            f"Column {column} holds none of the codes given, but {', '.join(seen[:5])}."
        )
    meaning = dict.fromkeys(failures, True) | dict.fromkeys(survivors, False)
    others = [value for value in seen if value not in meaning]
    # With one kind named, the commonest case is one further code, which is the other kind.
    if others and not (failures and survivors):
        meaning[others[0]] = not failures
    return meaning


def _by_vocabulary(seen: set[str], heading: str, column: str, inverted: bool) -> dict[str, bool]:
    if "2" in seen and seen <= {"1", "2"}:
        raise FileError(
            f"Column {column} is coded 1/2, and either may be the failure. In R's convention it "
            "is 2: give --failure 2, or else --failure 1."
        )
    yes, no = set(_YES), set(_NO)
    meaning = dict.fromkeys(_FAILED, True) | dict.fromkeys(_SURVIVED, False)
    if "t" in seen and seen.isdisjoint(_SURVIVED):
        no.add("f")
    elif "t" not in seen and not seen.isdisjoint(_SURVIVED | _FAILED):
        meaning["f"] = True
    elif seen == {"f"}:
        raise FileError(
            f"Column {column} holds only F: failed, or false? Give --failure F if failed."
        )
    if not inverted and is_censoring_name(heading) and not seen.isdisjoint(yes | no):
        raise FileError(
            f"The name of column {column} suggests that 1 (or true) marks a survivor, but "
            "conventions "
            f"differ. Give --censored {heading!r} if it does, or name the failures' code, "
            "as in --failure 1."
        )
    return meaning | dict.fromkeys(yes, not inverted) | dict.fromkeys(no, inverted)
