"""Other libraries' objects: their tables and columns, and SciPy's ``CensoredData``."""

import sys
from typing import Any

import numpy as np

from .headings import is_censoring_name, is_count_name, is_event_name, is_time_name
from .status import DataError


def is_pandas(value: Any) -> bool:
    """Whether ``value`` is a series or a frame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_arrow_dictionary(value: Any) -> bool:
    """Whether ``value`` is a dictionary-encoded Arrow column.

    Such a column is read as a list, since its NumPy array has other values for its nulls.
    """
    return hasattr(getattr(value, "type", None), "index_type")


def is_censored_data(value: Any) -> bool:
    stats = sys.modules.get("scipy.stats")
    return stats is not None and isinstance(value, stats.CensoredData)


def column_names(table: Any) -> list | None:
    """The column names of a pandas, Polars or Arrow table, or of NumPy records; else ``None``."""
    if type(table).__name__ == "LazyFrame":
        raise DataError("A LazyFrame holds no values yet. Pass the result of its collect().")
    if isinstance(table, np.ndarray | np.void):
        return list(table.dtype.names or ()) or None
    if is_pandas(table):
        return list(table.columns) if table.ndim == 2 else None
    found = (getattr(table, x) for x in ("column_names", "columns") if hasattr(table, x))
    return next(map(list, found), None)


def bounds_of_censored_data(time: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """``(time, upper)``, if ``time`` is a ``scipy.stats.CensoredData``."""
    if not is_censored_data(time):
        return None
    # SciPy gives the values no public names.
    exact, left, right, (lower, upper) = time._uncensored, time._left, time._right, time._interval.T
    return (
        np.concatenate([exact, np.zeros_like(left), right, lower]),
        np.concatenate([exact, left, np.full_like(right, np.inf), upper]),
    )


def refuse_table(time: Any) -> None:
    """Raise if ``time`` is a table whose headings show that it holds one dataset's columns.

    Each of its rows would otherwise be taken for a dataset.
    """
    headings = [str(name) for name in column_names(time) or ()]
    roles = {
        "time": [x for x in headings if is_time_name(x)],
        "event": [x for x in headings if is_event_name(x)],
        "censored": [x for x in headings if is_censoring_name(x) and not is_time_name(x)],
        "count": [x for x in headings if is_count_name(x)],
    }
    all_times = len(roles["time"]) == len(headings) != 1
    if all_times or not (any(roles.values()) or len(headings) == 1):
        return
    others = [x for x in headings if not any(x in names for names in roles.values())]
    call = [f"table[{x!r}]" for x in (roles["time"] or others or ["time"])[:1]]
    flags = [f"table[{x!r}] == 0" for x in roles["censored"]] or [
        f"table[{x!r}]" for x in roles["event"]
    ]
    call += flags[:1] + [f"count=table[{x!r}]" for x in roles["count"][:1]]
    raise DataError(
        f"time is a table with the columns {headings}, and each of its rows would be taken for a "
        f"dataset. Pass the columns apart, as in fit({', '.join(call)}), with 1 for a failure. If "
        "each row really is a dataset, pass table.to_numpy()."
    )
