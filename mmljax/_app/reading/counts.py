"""Columns that could count units, judged by their numbers."""

import numpy as np

from ..._observations.headings import is_total_name
from .columns import Column
from .life_tables import could_be_at_risk
from .numbers import rough_values
from .options import FileError, Ways

# A table of single units with a condition beside them has at least so many rows.
_MANY_ROWS = 15


def whole_numbers(column: Column, blank: float = np.nan) -> np.ndarray | None:
    """Each row's, if all are whole and none is negative."""
    values = rough_values(column)
    values = np.where(column.each([not text for text in column.texts]), blank, values)
    return values if np.all((values >= 0) & (values % 1 == 0)) else None


def could_count(values: np.ndarray, rows: np.ndarray) -> bool:
    """``rows`` is equal where two rows have one time and fate, which a count would have merged."""
    distinct = len(np.unique(values))
    repeats = 3 * distinct <= len(values) or len(np.unique(rows)) < len(rows)
    # So many rows of counts would include a few of one unit or so, and none of no units.
    unlike_counts = values.min() == 0 or values.min() > 3
    a_condition = len(values) >= _MANY_ROWS and unlike_counts and distinct > 1 and repeats
    return values.max() > 1 and not a_condition


def exceeding(failures: Column, others: list[Column]) -> list[Column]:
    """The columns that could count the units of which ``failures`` counts some."""
    failed = whole_numbers(failures, blank=0)
    if failed is None:
        return []
    found = [(x, whole_numbers(x)) for x in others if x is not failures]
    return [x for x, y in found if y is not None and np.all(y >= failed) and np.any(y > failed)]


def refuse_totals(time: Column, units: Column, failures: Column) -> None:
    larger = np.all(rough_values(time) > rough_values(units))
    if larger and is_total_name(time.heading, units.heading):
        raise FileError(
            f"Column {time} seems to add up the time of the units that {units} counts, of which "
            f"{failures} counts the failures. Totals of running time are not lives: they give a "
            "failure rate, and say nothing of how it changes with age. Give each unit's own age."
        )


def ways_to_count(time: Column, units: Column, failures: Column) -> Ways:
    """For a column that could count the units of which ``failures`` counts some."""
    refuse_totals(time, units, failures)
    order = np.argsort(rough_values(time), kind="stable")
    both = f"{units.flag_value} --failures {failures.flag_value}"
    ways = {f"--count {both}": f"of each row's own {units}, so many had failed by that age"}
    if could_be_at_risk(rough_values(units)[order], np.nan_to_num(rough_values(failures))[order]):
        return {f"--at-risk {both}": "the rows follow the same units as they age"} | ways
    return ways
