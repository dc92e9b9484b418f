"""A study's tidy table."""

import dataclasses
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._inference import tables
from .._observations.schemes import Inspections
from .kernel import Cell, Tally

FORMAT = "mmljax-study"
FORMAT_VERSION = 1
_INFINITE_NOTE = (
    "\nA mean is infinite if one sample's value is, as when only one of the estimate and the truth"
    "\nsays that a life is never reached. The metrics 'infinite' and 'unbounded' give the shares of"
    "\nestimates and of upper bounds that were infinite."
)


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult:
    """The result of ``monte_carlo``: a row for each cell, estimator, quantity and metric.

    ``se`` is the Monte Carlo standard error of ``value``. ``difference`` is the value less the
    baseline's, over the samples where both succeeded, and has ``difference_se``. The replicates are
    split into ``used``, ``failed`` (no estimate) and ``dropped`` (by rule).

    A mean over values that include infinity is infinite. The metric ``infinite`` is the share of
    such estimates, and ``unbounded`` the share of intervals with no upper end.

    Attributes:
        rows: a dict for each row. Besides those above, its keys are ``cell``, ``family``, the true
            parameters, ``n``, ``censoring``, ``estimator``, ``quantity`` and ``metric``.
    """

    rows: list[dict[str, Any]]

    def where(self, **values: Any) -> "StudyResult":
        """The rows with these values in these columns, as in ``where(metric="mse", n=10)``."""
        unknown = [name for name in values if self.rows and name not in self.rows[0]]
        if unknown:
            raise KeyError(f"No column {unknown[0]!r}. The columns are: {', '.join(self.rows[0])}.")
        return StudyResult(
            [row for row in self.rows if all(row[k] == v for k, v in values.items())]
        )

    def row(self, **values: Any) -> dict[str, Any]:
        """The one row with these values in these columns. Otherwise it raises ``KeyError``."""
        rows = self.where(**values).rows
        if len(rows) != 1:
            raise KeyError(f"{len(rows)} rows match {values}, not one.")
        return rows[0]

    def to_dict(self) -> dict[str, Any]:
        """A copy of the table as plain Python values, under ``"rows"``."""
        return {"rows": [dict(row) for row in self.rows]}

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        return tables.data_frame(self.rows)

    def to_csv(self, path: str | os.PathLike | None = None) -> str:
        """The table as CSV text, also written to ``path`` if given."""
        return _written(tables.csv_text(self.rows), path)

    def to_json(self, path: str | os.PathLike | None = None) -> str:
        """The table as JSON text, also written to ``path`` if given."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, "rows": self.rows}
        return _written(json.dumps(tables.json_ready(content), indent=1), path)

    @classmethod
    def from_json(cls, source: str | os.PathLike) -> "StudyResult":
        """Read what ``to_json`` wrote, from its path or its text."""
        is_text = isinstance(source, str) and source.lstrip().startswith("{")
        name = "This text" if is_text else str(source)
        try:
            content = json.loads(str(source) if is_text else Path(source).read_bytes())
            kind, version = content["format"], content["format_version"]
            if kind == FORMAT and version == FORMAT_VERSION:
                return cls([_restored(row) for row in content["rows"]])
        except (KeyError, TypeError, ValueError):
            kind = None
        if kind == FORMAT:
            raise ValueError(
                f"{name} has format version {version}, and this mmljax reads {FORMAT_VERSION}."
            )
        raise ValueError(f"{name} is not what StudyResult.to_json writes, or is damaged.")

    def __repr__(self) -> str:
        if not self.rows:
            return "StudyResult with no rows"
        names = [name for name in self.rows[0] if any(row[name] is not None for row in self.rows)]
        body = [[tables.number(row[name], 4) for name in names] for row in self.rows]
        table = tables.text_table([names, *body], left=names.index("value"))
        return table + _INFINITE_NOTE * any(math.isinf(row["value"]) for row in self.rows)


def _restored(row: dict[str, Any]) -> dict[str, Any]:
    """JSON holds infinity as text, and null for both NaN and the absence of a baseline."""
    paired = ("difference", "difference_se") if row["difference"] is not None else ()
    return row | {
        x: math.nan if row[x] is None else float(row[x]) for x in ("value", "se", *paired)
    }


def _written(text: str, path: str | os.PathLike | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text


def describe_scheme(scheme: Any) -> str:
    if scheme is None:
        return "complete"
    if isinstance(scheme, Inspections):
        return f"Inspections({', '.join(f'{float(x):.12g}' for x in scheme.times)})"
    values = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    given = (f"{name}={float(value):.12g}" for name, value in values.items() if value is not None)
    return f"{type(scheme).__name__}({', '.join(given)})"


def _mean_and_error(sums: np.ndarray) -> tuple[float, float]:
    count, total, squares = sums[:3].tolist()
    if count < 2:
        return (total if count else math.nan), math.nan
    return total / count, math.sqrt(max(squares - total * total / count, 0) / (count - 1) / count)


def _variance_and_error(sums: np.ndarray) -> tuple[float, float]:
    count = float(sums[0])
    if count < 2:
        return math.nan, math.nan
    with np.errstate(all="ignore"):
        _, m1, m2, m3, m4 = sums / count
        variance = m2 - m1**2
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return float(variance * count / (count - 1)), math.sqrt(
            max(fourth - variance**2, 0) / count
        )


def _rows(
    index: int, cell: Cell, tally: Tally, replicates: int, parameters: list[str]
) -> Iterator[dict]:
    values = {name: float(value) for name, value in cell.params.to_dict().items()}
    head = {"cell": index, "family": cell.params.name} | {
        name: values.get(name) for name in parameters
    }
    head |= {"n": cell.n, "censoring": describe_scheme(cell.scheme)}
    sums, kept = dict(zip(tally.labels, tally.sums, strict=True)), int(tally.kept)
    for label, own in sums.items():
        if label.paired:
            continue
        value, error = (_variance_and_error if label.metric == "variance" else _mean_and_error)(own)
        paired = sums.get(label._replace(paired=True))
        difference, difference_error = (None, None) if paired is None else _mean_and_error(paired)
        yield head | {
            "estimator": label.estimator,
            "quantity": label.quantity,
            "metric": label.metric,
            "value": value,
            "se": error,
            "difference": difference,
            "difference_se": difference_error,
            "used": int(own[0]),
            "failed": kept - int(own[0]),
            "dropped": replicates - kept,
        }


def tabulate(cells: list[Cell], tallies: list[Tally], replicates: int) -> StudyResult:
    parameters = list(dict.fromkeys(name for cell in cells for name in cell.params.to_dict()))
    pairs = enumerate(zip(cells, tallies, strict=True))
    return StudyResult(
        [row for i, pair in pairs for row in _rows(i, *pair, replicates, parameters)]
    )
