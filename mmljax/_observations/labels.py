"""Users' labels: those of rows, which must agree with their positions, and those in cells."""

import collections
import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .forms import is_arrow_dictionary, is_censored_data, is_pandas
from .status import DataError

# What NumPy, pandas, Polars and Arrow write for these values when they make a column text. The
# case matters: "NAT" and "Nan" are names.
_MISSING_AS_TEXT = ("nan", "NaN", "<NA>", "NaT")
_NOTHING_AS_TEXT = re.compile(r"|None|[Ff]alse|-?0(\.0*)?")


def require_same_order(columns: Mapping[str, Any], settings: Mapping[str, Any] = {}) -> None:
    """Refuse two arguments that hold the same labels in different orders.

    ``columns`` have a value for each row, on their last axis. ``settings`` have one for each
    dataset. Both are keyed by the name that an error should use.
    """
    given = {name: x for name, x in columns.items() if x is not None}
    if len(given) > 1 and any(map(is_censored_data, given.values())):
        others = [name for name, x in given.items() if not is_censored_data(x)]
        raise DataError(
            f"CensoredData reorders its rows, so they cannot be paired with {', '.join(others)}. "
            "Pass the times themselves, with event or upper."
        )
    rows = {name: x.axes[-1] for name, x in given.items() if is_pandas(x)}
    datasets = {name: x.index for name, x in given.items() if is_pandas(x) and x.ndim == 2}
    _compare(rows, "rows")
    _compare(datasets | {name: x.index for name, x in settings.items() if is_pandas(x)}, "datasets")
    # A batch may also be a list, with a series for each dataset.
    lists = {
        k: x for k, x in given.items() if isinstance(x, list | tuple) and x and is_pandas(x[0])
    }
    shared = {name: given[name] for name in rows}
    for place, own in enumerate(zip(*lists.values(), strict=False)):
        require_same_order(shared | {f"{k}[{place}]": x for k, x in zip(lists, own, strict=True)})


def text_column(values: Any, name: str, **others: Any) -> np.ndarray:
    """A column of text or categories as an array of objects, with ``None`` where one is missing.

    Its labels are checked against those of the ``others``, which are the dataset's other columns.
    Text such as ``"nan"`` stays a label, with a warning. ``"None"`` is too common a level for one.

    >>> text_column(["north", float("nan"), 0], "group", time=[3.0, 4.0, 5.0]).tolist()
    ['north', None, 0]
    """
    cells = _cells(values, name, others)
    if lost := [x for x in set(cells.ravel().tolist()) if _as_text(x) in _MISSING_AS_TEXT]:
        warnings.warn(
            f"{name} holds the text {min(map(_as_text, lost))!r}, which is taken as a label like "
            "any other. If it is a missing value that was turned into text, pass the column as it "
            "was before, or as a list with None there. Otherwise give it another name.",
            UserWarning,
            stacklevel=2,
        )
    return cells


def mode_column(values: Any, **others: Any) -> np.ndarray:
    """Each row's mode of failure as in ``text_column``, with ``None`` for a survivor.

    >>> mode_column(np.array(["wear", np.nan, 0.0])).tolist()
    ['wear', None, None]
    """
    cells = _cells(values, "mode", others)
    flat = cells.ravel().tolist()
    survivors = set(filter(is_no_mode, set(flat)))
    cells[np.array([x in survivors for x in flat], bool).reshape(cells.shape)] = None
    return cells


def is_no_mode(mode: Any) -> bool:
    """Whether ``mode`` is 0, false, blank or missing, or the text that such a value becomes."""
    text = _as_text(mode)
    return mode == 0 or text in _MISSING_AS_TEXT or bool(_NOTHING_AS_TEXT.fullmatch(text))


def _as_text(label: Any) -> str:
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _cells(values: Any, name: str, others: Mapping[str, Any]) -> np.ndarray:
    require_same_order({**others, name: values})
    if is_arrow_dictionary(values):
        values = values.to_pylist()
    cells = np.array(values.tolist() if np.ma.isMaskedArray(values) else values, object)
    flat = cells.ravel().tolist()
    if kinds := [x.__name__ for x in set(map(type, flat)) if x.__hash__ is None]:
        raise DataError(f"{name} must have one value in each row, but holds a {kinds[0]}.")
    cells[np.array([_is_missing(x) for x in flat], bool).reshape(cells.shape)] = None
    return cells


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _compare(indexes: dict[str, Any], what: str) -> None:
    distinct: dict[str, Any] = {}
    for name, index in indexes.items():
        if not any(index.equals(other) for other in distinct.values()):
            distinct[name] = index
    for (first, ours), (second, theirs) in itertools.combinations(distinct.items(), 2):
        if len(ours) == len(theirs) and _reordered(_listed(ours), _listed(theirs)):
            raise DataError(
                f"{first} and {second} have the same labels for their {what}, in different "
                "orders. To pair them by label, put them in one order first, with sort_index or "
                "reindex. To pair them by position, drop the labels with to_numpy()."
            )


def _listed(index: Any) -> list:
    return [None if _is_missing(label) else label for label in index.tolist()]


def _reordered(ours: list, theirs: list) -> bool:
    return ours != theirs and collections.Counter(ours) == collections.Counter(theirs)
