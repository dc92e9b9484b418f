"""``mmljax fit``."""

import argparse
import dataclasses
import json
import sys

import numpy as np

from .._inference import tables
from .._observations.bundled import dataset_path
from .._observations.groups import buckets
from .._observations.status import DataError
from . import plots, report
from .analysis import Analysis, analyse, known_shape, lower_bounds, under_exposure
from .reading.lifetimes import Lifetimes, read_lifetimes
from .reading.options import ReadOptions
from .voice import explained


def run_fit(arguments: argparse.Namespace) -> None:
    if (arguments.file is None) == (arguments.example is None):
        raise ValueError("Give a FILE, - for standard input, or --example genfan.")
    if arguments.intervals is None and (arguments.level is not None or arguments.side is not None):
        arguments.intervals = "auto"
    arguments.bound_level = 0.9 if arguments.level is None else arguments.level
    arguments.level = 0.95 if arguments.level is None else arguments.level
    arguments.side = arguments.side or "two-sided"
    if arguments.plot and arguments.group:
        raise ValueError("--plot draws one dataset, so it does not go with --group.")
    options = ReadOptions(
        **{x.name: getattr(arguments, x.name) for x in dataclasses.fields(ReadOptions)}
    )
    data = read_lifetimes(arguments.file or str(dataset_path(arguments.example)), options)
    if data.group is not None:
        _fit_groups(data, data.group, arguments)
        return
    try:
        if data.failed.any() or known_shape(arguments) is None:
            _fit_one(data, arguments)
        else:
            _bound_one(data, arguments)
    except DataError as error:
        context = f"\n{report.reading_lines(data)}" if error.row is None else ""
        raise ValueError(explained(error, data.lines) + context) from None


def _print_json(content: dict) -> None:
    print(json.dumps(tables.json_ready(content), indent=None if "groups" in content else 2))


def _bound_one(data: Lifetimes, arguments: argparse.Namespace) -> None:
    if arguments.plot:
        raise ValueError("With no failures there is no fit to draw. Leave out --plot.")
    if arguments.side == "upper":
        raise ValueError("With no failures the life has no upper bound. Leave out --side.")
    bounds = lower_bounds(arguments, data.time, data.event, data.count)
    if arguments.json:
        _print_json(report.bounds_as_dict(data, bounds, arguments))
    else:
        print(report.bounds_as_text(data, bounds, arguments))


def _fit_one(data: Lifetimes, arguments: argparse.Namespace) -> None:
    analysis = analyse(arguments, data.time, data.event, data.count)
    if arguments.json:
        _print_json(report.as_dict(data, analysis, arguments))
    else:
        print(report.as_text(data, analysis, under_exposure(arguments, data), arguments))
    if arguments.plot:
        _save_plot(analysis, data.columns["time"], arguments)


def _fit_groups(data: Lifetimes, group: np.ndarray, arguments: argparse.Namespace) -> None:
    members, parts = [], []
    bounded = known_shape(arguments) is not None and not np.bincount(group, data.failed).all()
    for bucket in buckets(group, data.time, data.event, data.count):
        members.append(bucket.groups)
        observed = (bucket.time, bucket.event, bucket.count)
        parts.append(report.group_columns(analyse(arguments, *observed)))
        if bounded:
            parts[-1] |= report.bound_columns(lower_bounds(arguments, *observed))
    order = np.argsort(np.concatenate(members))
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    rows = report.group_rows(data, columns)
    if arguments.json:
        _print_json(report.header(data, arguments, arguments.intervals) | {"groups": rows})
    else:
        sys.stdout.write(tables.csv_text(rows))
    print(
        report.reading_lines(data),
        report.group_summary(columns["status"]),
        sep="\n",
        file=sys.stderr,
    )


def _save_plot(analysis: Analysis, time_label: str, arguments: argparse.Namespace) -> None:
    try:
        from matplotlib.colors import to_rgb
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: install mmljax's 'plot' extra.") from None
    figure = Figure(figsize=(5 * len(analysis.fits) + 1, 8), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    papers, curves = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    paper_axes = papers.subplots(1, len(analysis.fits), squeeze=False)[0]
    survival, hazard = curves.subplots(1, 2)
    for place, (result, ax) in enumerate(zip(analysis.fits.values(), paper_axes, strict=True)):
        # One colour for a family in every panel.
        ax.set_prop_cycle(color=[to_rgb(f"C{place}")])
        plots.plot_probability(result, ax, level=arguments.level)
        plots.plot_survival(result, survival, level=None)
        plots.plot_hazard(result, hazard)
    for ax in (*paper_axes, survival, hazard):
        ax.set_xlabel(report.printable(time_label), parse_math=False)
    figure.savefig(arguments.plot, dpi=120)
