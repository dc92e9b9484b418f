"""A study's tidy table."""

import dataclasses
import json
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._inference import tables
from .._observations.schemes import Inspections
from .kernel import Cell, Tally
from .measures import UNBOUNDED_IF_ANY

FORMAT = "mmljax-study"
FORMAT_VERSION = 1
_LENGTH_NOTE = (
    "\nA mean length is infinite if one interval's is: the data set no bound on that side, or the"
    "\nbound is too large for a float. The metric 'unbounded' gives the share of such intervals."
)
_INFINITE_NOTE = (
    "\nA mean is infinite if one sample's value is, or is too large for a float. Where a life is"
    "\nnever reached or a divergence is infinite, the metric 'infinite' gives the share of such"
    "\nestimates."
)


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult:
    """The result of ``monte_carlo``: a row for each cell, estimator, quantity and metric.

    ``se`` is the Monte Carlo standard error of ``value``. ``difference`` is the value less the
    baseline's, over the samples where both succeeded, and has ``difference_se``. The replicates are
    split into ``used``, ``failed`` (no estimate) and ``dropped`` (by rule).

    A mean over values that include infinity is infinite. The metric ``infinite`` is the share of
    such estimates, and ``unbounded`` the share of intervals with an infinite end.

    Attributes:
        rows: a dict for each row. Besides those above, its keys are ``cell``, ``family``, the true
            parameters, ``n``, ``censoring``, ``estimator``, ``quantity`` and ``metric``. A
            parameter that is named like another column has ``true_`` in front, as in ``true_n``.
    """

    rows: list[dict[str, Any]]

    def where(self, /, **values: Any) -> "StudyResult":
        """The rows with these values in these columns, as in ``where(metric="mse", n=10)``."""
        unknown = [name for name in values if self.rows and name not in self.rows[0]]
        if unknown:
            raise KeyError(f"No column {unknown[0]!r}. The columns are: {', '.join(self.rows[0])}.")
        return StudyResult(
            [row for row in self.rows if all(row[k] == v for k, v in values.items())]
        )

    def row(self, /, **values: Any) -> dict[str, Any]:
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
        infinite = {row["metric"] for row in self.rows if math.isinf(row["value"])}
        others = infinite - {"length"}
        return table + _INFINITE_NOTE * bool(others) + _LENGTH_NOTE * ("length" in infinite)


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


def _scores(tally: Tally, replicates: int, unbounded: set[str]) -> Iterator[dict]:
    """One cell's rows, but for its settings. The ``unbounded`` quantities get that metric."""
    sums, kept = dict(zip(tally.labels, tally.sums, strict=True)), int(tally.kept)
    for label, own in sums.items():
        occasional = label.metric == UNBOUNDED_IF_ANY
        if label.paired or (occasional and label.quantity not in unbounded):
            continue
        value, error = (_variance_and_error if label.metric == "variance" else _mean_and_error)(own)
        paired = sums.get(label._replace(paired=True))
        difference, difference_error = (None, None) if paired is None else _mean_and_error(paired)
        yield {
            "estimator": label.estimator,
            "quantity": label.quantity,
            "metric": "unbounded" if occasional else label.metric,
            "value": value,
            "se": error,
            "difference": difference,
            "difference_se": difference_error,
            "used": int(own[0]),
            "failed": kept - int(own[0]),
            "dropped": replicates - kept,
        }


def _parameter_columns(names: Iterable[str], taken: set[str]) -> dict[str, str]:
    """The column of each true parameter, which keeps clear of those that are ``taken``."""
    columns = {name: name for name in names}
    for name in [name for name in columns if name in taken]:
        column = name
        while column in taken or column in columns.values():
            column = f"true_{column}"
        columns[name] = column
    return columns


def tabulate(cells: list[Cell], tallies: list[Tally], replicates: int) -> StudyResult:
    unbounded = {
        label.quantity
        for tally in tallies
        for label, sums in zip(tally.labels, tally.sums, strict=True)
        if label.metric == UNBOUNDED_IF_ANY and sums[1] > 0
    }
    parameters = dict.fromkeys(name for cell in cells for name in cell.params.to_dict())
    rows = []
    for index, (cell, tally) in enumerate(zip(cells, tallies, strict=True)):
        head = {"cell": index, "family": cell.params.name}
        settings = {"n": cell.n, "censoring": describe_scheme(cell.scheme)}
        scores = list(_scores(tally, replicates, unbounded))
        columns = _parameter_columns(parameters, {*head, *settings, *scores[0]})
        values = {name: float(value) for name, value in cell.params.to_dict().items()}
        truth = {column: values.get(name) for name, column in columns.items()}
        rows += [head | truth | settings | score for score in scores]
    return StudyResult(rows)
