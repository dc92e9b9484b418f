"""What ``mmljax fit`` prints."""

import argparse
from typing import Any

import numpy as np

from .._inference import tables
from .._inference.intervals.block import resolve_method
from .._observations.status import Status
from .analysis import Analysis, known_shape
from .reading.lifetimes import Lifetimes
from .voice import in_flags

FORMAT = {"format": "mmljax-fit", "format_version": 1}


def printable(text: str) -> str:
    """Users' text, with no control characters for a terminal to act on."""
    return "".join(x if x.isprintable() or x == "\n" else repr(x)[1:-1] for x in text)


def reading_lines(data: Lifetimes) -> str:
    summary = data.summary()
    columns = ", ".join(f"{role} = {name}" for role, name in data.columns.items())
    counts = "{rows:,} rows: {failures:,} failures and {survivors:,} survivors".format(**summary)
    return printable("\n".join([f"Read {counts}.", f"Columns: {columns}.", *data.notes]))


def as_text(
    data: Lifetimes, analysis: Analysis, second: Analysis | None, arguments: argparse.Namespace
) -> str:
    parts = [reading_lines(data)]
    bounds = ["lower", "upper"] if arguments.intervals else []
    for family, result in analysis.fits.items():
        rows: list[list[Any]] = [[f"{family} ({result.method})", "estimate", *bounds]]
        rows += [[f"  {name}", *map(float, x)] for name, x in analysis.estimates[family].items()]
        totals = {"log likelihood": result.log_likelihood, "codelength (nats)": result.codelength}
        if arguments.censoring == "random":
            totals = {"failing fraction": result.censoring.fraction} | totals
        rows += [[f"  {name}", float(x), *[None] * len(bounds)] for name, x in totals.items()]
        parts.append(tables.text_table(rows))
    closing = [] if analysis.selection is None else [analysis.selection.verdict()]
    if arguments.intervals:
        side = arguments.side if arguments.side == "two-sided" else f"one-sided {arguments.side}"
        method = _interval_method(analysis, arguments)
        closing.append(f"Bounds: {100 * arguments.level:g}% {side}, by the {method} method.")
    else:
        closing.append("Add --intervals for confidence bounds.")
    parts.append("\n".join(closing))
    return "\n\n".join(parts if second is None else [*parts, _second_opinion(second)])


def _second_opinion(analysis: Analysis) -> str:
    rows: list[list[Any]] = []
    for family, estimates in analysis.estimates.items():
        rows.append([f"{family} (exposure prior)", "estimate"])
        rows += [[f"  {name}", float(x)] for name, (x,) in estimates.items()]
    lines = [
        "With few failures the default prior's estimates run long beyond the data.",
        "These, from --prior exposure, are more accurate on average:",
        tables.text_table(rows),
    ]
    return "\n".join(lines + ([] if analysis.selection is None else [analysis.selection.verdict()]))


def _interval_method(analysis: Analysis, arguments: argparse.Namespace) -> str | None:
    data = next(iter(analysis.fits.values()))._data
    return arguments.intervals and resolve_method(arguments.intervals, data)


def as_dict(data: Lifetimes, analysis: Analysis, arguments: argparse.Namespace) -> dict[str, Any]:
    fits = {}
    for family, result in analysis.fits.items():
        estimates = {
            name: dict(zip(("estimate", "lower", "upper"), map(float, values), strict=False))
            for name, values in analysis.estimates[family].items()
        }
        fits[family] = result.to_dict() | {"estimates": estimates}
    choice = (
        {"best": next(iter(fits))} if analysis.selection is None else analysis.selection.summary()
    )
    return header(data, arguments, _interval_method(analysis, arguments)) | {"fits": fits} | choice


def bounds_as_text(data: Lifetimes, bounds: dict[str, Any], arguments: argparse.Namespace) -> str:
    head = [f"weibull with shape {known_shape(arguments):g}", "lower bound"]
    table = tables.text_table([head, *([f"  {name}", float(x)] for name, x in bounds.items())])
    closing = (
        "With no failures there is no estimate. These are one-sided "
        f"{100 * arguments.bound_level:g}% bounds (Weibayes), as good as the shape that you gave."
    )
    return "\n\n".join([reading_lines(data), table, closing])


def bounds_as_dict(
    data: Lifetimes, bounds: dict[str, Any], arguments: argparse.Namespace
) -> dict[str, Any]:
    found = {"shape": known_shape(arguments), "level": arguments.bound_level}
    found["lower"] = tables.plain_values(bounds)
    return header(data, arguments, None) | {"fits": {}, "best": None, "weibayes": found}


def bound_columns(bounds: dict[str, Any]) -> dict[str, np.ndarray]:
    return {f"weibayes_{name.replace(' ', '_')}_lower": x for name, x in bounds.items()}


def header(data: Lifetimes, arguments: argparse.Namespace, method: str | None) -> dict[str, Any]:
    intervals = {"method": method, "level": arguments.level, "side": arguments.side}
    return FORMAT | {
        "data": data.summary(),
        "intervals": intervals if method else None,
    }


def group_columns(analysis: Analysis) -> dict[str, np.ndarray]:
    """One value for each group of a bucket, under each heading."""
    selection = analysis.selection
    results: list[Any] = [*analysis.fits.values(), *([] if selection is None else [selection])]
    columns: dict[str, Any] = {"status": np.max([result.status for result in results], 0)}
    if selection is not None:
        columns |= {
            "best": selection.best,
            "margin": selection.margin,
            "strength": selection.strength,
        }
    for family, result in analysis.fits.items():
        for name, values in analysis.estimates[family].items():
            for suffix, value in zip(("", "_lower", "_upper"), values, strict=False):
                columns[f"{family}_{name.replace(' ', '_')}{suffix}"] = value
        columns[f"{family}_log_likelihood"] = result.log_likelihood
        columns[f"{family}_codelength"] = result.codelength
    return {name: np.broadcast_to(x, columns["status"].shape) for name, x in columns.items()}


def group_rows(data: Lifetimes, columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    assert data.group is not None
    failures, units = (np.bincount(data.group, x).astype(int) for x in (data.failed, data.count))
    counts = {"failures": failures, "survivors": units - failures}
    values = counts | columns | {"status": tables.status_names(columns["status"])}
    listed: dict[str, list] = {"group": data.group_names}
    for name, column in values.items():
        listed[name] = [None if value != value else value for value in column.tolist()]
    return [dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True)]


def group_summary(status: np.ndarray) -> str:
    advice = [
        f"{Status(code).name.lower()}: {in_flags(Status(code).advice)}"
        for code in np.unique(status)
        if code
    ]
    return "\n".join([f"Groups: {tables.status_summary(status)}.", *advice])
