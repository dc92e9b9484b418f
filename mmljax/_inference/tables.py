"""Plain text tables and data frames."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._observations.status import Status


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


def status_names(status: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in Status])[np.asarray(status)]


def status_summary(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n:,} {name}" for name, n in zip(status_names(codes), counts, strict=True))


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Python numbers for one dataset, NumPy arrays for a batch."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}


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
