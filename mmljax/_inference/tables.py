"""Plain text tables and data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._model.status import Status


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
