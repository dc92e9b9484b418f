"""Plain text tables and data frames."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._observations.status import Status
from .._runtime.precision import is_traced

_SHOWN_DATASETS = 5
_SHOWN_ROWS = 20


def number(value: Any, digits: int = 6) -> str:
    if value is None:
        return ""
    return f"{value:.{digits}g}" if isinstance(value, float | np.floating) else str(value)


def text_table(rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns; the first ``left`` of them are flush left."""
    cells = [[number(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(width) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def level_in_words(level: float, side: str) -> str:
    """Such as "95% two-sided" or "90% one-sided lower"."""
    return f"{100 * level:g}% {side if side == 'two-sided' else f'one-sided {side}'}"


def status_names(status: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in Status])[np.asarray(status)]


def status_summary(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n:,} {name}" for name, n in zip(status_names(codes), counts, strict=True))


def is_abstract(result: Any, leaf: Any) -> bool:
    """Whether ``result`` has no values to print: it is traced, or its ``leaf`` is no array.

    The latter is so after ``jax.eval_shape``, and after some uses of ``jax.tree.map``.
    """
    return is_traced(result) or not isinstance(leaf, jax.Array | np.ndarray | np.generic)


def datasets_text(title: str, columns: Mapping[str, Any], status: Any) -> str:
    """One dataset's values with any advice, or a table of the first few datasets of a batch."""
    status = np.asarray(status)
    arrays = [np.broadcast_to(x, status.shape) for x in columns.values()]
    if not status.ndim:
        rows = [[name, x.item()] for name, x in zip(columns, arrays, strict=True)]
        return f"{title}\n{text_table(rows)}{advice_line(status)}"
    names = status_names(status.flat[:_SHOWN_DATASETS])
    rows = [[i, name, *(x.flat[i].item() for x in arrays)] for i, name in enumerate(names)]
    table = text_table([["", "status", *columns], *rows], left=2)
    more = "\n..." if status.size > _SHOWN_DATASETS else ""
    return f"{title}, datasets: {status_summary(status)}\n{table}{more}"


def first_rows(columns: Mapping[str, Any]) -> str:
    """A table of columns that broadcast together, cut short if it is long."""
    arrays = np.broadcast_arrays(*columns.values())
    rows = zip(*(x.flat[:_SHOWN_ROWS] for x in arrays), strict=True)
    more = "\n..." if arrays[0].size > _SHOWN_ROWS else ""
    return text_table([list(columns), *rows], left=0) + more


def advice_line(status: Any) -> str:
    """A further line that says why one dataset has no estimate, or nothing if it has one."""
    return f"\n{Status(int(status)).advice}" if int(status) else ""


def plain_values(values: Mapping[str, Any], lists: bool = False) -> dict[str, Any]:
    """Python numbers for scalars, and NumPy arrays or ``lists`` for the rest. Dicts may nest."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return plain_values(value, lists)
        array = np.asarray(value)
        return array if array.ndim and not lists else array.tolist()

    return {name: plain(value) for name, value in values.items()}


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each inner dict's entries in its place. One whose name is taken becomes ``outer.inner``."""
    taken = {name for name, value in values.items() if not isinstance(value, Mapping)}
    flat: dict[str, Any] = {}
    for outer, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{outer}.{name}" if name in taken else name: x for name, x in value.items()}
        else:
            flat[outer] = value
    return flat


def data_frame(columns: Any) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("Data frames need pandas: install mmljax's 'pandas' extra.") from error
    return pd.DataFrame(columns)


def batch_frame(values: Mapping[str, Any]) -> Any:
    """One row for each dataset, in C order."""
    arrays = np.broadcast_arrays(*map(np.asarray, values.values()))
    return data_frame({name: array.ravel() for name, array in zip(values, arrays, strict=True)})


def ragged_frame(values: Mapping[str, Any], kept: np.ndarray) -> Any:
    """Several rows for each dataset: those that ``kept`` marks on its last axis.

    A batch gets a first column, ``dataset``, which numbers the datasets in C order.
    """
    if batch := kept.shape[:-1]:
        values = {"dataset": np.arange(math.prod(batch)).reshape(*batch, 1), **values}
    return data_frame({name: np.broadcast_to(x, kept.shape)[kept] for name, x in values.items()})


def as_text_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky or (isinstance(value, str) and value[:1] in ("\t", "\r")) else value


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(as_text_cell, names))
    writer.writerows([as_text_cell(row.get(name)) for name in names] for row in rows)
    return text.getvalue()


def json_ready(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and the text "inf"."""
    if isinstance(value, dict):
        return {name: json_ready(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(float(value))
    return value
