"""The command's panels of plots."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from .._inference.fit.result import FitResult
from .._inference.regression.result import Regression
from . import covariate_plots, plots
from .outputs import figure_class
from .report import printable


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


def regressions_figure(fits: list[Regression], condition: dict[str, Any], level: float) -> Any:
    """A row for each family: life against each covariate, then the residuals."""
    size = (len(fits), len(condition) + 1)
    figure = figure_class("--plot")(figsize=(5 * size[1], 4 * size[0]), layout="constrained")
    for place, (result, axes) in enumerate(
        zip(fits, figure.subplots(*size, squeeze=False), strict=True)
    ):
        for name, ax in zip(condition, axes, strict=False):
            covariate_plots.plot_life(result, name, coloured(ax, place), at=condition, level=level)
        covariate_plots.plot_residuals(result, coloured(axes[-1], place))
    return figure
