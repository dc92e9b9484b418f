"""The simulations behind docs/studies.md, docs/intervals.md and docs/mixtures.md.

    python -m benchmarks.accuracy NAME [NAME ...] [--out docs/results]

Each prints Markdown tables, and some draw a plot.
"""

import argparse
import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, optimize

import mmljax as mml
from mmljax._studies.published import ajmal, makalic, yari
from mmljax._studies.study_result import describe_scheme

REPLICATES = 100_000
ESTIMATORS = {
    "ML": "ml",
    "Yang-Xie": "yang_xie",
    "MML, default": "mml",
    "MML, half_cauchy": mml.Estimator(prior="half_cauchy"),
}
KEEP = {"min_failures": 2, "min_survivors": 1, "replicates": REPLICATES}


def print_table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def series(study: mml.StudyResult, column: str = "value", **where: Any) -> np.ndarray:
    return np.array([row[column] for row in study.where(**where).rows])


def new_figure(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(2.9 * columns, 2.6 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def grid(out: Path) -> None:
    """Table 2's design at all four shapes, and in other time units."""
    shapes, units, schemes = (
        (0.5, 1, 5, 10),
        10.0 ** np.arange(-6, 7),
        [mml.TypeI(fraction=p) for p in makalic.FRACTIONS],
    )
    truths = [mml.Weibull(shape, 1.0) for shape in shapes]
    study = mml.monte_carlo(
        truths, [20, 30, 40], ESTIMATORS, censoring=schemes, quantities=["log shape"], **KEEP
    )
    figure, axes = new_figure(2, 4)
    for shape, column in zip(shapes, axes.T, strict=True):
        for ax, metric in zip(column, ("mse", "kl"), strict=True):
            for place, name in enumerate(ESTIMATORS):
                for n, style in ((20, "o-"), (30, "--"), (40, ":")):
                    cell = {"shape": shape, "n": n, "metric": metric}
                    ratio = series(study, estimator=name, **cell) / series(
                        study, estimator="ML", **cell
                    )
                    ax.plot(
                        makalic.FRACTIONS,
                        ratio,
                        style,
                        color=f"C{place}",
                        ms=3,
                        label=name if n == 20 else None,
                    )
            ax.set(ylim=(0.3, 2 if metric == "mse" else 1.3), xticks=makalic.FRACTIONS)
        column[0].set_title(f"shape {shape}")
        column[1].set_xlabel("fraction failing")
    axes[0, 0].set_ylabel("MSE of log shape / ML's")
    axes[1, 0].set_ylabel("KL risk / ML's")
    save(figure, out / "grid.png")
    heavy = study.where(n=20, censoring=describe_scheme(schemes[0]))
    print_table(
        ["shape", "figure", *ESTIMATORS],
        (
            [k, m, *(f"{x:.3f}" for x in series(heavy, shape=k, metric=m))]
            for m in ("kl", "mse")
            for k in shapes
        ),
    )
    print(
        "largest se:", max(series(heavy, "se", metric="kl")), max(series(heavy, "se", metric="mse"))
    )
    truths = [mml.Weibull(0.5, unit) for unit in units]
    study = mml.monte_carlo(
        truths, 20, ESTIMATORS, censoring=schemes[0], quantities=["log shape"], **KEEP
    )
    figure, axes = new_figure(1, 3)
    for ax, metric, label in zip(
        axes[0],
        ("bias", "mse", "kl"),
        ("bias of log shape", "MSE of log shape", "KL risk"),
        strict=True,
    ):
        for name in ESTIMATORS:
            ax.plot(units, series(study, estimator=name, metric=metric), "o-", ms=3, label=name)
        ax.set(
            xscale="log",
            xlabel="true scale",
            ylabel=label,
            yscale="linear" if metric == "bias" else "log",
        )
    save(figure, out / "units.png")
    print_table(
        ["scale", *ESTIMATORS],
        (
            [f"{x:g}", *(f"{y:.3f}" for y in series(study, scale=x, metric="kl"))]
            for x in units[::3]
        ),
    )


def _staggered(truth: mml.Weibull, fraction: float) -> mml.StaggeredEntry:
    """The study in which this fraction of units is expected to fail."""
    cdf = truth.to_scipy().cdf
    duration = optimize.brentq(lambda x: integrate.quad(cdf, 0, x)[0] / x - fraction, 1e-3, 1e5)
    return mml.StaggeredEntry(duration)


def field(out: Path) -> None:
    """Few failures among 100 units, under staggered entry and under type I censoring."""
    failures, quantities = (3, 5, 10, 20, 50), ("log shape", "log B10", "log B50")
    figure, axes = new_figure(1, 3)
    rows = []
    for place, shape in enumerate((0.5, 1.5, 4)):
        truth = mml.Weibull(shape, 1000.0)
        schemes = [_staggered(truth, d / 100) for d in failures] + [
            mml.TypeI(fraction=d / 100) for d in failures
        ]
        study = mml.monte_carlo(
            truth,
            100,
            ["ml", "mml"],
            censoring=schemes,
            quantities=quantities,
            metrics=["bias", "mse"],
            **KEEP,
        )

        def both(quantity: str, metric: str, study: mml.StudyResult = study) -> list[np.ndarray]:
            found = (
                series(study, estimator=x, quantity=quantity, metric=metric) for x in ("mml", "ml")
            )
            return [x.reshape(2, -1) for x in found]

        ratios = [np.divide(*both(quantity, "mse")) for quantity in quantities]
        for ax, quantity, (staggered, type_one) in zip(axes[0], quantities, ratios, strict=True):
            ax.plot(failures, staggered, "o-", ms=3, color=f"C{place}", label=f"shape {shape}")
            ax.plot(failures, type_one, ":", color=f"C{place}")
            ax.axhline(1, color="0.6", lw=0.8)
            ax.set(xscale="log", yscale="log", xlabel="expected failures of 100", title=quantity)
            ax.minorticks_off()
            ax.set_xticks(failures, map(str, failures))
            ax.set_yticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
        columns = [*(x[0] for x in ratios), ratios[1][1], *(x[0] for x in both("log B10", "bias"))]
        rows += [
            [shape, d, *(f"{x[i]:.2f}" for x in columns)]
            for i, d in enumerate(failures)
            if d in (5, 10, 20)
        ]
    axes[0, 0].set_ylabel("MSE of MML / ML's")
    save(figure, out / "field.png")
    head = [*quantities, "log B10, type I", "bias of log B10, MML", "and ML"]
    print_table(["shape", "failures", *head], rows)


def importance(out: Path) -> None:
    """Coverage of 95% HPD intervals in the Koziol-Green model."""
    methods, sizes = ("exact", "importance"), (20, 60, 200)
    estimators = {x: functools.partial(ajmal.by_bayes, 1.0, "jeffreys", x) for x in methods}
    study = mml.monte_carlo(
        mml.Weibull(1.5, 1.0),
        sizes,
        estimators,
        censoring=mml.RandomCensoring(0.5),
        replicates=4000,
    )
    figure, axes = new_figure(1, 3)
    rows = []
    for ax, name in zip(axes[0], ("shape", "rate", "beta"), strict=True):
        for method in methods:
            value, se = (
                series(study, x, estimator=method, quantity=f"coverage_{name}")
                for x in ("value", "se")
            )
            ax.errorbar(sizes, value, 2 * se, marker="o", ms=3, label=method)
            rows.append([name, method, *(f"{x:.1f}" for x in value)])
        ax.axhline(95, color="0.6", lw=0.8)
        ax.set(xlabel="n", ylabel="coverage, %", title=name, ylim=(0, 100))
    save(figure, out / "importance.png")
    print_table(["parameter", "method", *(f"n = {n}" for n in sizes)], rows)


def kls(out: Path) -> None:
    """The curves of Yari et al.'s figures."""
    lines = yari.figures(replicates=REPLICATES).lines
    figure, axes = new_figure(2, 3)
    curves = ("shape_ratio", "shape_variance", "unbiased_mse", "scale_ratio", "scale_variance")
    for ax, curve in zip(axes.flat, curves, strict=False):
        for name in yari.METHODS:
            ax.plot(
                [x.keys["n"] for x in lines],
                [x.figures[f"{curve}_{name}"].value for x in lines],
                "o-",
                ms=3,
                label=name,
            )
        ax.set(xlabel="n", title=curve.replace("_", " "))
    axes[1, 2].set_axis_off()
    save(figure, out / "kls.png")


def coverage(out: Path) -> None:
    """Two-sided 95% intervals for the spread and B10."""
    estimators = {
        name: mml.Estimator("ml", interval=name) for name in ("conditional", "profile", "wald")
    }
    rows = []
    for truth in (mml.Weibull(2.0, 1.0), mml.LogNormal(0.0, 0.5)):
        cases = {
            "complete, n = 10": (10, "complete"),
            "type II, 5 of 20": (20, mml.TypeII(5)),
            "type I, 5 of 20 expected": (20, mml.TypeI(fraction=0.25)),
            "type I, 10 of 20 expected": (20, mml.TypeI(fraction=0.5)),
            "staggered entry, n = 20": (20, mml.StaggeredEntry(truth.quantile(0.75))),
        }
        for label, (n, scheme) in cases.items():
            study = mml.monte_carlo(
                truth,
                n,
                estimators,
                censoring=scheme,
                quantities=["spread", "B10"],
                metrics=[],
                min_failures=2,
                replicates=20_000,
            )
            cells = [
                " / ".join(
                    f"{100 * x:.1f}" for x in series(study, estimator=name, metric="coverage")
                )
                for name in estimators
            ]
            rows.append([truth.name, label, *cells, series(study, "failed").max()])
            print(rows[-1], flush=True)
    print_table(["family", "data", *estimators, "failed"], rows)


def mixtures(out: Path) -> None:
    """How often each criterion finds the true number of Weibull components."""
    rng, replicates, rows = np.random.default_rng(0), 100, []
    truths = {
        "one": [(2, 10)],
        "two, well separated": [(3, 10), (4, 100)],
        "two, overlapping": [(3, 10), (5, 20)],
        "three": [(3, 10), (4, 40), (5, 120)],
    }
    for label, components in truths.items():
        for n in (50, 200, 1000):
            shape, scale = np.moveaxis(rng.choice(components, (replicates, n)), -1, 0)
            time, row = scale * rng.weibull(shape), [label, n]
            for criterion in ("mml", "bic"):
                found = np.bincount(
                    mml.fit_mixture(time, criterion=criterion).n_components, minlength=5
                )
                row.append(
                    " / ".join(
                        f"**{x}**" if k == len(components) else str(x)
                        for k, x in enumerate(found)
                        if k
                    )
                )
            rows.append(row)
    print_table(["truth", "n", "MML: 1 / 2 / 3 / 4", "BIC: 1 / 2 / 3 / 4"], rows)


def main() -> None:
    studies = {
        study.__name__: study for study in (grid, field, importance, kls, coverage, mixtures)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("build"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        studies[name](arguments.out)


if __name__ == "__main__":
    main()
