"""How often a threshold is called for, and how often bounds under one hold.

Run through ``benchmarks.accuracy``.
"""

from pathlib import Path
from typing import Any

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table

DESIGNS = ("complete", "type I", "staggered", "inspected", "late entry")
SHAPES_AND_THRESHOLDS = ((0.6, 1), (1.5, 0.02), (1.5, 3), (4, 1))


def false_alarms(out: Path) -> None:
    """At n = 30: how often a threshold is called for when there is none."""
    rng, rows = np.random.default_rng(1), []
    for shape in (0.25, 0.5, 1, 4):
        life, end = rng.weibull(shape, (2000, 30)), mml.Weibull(shape, 1.0).quantile(0.5)
        fits = (mml.fit_threshold(np.minimum(life, x), life <= x) for x in (np.inf, end))
        rows.append([shape, *(f"{100 * x.warranted[x.ok].mean():.1f}" for x in fits)])
    print_table(["shape", "complete", "half censored"], rows)


def thresholds(out: Path) -> None:
    """At n = 30: how often a threshold is called for, and each side of the bounds on B10."""
    rng, rows = np.random.default_rng(0), []
    cases = [(mml.Weibull(k, 1.0), x) for k in (0.5, 1, 2, 4, 10) for x in (0, 0.2, 1)]
    cases += [
        (law, 0) for law in (mml.LogNormal(0, 0.3), mml.LogNormal(0, 2), mml.LogLogistic(2, 1))
    ]
    for law, threshold in cases:
        time = threshold + law.to_scipy().rvs((500, 30), random_state=rng)
        ours, ml = (mml.fit_threshold(time, family=law.name, method=x) for x in ("mml", "ml"))
        gain = ml.log_likelihood - mml.fit(time, family=law.name, method="ml").log_likelihood
        lower, upper = ours.quantile_interval(0.1, 0.9)
        true = threshold + law.quantile(0.1)
        shares = (
            ours.ok,
            ours.warranted,
            ml.ok,
            gain > np.log(30) / 2,
            lower <= true,
            true <= upper,
        )
        rows.append([law, threshold, *(f"{100 * x.mean():.0f}" for x in shares)])
    head = ["MML fits", "warranted", "ML fits", "BIC", "lower holds", "upper holds"]
    print_table(["truth", "threshold", *head], rows)


def _observed(
    law: Any, design: str, failures: int, rng: Any, replicates: int
) -> tuple[dict, float]:
    """Datasets with about so many failures, and the fraction of the law that they span."""
    shape, end = (replicates, 2 * failures), law.quantile(0.5)
    life = law.quantile(rng.random(shape))
    if design == "inspected":
        edges = np.append(np.linspace(0, end, 13), np.inf)
        count = rng.multinomial(shape[1], np.diff(law.cdf(edges)), replicates)
        scheme = mml.Inspections(edges[1:-1])
        return {"time": edges[:-1], "upper": edges[1:], "count": count, "censoring": scheme}, 0.5
    if design == "late entry":
        # Units enter on both sides of the threshold, and are watched until they fail.
        entry = end * rng.random((replicates, failures))
        life = law.quantile(1 - law.survival(entry) * rng.random(entry.shape))
        return {"time": life, "entry": entry}, 1
    if design == "complete":
        return {"time": life, "event": life > 0, "count": np.arange(shape[1]) % 2}, 1
    if design == "staggered":
        end = law.quantile(rng.random(shape))
    data = {"time": np.minimum(life, end), "event": life <= end, "count": np.ones(shape[1])}
    return data, 0.5 if design == "type I" else 0.8


def threshold_bounds(out: Path, failures: int = 10, replicates: int = 400) -> None:
    """With a true threshold: the least coverage of each one-sided 95% bound on three lives."""
    rng, rows = np.random.default_rng(2), []
    for shape, threshold in SHAPES_AND_THRESHOLDS:
        truth, cells = mml.Threshold(mml.Weibull(shape, 1.0), threshold), []
        for design in DESIGNS:
            data, span = _observed(truth, design, failures, rng, replicates)
            result = mml.fit(**data, family=truth.name)
            p = span * np.array([[0.1], [0.5], [0.9]])
            lower, upper = (x[:, result.ok] for x in result.quantile_interval(p, 0.9))
            held = (lower <= truth.quantile(p), truth.quantile(p) <= upper)
            cell = " / ".join(f"{100 * x.mean(1).min():.0f}" for x in held)
            cells.append(cell + ("" if result.ok.all() else f" ({100 * result.ok.mean():.0f})"))
        rows.append([shape, threshold, *cells])
    print_table(["shape", "threshold", *DESIGNS], rows)
