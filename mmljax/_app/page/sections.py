"""The page's parts."""

import argparse
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import covariate_plots, figures, plots
from ..analysis import quantities_of, weibayes_of
from ..outputs import figure_class
from ..reading.lifetimes import Lifetimes
from ..regressions import in_words
from .cautions import cautions, verdict_on_fit
from .findings import LEVEL, MANY_ROWS, Findings, asked_of
from .markup import Markup, bullets, figure_text, image, table, tag, with_bounds

_ASSUMED_SHAPES = (1.0, 1.5, 2.0, 3.0)


def what_was_read(data: Lifetimes) -> list[Markup]:
    counts = "{rows:,} rows, with {failures:,} failures and {survivors:,} survivors".format(
        **data.summary()
    )
    columns = "; ".join(f"{role}: {name}" for role, name in data.columns.items())
    lines = [
        f"{counts}. The last observation is at {figure_text(data.last_age)}.",
        f"Columns. {columns}.",
    ]
    return [tag("h2", "What was read"), bullets([*lines, *data.notes])]


def with_failures(found: Findings) -> list[Markup]:
    best, selection = found.best, found.selection
    life, at = best.lives["B10 life"], f" at {in_words(found.condition)}" * bool(found.condition)
    ends = (
        ""
        if best.method is None
        else f" ({100 * LEVEL:g}% bounds: {figure_text(life.lower)} to {figure_text(life.upper)})"
    )
    choice = (
        f"The evidence for it is {selection.strength}"
        if selection.decisive
        else "The data cannot tell the two families apart"
    )
    odds = figure_text(float(f"{np.exp(min(selection.margin, 700)):.2g}"))
    answer = tag(
        "div",
        tag(
            "p",
            f"One unit in ten{at} is expected to fail by ",
            tag("strong", figure_text(life.mml)),
            f"{ends}. This is the B10 life.",
        ),
        tag(
            "p",
            f"The better family is the {found.winner}. {choice}: it leads by "
            f"{selection.margin:.2f} nats, or odds of {odds} to 1. {verdict_on_fit(found)}",
        ),
        kind="answer",
    )
    method = (
        ""
        if best.method is None
        else f" The small figures are {100 * LEVEL:g}% bounds, by the {best.method} method."
    )
    model = (
        " Log life is the intercept, plus each coefficient times its covariate as given, plus "
        "the spread times a standard variable."
    )
    warned = list(cautions(found)) or [
        "Nothing stands out. Every figure still assumes that new units are like these."
    ]
    return [
        answer,
        tag("h2", "What the data cannot support"),
        bullets(warned),
        tag("h2", f"Lives and survival{at}"),
        _side_by_side(found, "lives"),
        tag(
            "p",
            tag(
                "small",
                "MML is minimum message length under the exposure prior, and ML is maximum "
                f"likelihood.{method}",
                " A regression gives none for a remaining life."
                * bool(at and any("remaining" in name for name in best.lives)),
            ),
        ),
        tag("h2", "The families"),
        _side_by_side(found, "parameters", "scores"),
        tag("p", tag("small", "The shorter codelength wins.", model * bool(at))),
        tag("h2", "Plots"),
        tag("div", *_plots(found), kind="plots"),
    ]


def _side_by_side(found: Findings, *kinds: str) -> Markup:
    rows: dict[str, list[str]] = {}
    for kind in kinds:
        for place, candidate in enumerate(found.candidates.values()):
            for name, x in getattr(candidate, kind).items():
                cells = [with_bounds(*x[:3]), figure_text(x.ml)]
                if kind == "scores":
                    cells = ["" if np.isnan(y) else f"{y:.2f}" for y in (x.mml, x.ml)]
                rows.setdefault(name, [""] * 2 * len(found.candidates))[
                    2 * place : 2 * place + 2
                ] = cells
    headings = [
        f"{family.capitalize()} {method}" for family in found.candidates for method in ("MML", "ML")
    ]
    return table(["", *headings], ([name, *cells] for name, cells in rows.items()))


def _picture(description: str, draw: Callable[[Any], Any]) -> Markup:
    figure, png = figure_class("report")(figsize=(4.9, 3.7), layout="constrained"), io.BytesIO()
    with figures.any_script():
        draw(figure.subplots())
        figure.savefig(png, format="png", dpi=170)
    return image(png.getvalue(), description)


def _plots(found: Findings) -> Iterator[Markup]:
    data, fits = found.data, {name: x.result for name, x in found.candidates.items()}
    banded = found.best.method not in (None, "wald") and len(data.time) <= MANY_ROWS
    level = LEVEL if banded else None

    def against(name: str) -> Callable:
        place = list(fits).index(found.selection.best)
        return lambda ax: covariate_plots.plot_life(
            found.best.result, name, figures.coloured(ax, place), at=found.condition, level=level
        ).set_title(found.winner, fontsize="medium")

    def paper(place: int, result: Any) -> Callable:
        if found.condition:
            return lambda ax: covariate_plots.plot_residuals(result, figures.coloured(ax, place))
        return lambda ax: figures.label_times(
            plots.plot_probability(result, figures.coloured(ax, place), level=level),
            data.time_label,
        )

    def curves(plot: Callable, **options: Any) -> Callable:
        return lambda ax: [
            figures.label_times(plot(x, ax, **options), data.time_label) for x in fits.values()
        ]

    yield from (_picture(f"Life against {name}", against(name)) for name in found.condition)
    for place, (family, result) in enumerate(fits.items()):
        yield _picture(f"The failures on {family} paper", paper(place, result))
    if not found.condition:
        yield _picture("Survival curves", curves(plots.plot_survival, level=None))
        yield _picture("Failure rates", curves(plots.plot_hazard))


def without_failures(data: Lifetimes, arguments: argparse.Namespace) -> list[Markup]:
    shapes, asked = sorted({*_ASSUMED_SHAPES, arguments.shape or 1.0}), asked_of(data, arguments)
    laws = {shape: weibayes_of(data.observed, shape, 0.9) for shape in shapes}
    found = [quantities_of(law, asked) for law in laws.values()]
    names = [name for name in found[0] if name != "shape" and "remaining" not in name]
    last = data.last_age
    times = np.linspace(0, 2 * last, 100)

    def draw(ax: Any) -> None:
        for shape, law in laws.items():
            ax.plot(times, law.survival(times), label=f"shape {shape:g}")
        ax.axvline(last, color="grey", linestyle=":", label="last observation")
        ax.set(ylabel="lower bound on survival", xlim=(0, 2 * last), ylim=(0, 1.02))
        figures.label_times(ax, data.time_label)
        ax.legend()

    limits = [
        "With no failures there is no estimate of the life, no upper bound, no choice of family "
        "and no test of fit.",
        "Each bound is only as good as its shape. Take the shape from experience with this way "
        "of failing, or else the lowest bound in a row.",
        f"Any age beyond the last observation, at {figure_text(last)}, is extrapolation.",
        *["Nothing can be said of the covariates, so the bounds are for the units' own conditions."]
        * bool(data.covariates),
    ]
    return [
        tag(
            "div",
            tag(
                "p",
                "No unit failed. The data give lower bounds on life, if a Weibull shape is "
                "assumed (Weibayes).",
            ),
            kind="answer",
        ),
        tag("h2", "What the data cannot support"),
        bullets(limits),
        tag("h2", "One-sided 90% lower bounds"),
        table(
            ["", *(f"shape {x:g}" for x in shapes)],
            ([name, *(figure_text(x[name][0]) for x in found)] for name in names),
        ),
        tag("h2", "Plot"),
        tag("div", _picture("Lower bounds on survival", draw), kind="plots"),
    ]
