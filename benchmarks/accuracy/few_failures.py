"""Estimates, choices, bounds and tests of fit over the grid of ``designs``.

Run through ``benchmarks.accuracy``. Each study also writes every cell to a CSV file.
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np

import mmljax as mml
from benchmarks.accuracy.designs import LAWS, SCHEMES, SHAPES, Design, Samples, designs
from benchmarks.tables import print_table
from mmljax._inference.intervals.entry import bounds
from mmljax._inference.intervals.quantities import Quantile, Question, Shape, Survival

LIVES = {"B1": 0.01, "B10": 0.1, "median": 0.5}
RISKS = ("KL", "log shape", *(f"log {name}" for name in LIVES))
BOUNDED = ("shape", *LIVES, "survival")
# ML's KL risk is often infinite, which would flatter any mean of ratios.
LEAST_RATIO = 0.5
_KL_AGES = (np.arange(8) + 0.5) / 8
_COHORTS = 50


def _save(path: Path, head: list[str], cells: dict[Design, Any]) -> None:
    with path.open("w", newline="") as file:
        rows = ([*design, *(f"{x:.3f}" for x in np.ravel(row))] for design, row in cells.items())
        csv.writer(file, lineterminator="\n").writerows([[*Design._fields, *head], *rows])


def _divergence(design: Design, params: mml.Family) -> np.ndarray:
    """For a new unit censored as the design's are; under type II, at the expected end."""
    if design.scheme == "complete":
        return mml.kl_divergence(design.truth, params)
    ends = design.duration * (_KL_AGES if design.scheme == "staggered" else np.ones(1))
    return mml.kl_divergence(design.truth, params, mml.TypeI(ends[:, None])).mean(0)


def _losses(design: Design, params: mml.Family) -> np.ndarray:
    law, excess = LAWS[design.family], params.spread - 1 / design.shape
    errors = [params.location + excess * law.ppf(p) for p in LIVES.values()]
    squares = np.square([np.log(params.spread * design.shape), *errors])
    return np.vstack([_divergence(design, params), squares])


def risk_ratios(design: Design, replicates: int, prior: Any = "exposure") -> np.ndarray:
    """MML's risk over ML's, for each of ``RISKS``."""
    options = design.draw(replicates, cohorts=_COHORTS).options() | {"family": design.family}
    fits = mml.fit(**options, prior=prior), mml.fit(**options, method="ml")
    # ML's scale can overflow when two failures nearly tie; MML must never be the one to fail.
    assert np.all(fits[0].ok | ~fits[1].ok), design
    ours, theirs = (_losses(design, x.params)[:, fits[1].ok].mean(1) for x in fits)
    # Both KL risks can be infinite, which counts as a tie.
    return np.divide(ours, theirs, out=np.ones_like(ours), where=ours != theirs)


def risk(out: Path) -> None:
    """The exposure prior's risk over ML's."""
    cells = {
        design: risk_ratios(design, 20_000 if design.shape in SHAPES else 5000)
        for family in LAWS
        for design in designs(family, (0.25, *SHAPES, 30))
    }
    _save(out / "risk.csv", list(RISKS), cells)
    rows, worst = [], []
    for family in LAWS:
        main = [x for x in cells if x.family == family and x.shape in SHAPES]
        parts = {"all": main} | {s: [x for x in main if x.scheme == s] for s in SCHEMES}
        for shape in (0.25, 30):
            parts[f"shape {shape}"] = [x for x in cells if x[:2] == (family, shape)]
        for label, part in parts.items():
            ratios = np.array([cells[x] for x in part])
            means = np.exp(np.log(np.maximum(ratios, LEAST_RATIO)).mean(0))
            pairs = zip(means, ratios.max(0), strict=True)
            rows.append([family, label, *(f"{mean:.2f} / {most:.2f}" for mean, most in pairs)])
        places = np.array([cells[x] for x in main]).argmax(0)
        worst.append([main[place] for place in places])
    print_table(["family", "cells", *RISKS], rows)
    print_table(["worst cell", *LAWS], zip(RISKS, *worst, strict=True))


def choice(out: Path) -> None:
    """The share of each family's samples recognised, by the exposure prior and by BIC."""
    cells, errors = {}, {}
    for design in designs("weibull"):
        right = []
        for family in LAWS:
            options = design._replace(family=family).draw(10_000, cohorts=_COHORTS).options()
            chosen = mml.select(**options, prior="exposure"), mml.select(**options, criterion="bic")
            right.append(np.array([x.best == family for x in chosen], float))
        cells[design] = np.array([x.mean(1) for x in right]).T
        errors[design] = np.sqrt(sum(np.var(x[0] - x[1]) / x.shape[1] for x in right)) / 2
    _save(out / "choice.csv", [f"{by} {x}" for by in ("exposure", "bic") for x in LAWS], cells)
    rows = []
    for scheme in SCHEMES:
        part = [x for x in cells if x.scheme == scheme]
        shares = np.array([cells[x] for x in part])
        lead = shares[:, 0].mean(1) - shares[:, 1].mean(1)
        least = " / ".join(f"{100 * x:.0f}" for x in shares.min(0)[0])
        rows.append(
            [
                scheme,
                *(f"{100 * x:.1f}" for x in shares.mean((0, 2))),
                f"{100 * lead.min():+.1f} ({100 * errors[part[lead.argmin()]]:.1f})",
                least,
                " / ".join(f"{100 * x:.0f}" for x in shares.min(0)[1]),
            ]
        )
    head = ["accuracy", "BIC's", "least lead (se)", "least recognised", "BIC's"]
    print_table(["scheme", *head], rows)


def one_sided_coverage(design: Design, samples: Samples, method: str = "auto") -> np.ndarray:
    """How often the 95% lower and upper bounds held, for each of ``BOUNDED``."""
    result = mml.fit(**samples.options(), family=design.family, prior="exposure")
    # Survival at B10 would repeat B10's figure, so it is taken at B5.
    questions = [Question(Shape), *(Question(Quantile, p) for p in LIVES.values())]
    questions.append(Question(Survival, design.quantile(0.05)))
    true = np.array([design.shape, *map(design.quantile, LIVES.values()), 0.95])[:, None]
    ends = np.array(bounds(result._kept, questions, 0.9, "two-sided", method))[..., result.ok]
    assert not np.isnan(ends).any(), design
    return np.stack([ends[:, 0] <= true, true <= ends[:, 1]], 1).mean(-1)


def _coverage_designs(family: str) -> list[Design]:
    """Only under staggered entry does coverage depend on the shape."""
    fixed = designs(family, (1,), SCHEMES[:-1])
    return [*fixed, *designs(family, (0.5, 2, 10), SCHEMES[-1:])]


def _coverage_row(cells: list[np.ndarray]) -> list[str]:
    means, least = 100 * np.mean(cells, 0), 100 * np.min(cells, 0)
    return [
        f"{a:.1f} / {b:.1f} ({c:.0f} / {d:.0f})"
        for (a, b), (c, d) in zip(means, least, strict=True)
    ]


def coverage(out: Path) -> None:
    """Each side of the default interval over the grid."""
    cells = {
        design: one_sided_coverage(design, design.draw(3000, cohorts=16))
        for family in LAWS
        for design in _coverage_designs(family)
    }
    _save(out / "coverage.csv", [f"{x} {y}" for x in BOUNDED for y in ("lower", "upper")], cells)
    rows = [
        [f, s, *_coverage_row([v for x, v in cells.items() if (x.family, x.scheme) == (f, s)])]
        for f in LAWS
        for s in SCHEMES
    ]
    print_table(["family", "scheme", *BOUNDED], rows)


def rival_bounds(out: Path) -> None:
    """Each side of every method's bound on B10, with and without samples of one failure."""
    methods, rows = ("matching", "conditional", "profile", "wald"), []
    for size in ((10, 10), (3, 2000), (6, 1000), (6, 20), (20, 2000)):
        design = Design("weibull", 1, "complete" if size[0] == size[1] else "type I", *size)
        cases = [(design.draw(10_000), method) for method in methods]
        found = [
            one_sided_coverage(design, *case)[BOUNDED.index("B10")]
            for case in [*cases, (design.draw(10_000, least=1), "matching")]
        ]
        label = str(design).removesuffix(", shape 1")
        rows.append([label, *(f"{100 * a:.1f} / {100 * b:.1f}" for a, b in found)])
    print_table(["data", *methods, "matching, from one failure"], rows)


def goodness(out: Path) -> None:
    """How often the test of fit rejects at 5%: the true family, and a mixture of two."""
    sizes = [("complete", 10, 10), ("complete", 50, 50), ("type I", 6, 1000), ("type I", 14, 20)]
    sizes += [("type II", 10, 200), ("staggered", 6, 20), ("staggered", 20, 40)]

    def rejected(family: str, **options: Any) -> str:
        found = mml.fit(**options, family=family, method="ml").goodness_of_fit(0, replicates=199)
        return f"{100 * np.mean(found.p_value[found.ok] <= 0.05):.1f}"

    rows = []
    for size in sizes:
        cases = [Design(family, 2, *size) for family in LAWS]
        shares = [rejected(x.family, **x.draw(4000, least=3).options()) for x in cases]
        rows.append([str(cases[0]).removesuffix(", shape 2"), *shares])
    print_table(["data", *LAWS], rows)
    rng, rows = np.random.default_rng(0), []
    for n in (20, 50, 100):
        life = np.where(rng.random((400, n)) < 0.3, 1, 5) * rng.weibull(3, (400, n))
        ends = {
            "complete": np.inf,
            "type I at 4.5": 4.5,
            "staggered to 9": 9 * rng.random(life.shape),
        }
        cases = [{"time": np.minimum(life, x), "event": life <= x} for x in ends.values()]
        rows.append([n, *(" / ".join(rejected(f, **case) for f in LAWS) for case in cases)])
    print_table(["n", *ends], rows)
