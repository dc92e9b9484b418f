"""Rows that look like the repairs of a few units, and not like the lives of many."""

import math

import numpy as np

from ..._observations import headings
from .columns import Column, is_missing
from .rows import Rows

_MOST_EACH = 6


def look_like_repairs(column: Column, names: np.ndarray, rows: Rows) -> bool:
    """Whether ``names``, the column's code for each of ``rows``, repeat with rising ages."""
    named = ~np.array([is_missing(text) for text in column.texts])[names]
    if np.any(rows.count != 1) or not named.all() or headings.is_condition_name(column.heading):
        return False
    survived = rows.upper == np.inf
    order = np.lexsort([survived, rows.time, names])
    same = np.diff(names[order]) == 0
    # A unit's rows are failures at rising ages, and then perhaps the age at which it was last seen.
    rising = (np.diff(rows.time[order]) > 0) | survived[order][1:]
    if not same.any() or np.any(same & (survived[order][:-1] | ~rising)):
        return False
    if headings.is_unit_label(column.heading):
        return True
    sizes = np.bincount(names)
    sizes = sizes[sizes > 0]
    each_ends = survived.sum() == len(sizes) > 2 and np.sum(sizes > 1) > 1
    in_order = np.all(np.diff(rows.lines[order])[same] > 0) and np.any(np.diff(rows.time) < 0)
    unlikely = sum(math.lgamma(x + 1) for x in sizes.tolist()) > math.log(100)
    return bool(
        each_ends or (in_order and unlikely and len(sizes) > 2 and sizes.mean() < _MOST_EACH)
    )
