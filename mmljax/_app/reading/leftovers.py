"""Columns and rows that have no role: each is plainly irrelevant, or a question."""

import re

import numpy as np

from ..._observations import headings
from .columns import Column, is_missing
from .counts import ask_about_units, could_count, exceeding, whole_numbers
from .events import looks_like_events, marks_survivor, mentions_survivors, names_survivors
from .numbers import rough_values
from .options import FileError, ReadOptions
from .roles import Roles, is_index, refuse_start_and_end
from .rows import Rows
from .times import is_survivor_time, is_time, unit_in

# Under an unknown heading, ages that often pass this share of the times could be entry ages.
_SIZEABLE_ENTRY = 0.1
_SUMMARY = re.compile(
    r"((grand |sub-? ?)?totals?|sum(me)?|gesamt|mean|average|avg|median|std|st\.? ?dev|all)"
    r"( time| hours| life| units| failures| count)?:?"
    r"|=\s*(sum|average|median|subtotal|stdev|count|max|min).*",
    re.I,
)


def is_summary(text: str) -> bool:
    return not text[:1].isdigit() and _SUMMARY.fullmatch(text) is not None


def knows_fates(roles: Roles) -> bool:
    time = roles.taken.get("time")
    marked = time is not None and any(map(is_survivor_time, time.texts))
    counted = roles.failures_out_of_units
    return marked or counted or roles.has("event", "kind", "upper", "suspensions")


def check_leftovers(roles: Roles) -> list[str]:
    """A note for each unused column, if none could change what the rows mean."""
    columns = [x for x in roles.free if any(x.texts) and not is_index(x, roles)]
    time, fates = roles.taken.get("time"), knows_fates(roles) or roles.has("mode")
    if time is not None:
        _refuse_counted_failures(time, columns, roles)
        refuse_start_and_end([x for x in columns if x.mostly(is_time)], [time], roles)
    for column in columns:
        known = headings.is_label_or_condition_name(column.heading)
        if not fates and (mentions_survivors(column) or not known):
            _refuse_if_events(column)
        if column.mostly(is_time) and (not known or headings.may_be_count_name(column.heading)):
            _refuse_if_numbers_matter(column, roles, known)
    return [
        f"Column {x} was not used{', though it looks like an event column' * _doubted(x)}."
        for x in (*roles.free, *roles.ignored)
    ]


def _doubted(column: Column) -> bool:
    return looks_like_events(column) and not headings.is_time_name(column.heading)


def _refuse_counted_failures(time: Column, columns: list[Column], roles: Roles) -> None:
    """With no survivors in sight, a count of failures beside a larger count hides them."""
    if roles.has("event", "kind", "suspensions", "mode") or roles.failures_out_of_units:
        return
    if roles.has("failures"):
        counts, others = [roles.taken["failures"]], columns
    else:
        others = [x for x in columns if not headings.is_time_name(x.heading)]
        counts = [x for x in others if not headings.is_label_or_condition_name(x.heading)]
        if knows_fates(roles):
            counts = [x for x in counts if not looks_like_events(x)] * (not roles.has("count"))
        others = [roles.taken["count"]] if roles.has("count") else others
    for failures in counts:
        larger = exceeding(failures, others)
        larger.sort(key=lambda x: headings.is_label_or_condition_name(x.heading))
        a_label = bool(larger) and headings.is_label_or_condition_name(larger[0].heading)
        if larger and not (looks_like_events(failures) and (a_label or roles.has("count"))):
            ask_about_units(time, larger[0], failures)


def _refuse_if_events(column: Column) -> None:
    flag, name = column.flag_value, column.heading
    words = not column.mostly(is_time) and not looks_like_events(column)
    if words and (marks := [x for x in column.texts[:200] if marks_survivor(x)]):
        told = " ".join(f"--survivor {x!r}" for x in marks)
        raise FileError(
            f"Column {column} may say which units failed, and how. Give --event {flag} {told} if "
            f"all the rest are failures, or --mode {flag} to fit each way of failing. If it says "
            f"nothing of failures, give --ignore {flag}."
        )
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
        ways = [f"--event {flag} with --survivor VALUE for each survivor's code"] if words else ways
        others = ["--count"] * (whole_numbers(column) is not None) + ["--group", "--covariate"]
        others = ["--mode"] if headings.is_mode_name(name) or mentions_survivors(column) else others
        raise FileError(
            f"Column {column} may say which units failed. Give {', '.join(ways)}. If every unit "
            f"failed, give --ignore {flag}, or use it with {' or '.join(others)}."
        )


def _refuse_if_numbers_matter(column: Column, roles: Roles, known: bool) -> None:
    flag, name = column.flag_value, column.heading
    if headings.is_censoring_name(name) and not headings.is_time_name(name):
        raise FileError(
            f"Column {column} seems to be about survivors. If it counts them, give --suspensions "
            f"{flag} and --failures COL. Otherwise --ignore {flag}."
        )
    time, event, whole = roles.taken.get("time"), roles.taken.get("event"), whole_numbers(column)
    ways = [] if time is None or known else _as_an_age(column, time, roles)
    if whole is not None and not roles.has("count", "failures") and not headings.is_time_name(name):
        fate = 0 if event is None else event.codes
        rows = np.arange(len(whole)) if time is None else time.codes * len(whole) + fate
        named = not name or (headings.may_be_count_name(name) and not headings.is_label_name(name))
        if named or (not known and could_count(whole, rows)):
            ways.insert(0, f"--count {flag} if each row stands for so many units")
            if time and event and headings.is_failure_name(event.heading) and whole.min() > 1:
                also = "".join(f", or {way}" for way in ways)
                if exceeding(event, [column]):
                    ask_about_units(time, column, event, also)
    if ways:
        ways.append(f"--covariate {flag} if it is a condition")
        raise FileError(
            f"Column {column} may change what the rows mean. Give {', '.join(ways)}, or --ignore "
            f"{flag}."
        )


def _as_an_age(column: Column, time: Column, roles: Roles) -> list[str]:
    """The flags under which the column's numbers could be ages of the same units."""
    flag, name, values = column.flag_value, column.heading, rough_values(column)
    timed = headings.is_time_name(name)
    # Another measure of use, such as cycles beside hours, bounds nothing.
    if roles.has("origin") or (timed and unit_in(name) not in ("", unit_in(time.heading))):
        return []
    ages, ways = rough_values(roles.taken.get("lower", time)), []
    with np.errstate(all="ignore"):
        ratios = values / ages
    ratios = ratios[(ratios > 0) & (ratios < np.inf)]
    early = len(ratios) > 0 and np.all(values >= 0) and not np.any((values > ages) & (ages > 0))
    sizeable = (
        early and np.quantile(ratios, 0.75) > _SIZEABLE_ENTRY and not looks_like_events(column)
    )
    if not roles.has("entry", "at_risk") and (sizeable or (early and timed)):
        ways.append(f"--entry {flag} if watching began at that age")
    if roles.has("upper", "lower") or len(np.unique(values)) < 2:
        return ways
    near = len(ratios) > 1 and 0.25 < np.median(ratios) < 4 and not timed
    if near and ratios.max() <= 1:
        ways.append(f"--time {flag} --upper {time.flag_value} if each unit failed between the two")
    elif (near and ratios.min() >= 1) or headings.is_upper_name(name):
        ways.append(f"--upper {flag} if each unit failed between the two")
    return ways


def refuse_modes_as_levels(roles: Roles, rows: Rows) -> None:
    """Split by its way of failing, each part would lack the survivors and the other failures."""
    for column in (*roles.covariates, *filter(None, [roles.taken.get("group")])):
        words = column.each([names_survivors(text) for text in column.texts])
        words = words[np.searchsorted(column.lines, rows.lines)]
        if words.any() and (not knows_fates(roles) or np.array_equal(words, rows.upper == np.inf)):
            raise FileError(
                f"Column {column} marks survivors, so it says how lives ended and not what kind "
                f"of unit each was. Give it as --mode {column.flag_value} instead."
            )


def summary_error(line: int, what: str) -> FileError:
    return FileError(
        f"Line {line} looks like a total or other summary ({what}), not a unit. Give "
        f"--skip-line {line} if it is one, or --keep-line {line}."
    )


def refuse_summaries(columns: list[Column], options: ReadOptions) -> None:
    for column in columns:
        for place, text in enumerate(column.texts):
            if is_summary(text):
                lines = np.unique(column.lines[: len(column.codes)][column.codes == place])
                # On many rows, or away from the margin, it is a value such as a grade.
                leading = column.number == 1 or text.startswith("=")
                rare = (leading and len(lines) == 1) or "total" in text.casefold()
                for line in lines[~np.isin(lines, options.keep_line) & rare]:
                    raise summary_error(line, repr(text[:40]))
