"""A benchmark's report as a figure: rate, compile time and risk, with a row for each estimator."""

from typing import Any

from ..outputs import figure_class
from ..terminal import on_one_line
from .text import heading, quantities_of, rate_text

_COLOURS = {"mmljax": "C0", "user": "C1", "peer": "0.7"}
_LONGEST_NAME = 40
# Users' names must not be read as mathematics.
_PLAIN = {"parse_math": False, "usetex": False}


def benchmark_figure(report: dict[str, Any]) -> Any:
    results = sorted(report["results"], key=lambda x: -(x["per_second"] or 0))
    size = (12, 1.8 + 0.32 * len(results))
    figure = figure_class("The plot")(figsize=size, layout="constrained")
    rates, waits, risks = figure.subplots(1, 3, sharey=True, width_ratios=[2, 1, 1.3])
    timed = [x for x in results if x["per_second"] is not None]
    if timed:
        _draw_times(rates, waits, timed)
        _draw_risks(risks, timed, quantities_of(report))
    for row, result in enumerate(results[len(timed) :], len(timed)):
        where = rates.get_yaxis_transform()
        rates.text(0.01, row, result["verdict"], transform=where, va="center", color="C3")
    rates.set_yticks(range(len(results)), map(_label, results), **_PLAIN)
    rates.set(ylim=(len(results) - 0.4, -0.6), xlabel="fits a second (log scale)")
    waits.set_xlabel("seconds to compile")
    risks.set_xlabel("mean squared error over ML's,\nwith two standard errors")
    for ax in (rates, waits, risks):
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(heading(report), fontsize="medium", **_PLAIN)
    return figure


def _label(result: dict[str, Any]) -> str:
    name = on_one_line(result["name"])
    if len(name) > _LONGEST_NAME:
        name = "..." + name[3 - _LONGEST_NAME :]
    return name + " (unchecked)" * (result["verdict"] == "unchecked")


def _draw_times(rates: Any, waits: Any, results: list[dict]) -> None:
    rows, colours = range(len(results)), [_COLOURS[x["source"]] for x in results]
    speeds, seconds = ([x[name] for x in results] for name in ("per_second", "compile_seconds"))
    rates.bar_label(rates.barh(rows, speeds, color=colours), map(rate_text, speeds), padding=3)
    waits.bar_label(waits.barh(rows, seconds, color=colours), fmt="%.1f", padding=3)
    # A quarter more than the longest bar leaves room for its label.
    least = min(1, min(speeds) / 10)
    rates.set(xscale="log", xlim=(least, least * (max(speeds) / least) ** 1.25))
    waits.set_xlim(0, 1.25 * max(1, *seconds))


def _draw_risks(ax: Any, results: list[dict], quantities: tuple[str, ...]) -> None:
    ax.axvline(1, color="0.7", lw=1, zorder=0)
    ax.grid(axis="y", color="0.92")
    scored = {row: x["risk"] for row, x in enumerate(results) if x["risk"]}
    for name, shift, style in zip(quantities, (-0.16, 0.16), ("oC2", "sC4"), strict=False):
        ratios = [risk[name]["over_ml"] for risk in scored.values()]
        errors = [2 * risk[name]["over_ml_se"] for risk in scored.values()]
        ax.errorbar(ratios, [x + shift for x in scored], xerr=errors, fmt=style, ms=4, label=name)
    # Otherwise a panel of ML estimators alone would magnify their rounding.
    low, high = ax.get_xlim()
    ax.set_xlim(max(0, min(low, 0.9)), max(high, 1.1))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, borderpad=0)
