"""Draw the picture on the manual's first page.

python tools/draw_figures.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mmljax as mml

DOCS = Path(__file__).parents[1] / "docs"
LAWS = {
    "weibull": "Weibull",
    "lognormal": "lognormal",
    "weibull_cure": "some never fail",
    "weibull_mixture": "two kinds of unit",
}


def main() -> None:
    time, event, count = np.loadtxt(DOCS / "data/circuits.csv", delimiter=",", skiprows=1).T
    choices = {
        "70 fans": mml.select(*mml.load_dataset("genfan"), families=list(LAWS)),
        "4,156 circuits": mml.select(time, event, count=count, families=list(LAWS)),
    }
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for ax, (title, choice) in zip(
        figure.subplots(1, 2, sharey=True), choices.items(), strict=True
    ):
        data = np.array([-result.log_likelihood for result in choice.fits.values()])
        totals, names = np.array(list(choice.scores.values())), list(LAWS.values())
        ax.barh(names, data, color="C0", label="the data, given the model")
        bars = ax.barh(names, totals - data, left=data, color="C1", label="the model")
        labels = [f"{x:.1f}" + "  shortest" * bool(x == totals.min()) for x in totals]
        ax.bar_label(bars, labels, padding=3, fontsize="small")
        ax.set(
            title=title, xlabel="nats (the axis is cut)", xlim=(data.min() - 5, totals.max() + 7)
        )
        ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(DOCS / "results/message.png", dpi=110)


if __name__ == "__main__":
    main()
