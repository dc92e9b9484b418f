"""The page for data in which nothing has failed."""

from typing import Any

import numpy as np

from ..analysis import quantities_of, weibayes_of
from ..reading.lifetimes import Lifetimes
from ..terminal import counted
from .answer import box
from .asked import Asked
from .cautions import caution_section
from .markup import Markup, figure_text, section, table
from .pictures import picture, plot_section
from .sections import in_unit

_ASSUMED_SHAPES = (1.0, 1.5, 2.0, 3.0)


def without_failures(data: Lifetimes, asked: Asked) -> list[Markup]:
    if asked.side == "upper":
        raise ValueError("With no failures the life has no upper bound. Leave out --side.")
    shapes = sorted({*_ASSUMED_SHAPES, asked.shape or 1.0})
    laws = {shape: weibayes_of(data.observed, shape, asked.level) for shape in shapes}
    found = [quantities_of(law, asked) for law in laws.values()]
    names = [name for name in found[0] if name != "shape" and "remaining" not in name]
    last = data.last_age
    times = np.linspace(0, 2 * last, 100)

    def draw(ax: Any) -> None:
        for shape, law in laws.items():
            ax.plot(times, law.survival(times), label=f"shape {shape:g}")
        ax.axvline(last, color="grey", linestyle=":", label="last observation")
        ax.set(ylabel="lower bound on survival", xlim=(0, 2 * last), ylim=(0, 1.02))

    limits = [
        *data.warnings,
        "With no failures there is no estimate of the life, no upper bound, no choice of law, no "
        f"test of fit{' and no forecast' * bool(asked.forecast)}.",
        "Each bound is only as good as its shape. Take the shape from experience with this way "
        "of failing, or else the lowest bound in a row.",
        f"Any age beyond the last observation, at {asked.age(last)}, is extrapolation.",
        *["Nothing can be said of the covariates, so the bounds are for the units' own conditions."]
        * bool(data.covariates),
    ]
    rows = ([name, *(figure_text(x[name][0]) for x in found)] for name in names)
    return [
        box(
            f"None of {counted(data.count.sum(), 'unit')} failed. The data give lower bounds on "
            "life, if a Weibull shape is assumed (Weibayes)."
        ),
        *caution_section(iter(limits)),
        section(
            in_unit(f"One-sided {100 * asked.level:g}% lower bounds", asked),
            table(["", *(f"shape {x:g}" for x in shapes)], rows),
        ),
        plot_section(picture("Lower bounds on survival", draw, data.time_label)),
    ]
