"""The columns that were left out, beside the units of the rows that were sampled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._observations import headings
from .columns import Column, is_missing
from .counts import whole_numbers
from .dates import is_date
from .events import marks_survivor
from .levels import merged_levels
from .life_tables import could_be_at_risk
from .measures import bare_numbers, holds_measures
from .numbers import rough_values
from .repairs import look_like_repairs
from .roles import Roles, is_index
from .rows import Rows

MOST_LEVELS = 20


class Spare(NamedTuple):
    """A column that could be a covariate or a group. Its values are NaN where missing."""

    column: Column
    values: np.ndarray
    categorical: bool


def spares_of(roles: Roles, rows: Rows, warnings: list[str]) -> Iterator[Spare]:
    """One that names modes, or units that were repaired, gets a warning instead."""
    warnings += _lost_survivors(roles)
    for column in roles.free:
        if not any(column.texts) or is_index(column, roles) or column.mostly(is_date):
            continue
        places = np.searchsorted(column.lines, rows.lines)
        codes, numeric = column.codes[places], holds_measures(column)
        label = headings.is_label_name(column.heading)
        if _names_modes(column, codes, rows):
            if not roles.has("mode"):
                warnings.append(
                    f"Column {column} seems to name the ways of failing, which are mixed here. "
                    f"To fit each, give --mode {column.flag_value}."
                )
        elif (label or not numeric) and look_like_repairs(column, codes, rows):
            warnings.append(
                f"Units in column {column} repeat with rising ages, which looks like repairs. Each "
                "row was taken as a separate life from new. If a repair makes a unit as good as "
                "new, give the time since the last one instead. Otherwise no lifetime law applies."
            )
        elif numeric and not label:
            values = rough_values(column._replace(texts=bare_numbers(column)))[places]
            if not _measures_use(column, values, rows):
                yield Spare(column, values, False)
        else:
            names, codes = merged_levels(column.texts, codes, "", [])
            missing = np.array([is_missing(name) for name in names])[codes]
            if len(names) <= min(MOST_LEVELS, len(codes) / 2):
                yield Spare(column, np.where(missing, np.nan, codes), True)


def _lost_survivors(roles: Roles) -> Iterator[str]:
    """A life table's units at risk, if they were ignored."""
    if not roles.has("failures") or roles.has("at_risk", "suspensions", "count"):
        return
    failed = whole_numbers(roles.taken["failures"], blank=0)
    for column in roles.ignored:
        at_risk = whole_numbers(column)
        if failed is not None and at_risk is not None and could_be_at_risk(at_risk, failed):
            yield (
                f"If column {column} counts the units at risk, {at_risk[0] - failed.sum():,.0f} "
                f"survivors are missing, and every life here is too short. Give --at-risk "
                f"{column.flag_value} in place of --ignore."
            )


def _names_modes(column: Column, codes: np.ndarray, rows: Rows) -> bool:
    """Its failures have a few labels, and its survivors none of those."""
    survived = rows.upper == np.inf
    of_failures, of_survivors = ({column.texts[i] for i in codes[x]} for x in (~survived, survived))
    labels = [x for x in of_failures if not marks_survivor(x)]
    if not 1 < len(labels) <= min(MOST_LEVELS, np.sum(~survived) - 1):
        return False
    unlabelled = all(map(marks_survivor, of_survivors))
    named = headings.is_mode_name(column.heading)
    return unlabelled and (named or (bool(of_survivors) and len(labels) == len(of_failures)))


def _measures_use(column: Column, values: np.ndarray, rows: Rows) -> bool:
    """Cycles beside hours are another clock: they follow the life, and do not explain it."""
    if headings.is_time_name(column.heading) and not headings.is_weak_time_name(column.heading):
        return True
    usable = (values > 0) & (rows.time > 0)
    if usable.sum() < 3 or len(np.unique(values)) <= len(values) / 2:
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(np.log([values[usable], rows.time[usable]]))[0, 1] > 0.97)
