"""The command's panels of plots."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._inference.fit.result import FitResult
from .._inference.regression.result import Regression
from . import covariate_plots, plots
from .outputs import figure_class
from .reading.lifetimes import Lifetimes
from .terminal import printable

_MOST_TICKS = 6


@contextlib.contextmanager
def any_script() -> Iterator[None]:
    """Users' headings may have letters that the font lacks. They are drawn as boxes, quietly."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def coloured(ax: Any, place: int) -> Any:
    """One colour for a family in every panel."""
    from matplotlib.colors import to_rgb

    ax.set_prop_cycle(color=[to_rgb(f"C{place}"), to_rgb("C7")])
    return ax


def label_times(ax: Any, label: str) -> Any:
    return ax.set_xlabel(printable(label), parse_math=False)


def fits_figure(fits: list[FitResult], time_label: str, level: float) -> Any:
    figure = figure_class("--plot")(figsize=(5 * len(fits) + 1, 8), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    papers, curves = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    paper_axes = papers.subplots(1, len(fits), squeeze=False)[0]
    survival, hazard = curves.subplots(1, 2)
    for place, (result, ax) in enumerate(zip(fits, paper_axes, strict=True)):
        plots.plot_probability(result, coloured(ax, place), level=level)
        plots.plot_survival(result, survival, level=None)
        plots.plot_hazard(result, hazard)
    for ax in (*paper_axes, survival, hazard):
        label_times(ax, time_label)
    return figure


def plot_against(
    result: Regression, data: Lifetimes, name: str, condition: dict, ax: Any, level: float | None
) -> Any:
    """``plot_life``. A stress is marked in its own units, on the scale that makes life straight."""
    at, stress = data.coded(condition), data.stresses.get(name)
    covariate_plots.plot_life(result, stress.term(name) if stress else name, ax, at=at, level=level)
    if stress is not None:
        tested = np.unique(data.covariates[name])
        tested = tested if len(tested) <= _MOST_TICKS else np.quantile(tested, [0, 0.5, 1])
        far = np.abs(tested - condition[name]).min() > np.ptp(tested) / 8
        marks = np.append(tested, [condition[name]] * int(far))
        ax.set_xticks(stress.coded(marks), [f"{x:.4g}" for x in marks])
        ax.xaxis.set_inverted(stress.scale is not None)
        label_times(ax, f"{name} ({'Arrhenius' if stress.scale else 'log'} scale)")
    return ax


def regressions_figure(
    fits: list[Regression], data: Lifetimes, condition: dict[str, Any], level: float
) -> Any:
    """A row for each family: life against each covariate, then the residuals."""
    size = (len(fits), len(condition) + 1)
    figure = figure_class("--plot")(figsize=(5 * size[1], 4 * size[0]), layout="constrained")
    for place, (result, axes) in enumerate(
        zip(fits, figure.subplots(*size, squeeze=False), strict=True)
    ):
        for name, ax in zip(condition, axes, strict=False):
            plot_against(result, data, name, condition, coloured(ax, place), level)
        covariate_plots.plot_residuals(result, coloured(axes[-1], place))
    return figure
