"""Columns and rows that have no role: each is plainly irrelevant, or a question."""

import re

import numpy as np

from ..._observations import headings
from .columns import Column, is_missing
from .events import looks_like_events, mentions_survivors
from .numbers import rough_values
from .options import FileError, ReadOptions
from .roles import Roles, is_index, refuse_start_and_end
from .times import is_survivor_time, is_time

_SUMMARY = re.compile(
    r"((grand |sub-? ?)?totals?|sum(me)?|gesamt|mean|average|avg|median|std|st\.? ?dev|all)"
    r"( time| hours| life| units| failures| count)?:?"
    r"|=\s*(sum|average|median|subtotal|stdev|count|max|min).*",
    re.I,
)


def knows_fates(roles: Roles) -> bool:
    time = roles.taken.get("time")
    marked = time is not None and any(map(is_survivor_time, time.texts))
    return marked or roles.has("event", "kind", "upper", "suspensions")


def check_leftovers(roles: Roles) -> list[str]:
    """A note for each unused column, if none could change the answer."""
    columns = [x for x in roles.free if any(x.texts) and not is_index(x, roles)]
    time, fates = roles.taken.get("time"), knows_fates(roles)
    if time is not None:
        refuse_start_and_end([x for x in columns if x.mostly(is_time)], [time], roles)
    for column in columns:
        known = headings.is_label_or_condition_name(column.heading)
        if not fates and (mentions_survivors(column) or not known):
            _refuse_if_events(column)
        if column.mostly(is_time) and not known:
            _refuse_if_numbers_matter(column, roles)
    return [
        f"Column {x} was not used{', though it looks like an event column' * looks_like_events(x)}."
        for x in (*roles.free, *roles.ignored)
    ]


def _refuse_if_events(column: Column) -> None:
    flag, name = column.flag_value, column.heading
    # Unless it tells the rows apart as a serial number does, it may tell their fates.
    telling = not column.all_differ or any(map(is_missing, column.texts))
    if (
        telling
        or looks_like_events(column)
        or mentions_survivors(column)
        or headings.is_censoring_name(name)
    ):
        ways = [
            f"--event {flag} if 1 (or its like) marks a failure",
            f"--censored {flag} if it marks a survivor",
        ]
        ways = ways[::-1] if headings.is_censoring_name(name) else ways
        raise FileError(
            f"Column {column} may say which units failed. Give {', '.join(ways)} (or --count, "
            f"--group or --covariate), or --ignore {flag} if every unit failed."
        )


def _refuse_if_numbers_matter(column: Column, roles: Roles) -> None:
    flag, name, values = column.flag_value, column.heading, rough_values(column)
    given = values[~np.isnan(values)]
    whole = len(given) > 0 and np.all((given >= 0) & (given % 1 == 0))
    if headings.is_censoring_name(name) and not headings.is_time_name(name):
        raise FileError(
            f"Column {column} seems to be about survivors. If it counts them, give --suspensions "
            f"{flag} and --failures COL. Otherwise --ignore {flag}."
        )
    if not roles.has("count", "failures") and not headings.is_time_name(name):
        named = not name or headings.may_be_count_name(name)
        if whole and (named or (1 <= given.min() <= 3 and given.max() > 1)):
            raise FileError(
                f"Column {column} may be a count of units. Give --count {flag} or --ignore {flag}."
            )
    if not roles.has("time") or roles.has("upper", "lower", "origin") or len(set(given)) < 2:
        return
    time = roles.taken["time"]
    with np.errstate(all="ignore"):
        ratios = values / rough_values(time)
    ratios = ratios[(ratios > 0) & (ratios < np.inf)]
    # Another measure of use, such as cycles beside hours, bounds nothing.
    if len(ratios) > 1 and 0.25 < np.median(ratios) < 4 and not headings.is_time_name(name):
        earlier = f"--entry {flag} if watching began then, --time {flag} --upper {time.flag_value}"
        ways = earlier if ratios.max() <= 1 else f"--upper {flag}" if ratios.min() >= 1 else ""
    else:
        ways = f"--upper {flag}" if headings.is_upper_name(name) else ""
    if ways:
        raise FileError(
            f"Column {column} may bound the times. Give {ways} if each unit failed between the "
            f"two, or --ignore {flag}."
        )


def summary_error(line: int, what: str) -> FileError:
    return FileError(
        f"Line {line} looks like a total or other summary ({what}), not a unit. Give "
        f"--skip-line {line} if it is one, or --keep-line {line}."
    )


def refuse_summaries(columns: list[Column], options: ReadOptions) -> None:
    for column in columns:
        for place, text in enumerate(column.texts):
            if not text[:1].isdigit() and _SUMMARY.fullmatch(text):
                lines = np.unique(column.lines[: len(column.codes)][column.codes == place])
                # On many rows, or away from the margin, it is a value such as a grade.
                leading = column.number == 1 or text.startswith("=")
                rare = (leading and len(lines) == 1) or "total" in text.casefold()
                for line in lines[~np.isin(lines, options.keep_line) & rare]:
                    raise summary_error(line, repr(text[:40]))
