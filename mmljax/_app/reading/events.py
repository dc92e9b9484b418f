"""The many ways of writing "failed" and "still working"."""

import enum
import re

import numpy as np

from ..._observations.headings import is_censoring_name, words_of
from .columns import Column, is_missing
from .options import FileError, ReadOptions
from .times import narrowed


class Fate(enum.IntEnum):
    SURVIVED = 0
    FAILED = 1
    FAILED_BEFORE = 2
    FAILED_BETWEEN = 3


_YES = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"}
_NO = {"0", "false", "no", "n", "falsch", "nein", "faux", "non"}
_FAILED = {"fail", "failed", "failure", "dead", "died", "death", "event", "uncensored", "exact"}
_SURVIVED = {"s", "c", "alive", "running", "survived", "survivor", "censored", "right censored"}
_SURVIVED |= {"suspended", "suspension", "susp", "runout", "run out", "working", "right"}
_NO_MODE = {"0", "none", "ok", "no failure", "not failed", "in service", "still running"}
_STATES = {"status", "state", "outcome", "result"}
_WINDOWS = dict.fromkeys(("left", "left censored"), Fate.FAILED_BEFORE)
_WINDOWS |= dict.fromkeys(("interval", "interval censored"), Fate.FAILED_BETWEEN)


def code(cell: str) -> str:
    whole = re.sub(r"^(-?\d+)[.,]0*(e[-+]?0+)?$", r"\1", narrowed(cell).casefold())
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", " ", re.sub(r"^[.,]0+$", "0", whole))


def _codes(column: Column) -> set[str]:
    return {code(text) for text in column.texts[:50] if not is_missing(text)}


def looks_like_events(column: Column) -> bool:
    codes = _codes(column)
    known = _YES | _NO | _FAILED | _SURVIVED | {"f", *_WINDOWS}
    return bool(codes) and (codes <= known or codes <= {"1", "2"})


def names_kinds_of_censoring(column: Column, heading_agrees: bool) -> bool:
    """Left and right alone could be sides of a machine."""
    codes = _codes(column)
    return not codes.isdisjoint(_WINDOWS) and (heading_agrees or not codes <= {"left", "right"})


def mentions_survivors(column: Column) -> bool:
    return any(is_censoring_name(text) for text in column.texts)


def names_survivors(text: str) -> bool:
    """A word such as ``suspended``. A lone letter could be anything."""
    return len(text) > 1 and code(text) in _SURVIVED - {"right"}


def marks_survivor(text: str) -> bool:
    """In a column of modes, where most texts are failures."""
    return is_missing(text) or names_survivors(text) or code(text) in _NO_MODE


def parse_events(
    column: Column, options: ReadOptions, inverted: bool, notes: list[str]
) -> np.ndarray:
    """Each row's ``Fate``. If ``inverted``, 1 and yes mark a survivor."""
    codes = [code(text) for text in column.texts]
    told = _as_told(list(dict.fromkeys(codes)), column, options, notes)
    meaning = told or _by_vocabulary(set(codes), column, inverted, notes)
    if unknown := [x for x, value in zip(column.texts, codes, strict=True) if value not in meaning]:
        raise _unknown_codes(column, unknown, bool(told))
    return column.each(np.array([meaning[value] for value in codes], np.int8))


def _unknown_codes(column: Column, unknown: list[str], told: bool) -> FileError:
    first, flag = unknown[0], column.flag_value
    if all(map(is_missing, unknown)):
        return column.error(
            first,
            "the event is missing. Fill it in. If that is how survivors are written, give "
            f"--survivor {first!r}.",
        )
    first = next(x for x in unknown if not is_missing(x))
    marks = " ".join(f"--survivor {x!r}" for x in column.texts[:200] if marks_survivor(x))
    if all(code(x).isdigit() for x in unknown):
        way = f"--failures {flag} if it counts failures, or --mode {flag} if it numbers their modes"
    elif marks and not told:
        way = f"{marks} if all the rest are failures, or --mode {flag} to fit each way of failing"
    else:
        way = "--failure VALUE or --survivor VALUE for each"
    more = f", nor {'is' if len(unknown) == 2 else 'are'} " * (len(unknown) > 1)
    others = _some([x for x in unknown if x != first])
    return column.error(
        first, f"{first[:60]!r} is not a known event code{more}{others}. Correct it, or give {way}."
    )


def _some(texts: list[str]) -> str:
    return ", ".join(repr(x[:30]) for x in texts[:12]) + ", ..." * (len(texts) > 12)


def parse_modes(column: Column, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Each row's ``Fate``, where only a column of modes tells it."""
    failures, survivors = ({code(x) for x in y} for y in (options.failure, options.survivor))
    survived = [
        code(x) in survivors or (code(x) not in failures and (marks_survivor(x) or bool(failures)))
        for x in column.texts
    ]
    marks = [x for x, own in zip(column.texts, survived, strict=True) if own]
    if not marks and (doubtful := [x for x in column.texts if code(x) in ("s", "c")]):
        raise column.error(
            doubtful[0],
            f"{doubtful[0]!r} may be a mode or a survivor. Give --survivor {doubtful[0]} if it "
            "marks survivors. If every unit failed, add a column of events.",
        )
    notes.append(
        f"In column {column}, survivors are {_some(marks)}, and the rest are ways of failing."
        if marks
        else f"Column {column} marks no survivor, so every unit is taken to have failed."
    )
    return column.each(np.logical_not(survived).astype(np.int8))


def parse_flags(column: Column) -> np.ndarray:
    for text in column.texts:
        if code(text) not in _YES | _NO:
            raise column.error(text, f"{text[:60]!r} is neither 1 nor 0. Correct it.")
    return column.each([code(text) in _YES for text in column.texts])


def _as_told(
    seen: list[str], column: Column, options: ReadOptions, notes: list[str]
) -> dict[str, int]:
    failures, survivors = ({code(x) for x in y} for y in (options.failure, options.survivor))
    if not failures and not survivors:
        return {}
    if failures & survivors:
        raise FileError("A code cannot be both a --failure and a --survivor.")
    if (failures | survivors).isdisjoint(seen):
        raise FileError(
            f"Column {column} holds none of the codes given, but {', '.join(seen[:5])}."
        )
    meaning: dict[str, int] = dict.fromkeys(failures, 1) | dict.fromkeys(survivors, 0)
    others = [x for x in seen if x not in meaning and not is_missing(x) and x not in _WINDOWS]
    if not (failures and survivors):
        # With one kind named, the rest are the other kind, but for words that say otherwise.
        others = [x for x in others if x not in (_FAILED if failures else _SURVIVED)]
        meaning |= dict.fromkeys(others, not failures)
        if len(others) > 1:
            kind = "survivors" if failures else "failures"
            notes.append(f"In column {column}, {_some(others)} are taken as {kind}.")
    return {**_WINDOWS, **meaning}


def _by_vocabulary(
    seen: set[str], column: Column, inverted: bool, notes: list[str]
) -> dict[str, int]:
    if "2" in seen and seen <= {"1", "2"}:
        raise FileError(
            f"Column {column} is coded 1/2, and either may be the failure. In R's convention it "
            "is 2: give --failure 2, or else --failure 1."
        )
    yes, no = set(_YES), set(_NO)
    meaning: dict[str, int] = {
        **dict.fromkeys(_FAILED, 1),
        **dict.fromkeys(_SURVIVED, 0),
        **_WINDOWS,
    }
    if "t" in seen and seen.isdisjoint(_SURVIVED):
        no.add("f")
    elif "t" not in seen and not seen.isdisjoint(meaning):
        meaning["f"] = 1
    elif seen == {"f"} and not inverted and _STATES.intersection(words_of(column.heading)):
        meaning["f"] = 1
        notes.append(f"Column {column} holds only F, which is taken as failed.")
    elif seen == {"f"}:
        raise FileError(
            f"Column {column} holds only F: failed, or false? Give --failure F if failed."
        )
    if not inverted and is_censoring_name(column.heading) and not seen.isdisjoint(yes | no):
        raise FileError(
            f"The name of column {column} suggests that 1 (or true) marks a survivor, but "
            f"conventions differ. Give --censored {column.heading!r} if it does, or name the "
            "failures' code, as in --failure 1."
        )
    return meaning | dict.fromkeys(yes, not inverted) | dict.fromkeys(no, inverted)
