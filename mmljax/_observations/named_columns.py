"""The tables that covariates arrive in: pandas, Polars, Arrow, NumPy records and mappings."""

from collections.abc import Mapping, Sequence
from typing import Any

from .forms import column_names, is_arrow_dictionary, is_pandas
from .status import DataError


def as_table(x: Any) -> dict[Any, Any] | None:
    """The columns by name, or ``None`` if ``x`` has no names. A series is one column."""
    if isinstance(x, Mapping):
        return dict(x)
    if isinstance(x, tuple) and hasattr(x, "_asdict"):
        return x._asdict()
    if isinstance(x, list | tuple):
        return _gathered(x)
    if (names := column_names(x)) is not None:
        return {name: x[name] for name in _distinct(names)}
    name = getattr(x, "name", None)
    return {name: x} if isinstance(name, str) and name else None


def columns_of(x: Any) -> dict[str, Any]:
    """Covariates ``x`` as the mapping of named columns that ``require_same_order`` takes."""
    if isinstance(x, Mapping | list | tuple) and (table := as_table(x)) is not None:
        return {f"x[{name!r}]": column for name, column in table.items()}
    # A frame of covariates has its rows on the first axis.
    return {"x": x.index.to_series() if is_pandas(x) else x}


def matched(x: Any, names: Sequence[Any], named: bool) -> dict[Any, Any] | None:
    """The columns of ``x`` that a fit knows by ``names``, or ``None`` if ``x`` has no names.

    Unless the fit's own covariates were ``named``, the names are made up.
    """
    if not _is_series(x):
        table = as_table(x)
    elif not _is_row(x, names, named):
        table = {x.name if named and x.name is not None else names[0]: x}
    else:
        table = None if _is_unlabelled(x) and not x.index.isin(names).any() else _as_row(x)
    if table is None:
        return None
    if not named and len(table) == len(names) and table.keys().isdisjoint(names):
        _require_an_order(x, list(table), names)
        return dict(zip(names, table.values(), strict=True))
    if absent := [name for name in names if name not in table]:
        raise DataError(f"x lacks the column {absent[0]!r}. It has {list(table)[:20]}.")
    return {name: table[name] for name in names}


def declared_levels(column: Any) -> list | None:
    """A categorical column's levels, if it keeps them in an order."""
    if is_arrow_dictionary(column):
        chunks = getattr(column, "chunks", [column])
        return list(dict.fromkeys(x for chunk in chunks for x in chunk.dictionary.to_pylist()))
    levels = getattr(getattr(column, "dtype", None), "categories", None)
    return levels.to_list() if hasattr(levels, "to_list") else None  # type: ignore[union-attr]


def _distinct(names: list) -> list:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(f"x has more than one column named {repeated!r}.")
    return names


def _gathered(items: Sequence[Any]) -> dict[Any, Any] | None:
    """Columns by name, from a list of named rows or of a table for each dataset; else ``None``."""
    if not items or _as_row(items[0]) is None or all(map(_is_unlabelled, items)):
        return None
    tables = [_as_row(item) or {} for item in items]
    if any(table.keys() != tables[0].keys() for table in tables):
        raise DataError(f"Every item of x needs the columns of the first, {list(tables[0])}.")
    return {name: [table[name] for table in tables] for name in tables[0]}


def _is_series(x: Any) -> bool:
    return is_pandas(x) and x.ndim == 1


def _is_unlabelled(x: Any) -> bool:
    return _is_series(x) and list(x.index) == list(range(len(x)))


def _as_row(x: Any) -> dict[Any, Any] | None:
    return dict(zip(_distinct(list(x.index)), x, strict=True)) if _is_series(x) else as_table(x)


def _is_row(series: Any, names: Sequence[Any], named: bool) -> bool:
    """Whether a series is a frame's row, indexed by the columns' names, rather than a column."""
    if len(names) != 1:
        return True
    if series.name == names[0]:
        return False
    return names[0] in series.index or (named and series.index.inferred_type == "string")


def _require_an_order(x: Any, given: list, names: Sequence[Any]) -> None:
    """Raise unless the columns of ``x`` can be matched by position with a fit's unnamed ones.

    A frame's columns stand in the order of its array, unless their numbers are shuffled.
    """
    x = x[0] if type(x) in (list, tuple) else x
    numbered = all(isinstance(name, int) for name in given)
    unordered = given != sorted(given) if numbered else isinstance(x, Mapping | tuple)
    if unordered and len(names) > 1:
        raise DataError(
            f"The fit's covariates had no names, so {given} cannot be matched with them. Call "
            f"them {list(names)}, or give an array in the fit's order."
        )
