"""Decide which column is which, or say which flag would."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from ..._observations import headings
from .columns import Column, is_missing, listing
from .counts import ask_about_units, exceeding, refuse_totals, whole_numbers
from .dates import is_date
from .events import looks_like_events, names_kinds_of_censoring
from .life_tables import falls_by_failures
from .numbers import rough_values
from .options import ROLE_FLAGS, FileError, ReadOptions
from .times import is_time, unit_of


@dataclasses.dataclass
class Roles:
    """``free`` columns have no role yet."""

    free: list[Column]
    has_header: bool
    leftmost: Column | None = None
    taken: dict[str, Column] = dataclasses.field(default_factory=dict)
    covariates: list[Column] = dataclasses.field(default_factory=list)
    stresses: dict[int, str] = dataclasses.field(default_factory=dict)  # by column: the flag
    ignored: list[Column] = dataclasses.field(default_factory=list)

    def claim(self, column: Column) -> Column:
        if all(x is not column for x in self.free):
            raise FileError(f"Column {column} is given two roles.")
        self.free = [x for x in self.free if x is not column]
        return column

    def take(self, role: str, candidates: list[Column]) -> None:
        """The one candidate, unless the role is filled."""
        if role in self.taken or not candidates:
            return
        if len(candidates) > 1:
            flag = f"--{role}" if role in ROLE_FLAGS else "--ignore for the others"
            raise FileError(
                f"The {role} may be any of columns {listing(candidates)}. Choose with {flag}."
            )
        self.taken[role] = self.claim(candidates[0])

    def named(
        self, test: Callable[[str], bool], holds: Callable[[str], bool] | None = None
    ) -> list[Column]:
        return [x for x in self.free if test(x.heading) and (holds is None or x.mostly(holds))]

    @property
    def failures_out_of_units(self) -> bool:
        """Whether one column counts failures, and another the units that could have failed."""
        return self.has("failures") and self.has("count", "at_risk")

    def has(self, *roles: str) -> bool:
        return any(role in self.taken for role in roles)


def _by_flag(columns: list[Column], wanted: str, flag: str) -> Column:
    key = " ".join(wanted.split()).casefold()
    found = [column for column in columns if column.heading.casefold() == key]
    found = found or [column for column in columns if str(column.number) == key]
    if len(found) > 1:
        raise FileError(
            f"Two columns are called {wanted!r}. Give --{flag} the column's number instead."
        )
    if not found:
        raise FileError(
            f"--{flag}: there is no column {wanted!r}. The columns are: {listing(columns)}."
        )
    return found[0]


def numbers_the_rows(column: Column) -> bool:
    top, first = column.texts[:50], 0 if column.texts[0] == "0" else 1
    return column.all_differ and len(top) > 2 and top == [str(i + first) for i in range(len(top))]


def is_index(column: Column, roles: Roles) -> bool:
    unnamed = column is roles.leftmost and not column.heading and column.all_differ
    return (roles.has_header and unnamed) or numbers_the_rows(column)


def assign_roles(columns: list[Column], has_header: bool, options: ReadOptions) -> Roles:
    if options.event is not None and options.censored is not None:
        raise FileError("Give --event or --censored, not both.")
    columns = [column for column in columns if column.heading or any(column.texts)]
    roles = Roles(columns, has_header, columns[0] if len(columns) > 1 else None)
    for flag in ROLE_FLAGS:
        wanted = getattr(options, flag)
        if wanted is not None and not (flag == "event" and wanted == options.mode):
            roles.take(flag, [_by_flag(columns, wanted, flag.replace("_", "-"))])
    for flag in ("arrhenius", "power"):
        roles.stresses |= {_by_flag(columns, x, flag).number: flag for x in getattr(options, flag)}
    if len(roles.stresses) < len(options.arrhenius) + len(options.power):
        raise FileError("A column is given to --arrhenius or --power twice.")
    plain = [_by_flag(columns, x, "covariate") for x in options.covariate]
    stressed = [x for x in columns if x.number in roles.stresses]
    plain = [x for x in plain if x.number not in roles.stresses]
    roles.covariates = [roles.claim(x) for x in (*stressed, *plain)]
    roles.ignored = [roles.claim(_by_flag(columns, x, "ignore")) for x in options.ignore]
    # Without its values, only a heading can show that a column has no part to play.
    unknown = [x for x in roles.free if not headings.is_label_or_condition_name(x.heading)]
    for column in (*roles.taken.values(), *roles.covariates, *unknown):
        column.refuse_uncalculated()
    if roles.has("censored"):
        roles.taken["event"] = roles.taken.pop("censored")
    roles.take("count", roles.named(headings.is_count_name))
    roles.take("unit", [column for column in roles.free if _names_units(column)])
    _find_windows(roles)
    _find_life_table(roles, options)
    _find_two_kinds(roles)
    if roles.has("time") or not roles.has("failures", "suspensions") or _time_candidates(roles):
        _find_time(roles)
    _find_event(roles)
    if not roles.has("event", "kind", "mode") and (options.failure or options.survivor):
        raise FileError("--failure and --survivor need an event column: name it with --event.")
    _check_counts(roles, options)
    return roles


def _check_counts(roles: Roles, options: ReadOptions) -> None:
    if roles.has("failures", "suspensions") and (
        roles.has("event") or (roles.has("count") and roles.has("suspensions", "at_risk"))
    ):
        raise FileError(
            "Columns of failures and suspensions take the place of an event and a count column. "
            "Leave one pair out with --ignore."
        )
    if roles.failures_out_of_units and not roles.has("time"):
        raise FileError("Counts of units and of failures need a column of ages: give --time.")
    if roles.has("at_risk") and not roles.has("failures"):
        raise FileError("--at-risk needs the column that counts failures: give --failures COL.")
    if roles.has("count") and roles.has("failures"):
        refuse_totals(*(roles.taken[role] for role in ("time", "count", "failures")))
    event, told = roles.taken.get("event"), options.failure or options.survivor
    if event is None or told or looks_like_events(event) or not roles.has("time"):
        return
    others = [roles.taken["count"]] if roles.has("count") else _unknown(roles)
    if headings.is_failure_name(event.heading) and (units := exceeding(event, others)):
        ask_about_units(roles.taken["time"], units[0], event)


def _unknown(roles: Roles) -> list[Column]:
    """The free columns, with those last whose headings say what they are."""
    others = [x for x in roles.free if not is_index(x, roles)]
    return sorted(others, key=lambda x: headings.is_label_or_condition_name(x.heading))


def _find_life_table(roles: Roles, options: ReadOptions) -> None:
    """Whatever their headings, one column that falls by just what another counts is no accident."""
    if roles.has("at_risk"):
        roles.take("failures", roles.named(headings.is_failure_name, is_time))
    if roles.has("at_risk", "event", "count", "mode") or options.failure or options.survivor:
        return
    told = roles.taken.get("failures")
    whole = [(x, whole_numbers(x, blank=0)) for x in ([told] if told else []) + roles.free[:12]]
    counts = [(x, y) for x, y in whole if y is not None]
    for (at_risk, left), (failures, failed) in itertools.permutations(counts, 2):
        # Ages that fall by 1 beside a column of events would pass too.
        telling = failed.max() > 1 and np.ptp(failed) > 0 and np.all(left >= failed)
        mine = at_risk is not told and (told is None or failures is told)
        if telling and mine and falls_by_failures(left, failed):
            roles.take("at_risk", [at_risk])
            roles.take("failures", [failures])
            return
    # Beside a count of failures, a larger count is no rival to the one column named as a time.
    timed, counted = (
        roles.named(x, is_time) for x in (headings.is_time_name, headings.is_failure_name)
    )
    counted = [told] if told else [x for x in counted if not looks_like_events(x)]
    others = [x for x in _unknown(roles) if not headings.is_time_name(x.heading)]
    if len(timed) == len(counted) == 1 and exceeding(counted[0], others) and not roles.has("upper"):
        roles.take("time", timed)


def _names_units(column: Column) -> bool:
    units = [unit_of(text) for text in column.texts[:20]]
    spelled = headings.is_unit_name(column.heading) or max(map(len, column.texts[:20])) > 1
    return (
        spelled
        and len(set(units) - {None}) >= min(len(units), 2)
        and column.mostly(lambda x: bool(unit_of(x)))
    )


def _is_time_or_date(text: str) -> bool:
    return is_time(text) or is_date(text)


def _find_windows(roles: Roles) -> None:
    def kinds(column: Column) -> bool:
        agrees = headings.is_known_name(column.heading) or "type" in column.heading.casefold()
        return names_kinds_of_censoring(column, agrees)

    roles.take("kind", [column for column in roles.free if kinds(column)])
    roles.take(
        "left", list(filter(looks_like_events, roles.named(headings.is_left_censoring_name)))
    )
    entries = roles.named(headings.is_entry_name, is_time)
    roles.take(
        "entry",
        [x for x in entries if not numbers_the_rows(x) and len(roles.free) + roles.has("time") > 1],
    )
    lower = roles.named(headings.is_lower_name)
    lower = [x for x in lower if x.mostly(is_time) or all(map(is_missing, x.texts))]
    upper = [
        x
        for x in roles.named(headings.is_upper_name)
        if not looks_like_events(x) or x.mostly(is_time)
    ]
    time = roles.taken.get("time")
    if time is None and (roles.has("upper") or (lower and upper)):
        roles.take("time", lower)
        time = roles.taken.get("time")
    if time is not None and headings.is_lower_name(time.heading):
        roles.take("upper", upper or roles.named(headings.is_time_name, is_time))
    elif not roles.has("upper"):
        roles.take("lower", [x for x in lower if headings.is_last_inspection_name(x.heading)])


def _find_two_kinds(roles: Roles) -> None:
    """Failures and suspensions in columns of their own: counts beside a time, or else times."""
    failures = roles.named(headings.is_failure_name, is_time)
    removed = roles.named(headings.is_censoring_name, is_time)
    if roles.has("failures", "suspensions"):
        roles.take("failures", failures)
        roles.take("suspensions", [x for x in removed if headings.is_removal_name(x.heading)])
    if roles.has("event", "failures", "suspensions") or (len(failures), len(removed)) != (1, 1):
        return
    pair = (failures[0], removed[0])
    values = np.array([rough_values(column) for column in pair])
    others = [x for x in _time_candidates(roles) if x is not pair[0] and x is not pair[1]]
    if others or roles.has("time"):
        if any(headings.is_time_name(x.heading) for x in pair):
            return
        flags = np.all(np.nan_to_num(values).sum(0) == 1)
        if flags and (roles.has("count") or roles.named(headings.may_be_count_name, is_time)):
            return
        clear, what = (
            flags or headings.is_removal_name(pair[1].heading),
            "count the units that failed and that were taken off test at each time",
        )
    else:
        if looks_like_events(pair[1]):
            return
        clear = np.isnan(values).any() or "susp" in pair[1].heading.casefold()
        what = "list the times of different units"
    if not clear:
        raise FileError(
            f"If columns {listing(pair)} {what}, give --failures {pair[0].flag_value} "
            f"--suspensions {pair[1].flag_value}. If the second counts the units still on test, "
            "rewrite it as those taken off at each time."
        )
    roles.take("failures", failures)
    roles.take("suspensions", removed)


def _time_candidates(roles: Roles) -> list[Column]:
    """The columns of numbers or durations that are not plainly something else."""

    def could_be(column: Column) -> bool:
        name = column.heading
        if not column.mostly(is_time):
            return False
        if headings.is_time_name(name):
            return True
        labels = headings.is_label_name(name) or (roles.has_header and is_index(column, roles))
        other = headings.is_condition_name(name) or headings.is_event_name(name)
        return not (labels or other or looks_like_events(column))

    found = list(filter(could_be, roles.free))
    # A row number is no time, unless nothing else could be.
    return [x for x in found if x.heading or not numbers_the_rows(x)] or found


def _find_time(roles: Roles) -> None:
    candidates, dates = _time_candidates(roles), [x for x in roles.free if x.mostly(is_date)]
    named = [x for x in candidates if headings.is_time_name(x.heading)]
    strong = [x for x in named if not headings.is_weak_time_name(x.heading)]
    if not roles.has("time") and roles.has("origin") and roles.taken["origin"].mostly(is_date):
        roles.take("time", dates)
    elif not roles.has("time") and len(dates) > 1 and not strong:
        _between_dates(roles, dates, candidates)
    elif not roles.has("time"):
        refuse_start_and_end(candidates, candidates, roles)
        # A column that fails to parse must not leave the field to one that does.
        broken = [
            x
            for x in roles.named(headings.is_time_name)
            if any(x.texts) and not x.mostly(_is_time_or_date) and not looks_like_events(x)
        ]
        rivals = [
            x for x in roles.free if not x.mostly(is_time) and x.mostly(lambda y: y[:1].isdigit())
        ]
        rivals = [
            x for x in rivals if not headings.is_label_name(x.heading) and not x.mostly(is_date)
        ]
        contenders = named if strong else [*candidates, *broken, *rivals] if candidates else broken
        alone = roles.free if len(roles.free) + len(roles.ignored) == 1 and not roles.taken else []
        roles.take("time", list({x.number: x for x in contenders}.values()) or alone)
    if not roles.has("time"):
        where = f" among {listing(roles.free)}" if roles.free else ", since each has another role"
        raise FileError(
            f"No column of times was found{where}. Name it with --time, "
            "and for dates also the column where lives begin with --origin."
        )
    if roles.taken["time"].mostly(is_date) and not roles.has("origin"):
        roles.take("origin", [x for x in roles.free if x.mostly(is_date)])
        if not roles.has("origin"):
            raise FileError(
                f"Column {roles.taken['time']} holds dates. Name the column of dates on which "
                "lives began with --origin."
            )


def _between_dates(roles: Roles, dates: list[Column], numbers: list[Column]) -> None:
    starts = [
        x for x in dates if headings.is_start_name(x.heading) or "service" in x.heading.casefold()
    ]
    starts = [x for x in starts if not headings.is_end_name(x.heading)]
    ends = [x for x in dates if headings.is_end_name(x.heading)]
    if len(dates) > 2 or len(starts) != 1 or len(ends) != 1 or numbers:
        other = f", or just --time for one of {listing(numbers)}" if numbers else ""
        raise FileError(
            f"Columns {listing(dates)} hold dates. Give --origin COL --time COL for those on "
            f"which each life began and ended{other}."
        )
    roles.take("origin", starts)
    roles.take("time", ends)


def refuse_start_and_end(starts: list[Column], ends: list[Column], roles: Roles) -> None:
    """Two such columns of numbers have three readings."""
    for start in starts:
        name = start.heading
        begins = headings.is_start_name(name) or headings.is_lower_name(name)
        others = [x for x in ends if x is not start]
        others = [x for x in others if headings.is_end_name(x.heading)] or others
        if (
            begins
            and not headings.is_condition_name(name)
            and len(others) == 1
            and not roles.has("entry", "origin", "upper", "lower")
        ):
            a, b = start.flag_value, others[0].flag_value
            raise FileError(
                f"Columns {start} and {others[0]} can be read in several ways. If the first is "
                f"the age at which watching began, give --entry {a} --time {b}. If each unit "
                f"failed between the two, --time {a} --upper {b}. If the life is their "
                f"difference, --origin {a} --time {b}. Otherwise --ignore {a}."
            )


def _find_event(roles: Roles) -> None:
    if roles.has("failures", "suspensions"):
        return
    if not roles.has_header or not any(x.heading for x in roles.taken.values()):
        unnamed = [
            x for x in roles.free if not x.heading and not (roles.has_header and is_index(x, roles))
        ]
        return roles.take("event", list(filter(looks_like_events, unnamed)))
    named = [
        column
        for column in roles.free
        if (headings.is_event_name(column.heading) and not column.mostly(is_date))
        or (headings.is_censoring_name(column.heading) and looks_like_events(column))
    ]
    roles.take("event", list(filter(looks_like_events, named)) or named)
