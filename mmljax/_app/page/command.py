"""``mmljax report``."""

import argparse
import importlib.metadata
import platform
import shlex
from pathlib import Path

import numpy as np

from ... import __version__
from ..._observations.arguments import positive
from ..._observations.status import DataError
from ..fit_command import in_file_terms, read_input
from ..outputs import check_writable, figure_class
from ..reading.lifetimes import Lifetimes
from ..report import printable
from ..voice import explained
from . import sections
from .findings import findings_of
from .markup import Markup, document, tag

_MOST_GROUPS = 20


def run_report(arguments: argparse.Namespace) -> None:
    check_writable(arguments.out, "--out", arguments.file)
    figure_class("report")
    if arguments.shape is not None:
        positive(arguments.shape, "--shape")
    data = read_input(arguments, with_digest=True)
    if len(data.group_names) > _MOST_GROUPS:
        raise ValueError(f"A report takes up to {_MOST_GROUPS} groups. For more, use mmljax fit.")
    if arguments.shape is not None and data.failed.any() and data.group is None:
        raise ValueError("In a report, --shape is for data without failures. Use mmljax fit.")
    try:
        parts = _analysis(data, arguments) if data.group is None else _groups(data, arguments)
    except DataError as error:
        raise in_file_terms(error, data) from None
    name = arguments.example or (
        "standard input" if arguments.file == "-" else Path(arguments.file).name
    )
    opening = int(data.group is None)
    page = document(
        f"Lifetime analysis of {name}",
        *parts[:opening],
        *sections.what_was_read(data),
        *parts[opening:],
        *_provenance(data, arguments),
    )
    Path(arguments.out).write_text(page, encoding="utf-8")
    print(printable(f"Wrote {arguments.out}."))


def _analysis(data: Lifetimes, arguments: argparse.Namespace) -> list[Markup]:
    if data.failed.any():
        return sections.with_failures(findings_of(data, arguments))
    return sections.without_failures(data, arguments)


def _groups(data: Lifetimes, arguments: argparse.Namespace) -> list[Markup]:
    parts = []
    for place, name in enumerate(data.group_names):
        own = data.where(np.asarray(data.group) == place)
        counts = "{failures:,} failures and {survivors:,} survivors.".format(**own.summary())
        parts += [tag("h1", f"Group {name}"), tag("p", counts)]
        try:
            parts += _analysis(own, arguments)
        except DataError as error:
            parts.append(tag("p", f"There is no estimate. {explained(error, own.lines)}"))
    return parts


def _provenance(data: Lifetimes, arguments: argparse.Namespace) -> list[Markup]:
    others = (f"{x} {importlib.metadata.version(x)}" for x in ("jax", "numpy", "matplotlib"))
    versions = ", ".join([f"mmljax {__version__}", *others, f"Python {platform.python_version()}"])
    return [
        tag("h2", "To reproduce this page"),
        tag("p", tag("code", shlex.join(["mmljax", *arguments.words]))),
        tag("p", tag("small", f"{versions}. The table's SHA-256 is {data.digest}.")),
    ]
