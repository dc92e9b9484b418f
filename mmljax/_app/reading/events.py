"""The many ways of writing "failed" and "still working"."""

import enum
import re
from typing import NoReturn

import numpy as np

from ..._observations.headings import is_censoring_name, is_failure_name, is_known_name, words_of
from .columns import Column, MissingError, is_missing, listing
from .options import ALL_FAILED, SKIP_MISSING, FileError, ReadOptions, Ways, repeated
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


def names_kinds_of_censoring(column: Column) -> bool:
    """Left and right alone could be sides of a machine."""
    codes, named = _codes(column), is_known_name(column.heading) or "type" in column.heading.lower()
    return not codes.isdisjoint(_WINDOWS) and (named or not codes <= {"left", "right"})


def mentions_survivors(column: Column) -> bool:
    return any(is_censoring_name(text) for text in column.texts)


def may_mark_survivors(column: Column) -> bool:
    coded = looks_like_events(column) and not _codes(column) <= _YES | _FAILED | {"f"}
    return coded or mentions_survivors(column) or any(map(marks_survivor, column.texts))


def names_survivors(text: str) -> bool:
    """A word such as ``suspended``. A lone letter could be anything."""
    return len(text) > 1 and code(text) in _SURVIVED - {"right"}


def marks_survivor(text: str) -> bool:
    """In a column of modes, where most texts are failures."""
    return is_missing(text) or names_survivors(text) or code(text) in _NO_MODE


def parse_events(column: Column, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Each row's ``Fate``. Under --censored, 1 and yes mark a survivor."""
    inverted = options.censored is not None
    meaning = _as_told(column, options, notes) or _by_vocabulary(column, inverted, notes)
    fates = [meaning.get(code(text)) for text in column.texts]
    if None in fates:
        _ask_about_codes(column, fates, options)
    return column.each(np.array(fates, np.int8))


def ways_by_marks(column: Column, marks: list[str], event: str = "") -> Ways:
    """Where ``marks`` may be the survivors. ``event`` is any flag that the column still needs."""
    return {
        event + repeated("--survivor", marks): f"all the rest of column {column} are failures",
        f"--mode {column.flag_value}": "each way of failing is to be fitted apart",
    }


def _ask_about_codes(column: Column, fates: list[int | None], options: ReadOptions) -> NoReturn:
    """``fates`` has one for each text. A later way is likelier, and goes to the front."""
    unknown = [x for x, fate in zip(column.texts, fates, strict=True) if fate is None]
    odd, both = [x for x in unknown if not is_missing(x)], {0, 1} <= set(fates)
    lines, none_survive = column.lines_of(*odd or unknown), Fate.SURVIVED not in fates
    if not odd and (both or options.skip_missing):
        raise MissingError(column, lines)
    # Unlike --all-failed, this lets the other columns be asked about.
    ignored = {f"--ignore {column.flag_value}": f"column {column} does not say which units failed"}
    ways = ignored if none_survive and not (options.event or options.censored) else {}
    if not odd and unknown != column.texts:
        kind = "survivor" if none_survive else "failure"
        ways = {repeated(f"--{kind}", unknown): f"a missing event is a {kind}"} | SKIP_MISSING
    marks = [x for x, y in zip(column.texts, fates, strict=True) if y == 0 or marks_survivor(x)]
    if odd and marks and not (options.failure or options.survivor):
        ways = ways_by_marks(column, marks) | ways
    ways = (column.error(lines, "").ways if both else {}) | ways
    if odd and is_failure_name(column.heading) and all(code(x).isdigit() for x in odd):
        ways = {f"--failures {column.flag_value}": f"column {column} counts failures"} | ways
    doubt = f"unknown event code {_some(odd)}" if odd else "the event is missing"
    advice = "Correct it, or name the codes with --failure or --survivor."
    raise FileError(f"{column.where(lines)}: {doubt}. {advice}", ways)


def _some(texts: list[str]) -> str:
    return listing([repr(x[:30]) for x in texts])


def parse_modes(column: Column, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Each row's ``Fate``, where only a column of modes tells it."""
    failures, survivors = ({code(x) for x in y} for y in (options.failure, options.survivor))
    survived = [
        code(x) in survivors or (code(x) not in failures and (marks_survivor(x) or bool(failures)))
        for x in column.texts
    ]
    marks = [x for x, own in zip(column.texts, survived, strict=True) if own]
    if not marks and (doubtful := [x for x in column.texts if code(x) in ("s", "c")]):
        ways = {repeated("--survivor", doubtful[:1]): "it marks survivors"} | ALL_FAILED
        raise FileError(f"In column {column}, {doubtful[0]!r} may be a mode or a survivor.", ways)
    notes.append(
        f"In column {column}, survivors are {_some(marks)}, and the rest are ways of failing."
        if marks
        else f"Column {column} marks no survivor, so every unit is taken to have failed."
    )
    return column.each(np.logical_not(survived).astype(np.int8))


def parse_flags(column: Column) -> np.ndarray:
    odd = column.each([code(text) not in _YES | _NO for text in column.texts])
    column.refuse(odd, "the value is neither 1 nor 0. Correct it.")
    return column.each([code(text) in _YES for text in column.texts])


def _as_told(column: Column, options: ReadOptions, notes: list[str]) -> dict[str, int]:
    failures, survivors = ({code(x) for x in y} for y in (options.failure, options.survivor))
    if not failures and not survivors:
        return {}
    seen = list(dict.fromkeys(map(code, column.texts)))
    if failures & survivors:
        raise FileError("A code cannot be both a --failure and a --survivor.")
    if (failures | survivors).isdisjoint(seen):
        raise FileError(f"Column {column} holds none of the codes given, but {_some(seen)}.")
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


def _by_vocabulary(column: Column, inverted: bool, notes: list[str]) -> dict[str, int]:
    seen = set(map(code, column.texts))
    if "2" in seen and seen <= {"1", "2"}:
        ways = {"--failure 2": "2 marks a failure, as in R", "--failure 1": "1 does"}
        raise FileError(f"Column {column} is coded 1/2.", ways)
    yes, no = set(_YES), set(_NO)
    meaning = dict.fromkeys(_FAILED, 1) | dict.fromkeys(_SURVIVED, 0) | _WINDOWS
    if "t" in seen and seen.isdisjoint(_SURVIVED):
        no.add("f")
    elif "t" not in seen and not seen.isdisjoint(meaning):
        meaning["f"] = 1
    elif seen == {"f"} and not inverted and _STATES.intersection(words_of(column.heading)):
        meaning["f"] = 1
        notes.append(f"Column {column} holds only F, which is taken as failed.")
    elif seen == {"f"}:
        ways = {"--failure F": "F means failed", "--survivor F": "it means false"}
        raise FileError(f"Column {column} holds only F: failed, or false?", ways)
    if not inverted and is_censoring_name(column.heading) and (said := seen & (yes | no)):
        ways = {f"--censored {column.flag_value}": f"1 (or true) in {column} marks a survivor"}
        told = repeated("--failure", sorted(said & yes)) or repeated("--survivor", sorted(said))
        ways[told] = f"1 (or true) in {column} marks a failure"
        raise FileError(f"The name of column {column} suggests survivors, but usage differs.", ways)
    return meaning | dict.fromkeys(yes, not inverted) | dict.fromkeys(no, inverted)
