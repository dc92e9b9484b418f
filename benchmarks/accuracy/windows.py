"""Risk and coverage for inspection data and late entry.

Run through ``benchmarks.accuracy``.
"""

import itertools
from pathlib import Path

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table
from mmljax._inference.intervals.entry import bounds
from mmljax._inference.intervals.quantities import Quantile, Question, Shape

_SAMPLES = 2000
_LIVES = np.log(-np.log([0.9, 0.5]))


def _inspected(shape: float, inspections: int, n: int, failures: float) -> dict[str, np.ndarray]:
    """Evenly spaced inspections, as counts. Spare rows keep one program for every design."""
    ages = mml.Weibull(shape, 1.0).quantile(failures / n) * np.arange(inspections + 1) / inspections
    chance = -np.diff(np.exp(-(np.append(ages, np.inf) ** shape)))
    count = np.random.default_rng(0).multinomial(n, chance, _SAMPLES)
    spare = (0, 8 - inspections)
    return {
        "time": np.pad(ages, spare, constant_values=1),
        "upper": np.pad(np.append(ages[1:], np.inf), spare, constant_values=2),
        "count": np.pad(count, ((0, 0), spare)),
    }


def _entered_late(shape: float, entered: tuple[float, float], failing: float) -> dict:
    """30 units that enter between these quantiles, each watched until ``failing`` would fail."""
    rng = np.random.default_rng(0)
    entry = -np.log1p(-rng.uniform(*entered, (_SAMPLES, 30)))
    life, end = entry + rng.exponential(size=entry.shape), entry - np.log1p(-failing)
    time, entry = (x ** (1 / shape) for x in (np.minimum(life, end), entry))
    return {"time": time, "event": life <= end, "entry": entry}


def _visited(shape: float, gaps: tuple[float, float], exact: float = 0.0) -> dict:
    """40 units, each with visits of its own until it is lost. Some failures are seen at once."""
    rng = np.random.default_rng(0)
    life = rng.weibull(shape, (_SAMPLES, 40, 1))
    visits = np.cumsum(rng.uniform(*gaps, (_SAMPLES, 40, 5)), -1)
    time = np.where(visits < life, visits, 0).max(-1)
    upper = np.where(visits < life, np.inf, visits).min(-1)
    seen = (upper < np.inf) & (rng.random(time.shape) < exact)
    return {
        "time": np.where(seen, life[..., 0], time),
        "upper": np.where(seen, life[..., 0], upper),
    }


def _inspected_once(shape: float) -> dict:
    rng = np.random.default_rng(0)
    life, age = rng.weibull(shape, (_SAMPLES, 40)), rng.uniform(0.1, 1.8, (_SAMPLES, 40))
    return {"time": np.where(life < age, 0, age), "upper": np.where(life < age, age, np.inf)}


def window_goodness(out: Path) -> None:
    """How often the test of fit rejects at 5%, when the family is right."""
    designs = {
        "8 inspections, 6 of 1,000": _inspected(1.5, 8, 1000, 6),
        "8 inspections, 15 of 30": _inspected(1.5, 8, 30, 15),
        "3 inspections, 25 of 30": _inspected(1.5, 3, 30, 25),
        "one inspection each, 40 units": _inspected_once(1.5),
        "visits of their own, 40 units": _visited(1.5, (0.05, 0.6)),
        "the same, half seen at once": _visited(1.5, (0.05, 0.6), 0.5),
        "entry at B0 to B30, 6 of 30": _entered_late(1.5, (0, 0.3), 0.2),
        "entry at B30 to B80, 21 of 30": _entered_late(1.5, (0.3, 0.8), 0.7),
    }
    table = []
    for label, rows in designs.items():
        found = mml.fit(**rows, method="ml").goodness_of_fit(0, replicates=39)
        table.append([label, f"{100 * np.mean(found.p_value[found.ok] <= 0.05):.1f}"])
    print_table(["data", "rejected"], table)


def _risk_ratios(shape: float, rows: dict) -> str:
    fits = mml.fit(**rows, prior="exposure"), mml.fit(**rows, method="ml")

    def risks(params: mml.Weibull) -> np.ndarray:
        errors = [params.location + (params.spread - 1 / shape) * x for x in _LIVES]
        squares = np.square([np.log(params.shape / shape), *errors])
        return squares[:, fits[0].ok & fits[1].ok].mean(1)

    return " / ".join(f"{x:.2f}" for x in risks(fits[0].params) / risks(fits[1].params))


def _coverage(shape: float, rows: dict) -> list[str]:
    result = mml.fit(**rows, method="ml")
    questions = [Question(Shape), Question(Quantile, 0.1), Question(Quantile, 0.5)]
    ends = np.array(bounds(result._kept, questions, 0.9, "two-sided", "auto"))[..., result.ok]
    true = np.array([shape, *np.exp(_LIVES / shape)])[:, None]
    held = 100 * np.stack([ends[:, 0] <= true, true <= ends[:, 1]], 1).mean(-1)
    return [f"{100 * result.ok.mean():.0f}", *(f"{a:.0f} / {b:.0f}" for a, b in held)]


def windows(out: Path) -> None:
    """The Weibull under the exposure prior against ML, and each side of the default bounds."""
    designs, table = [(8, 1000, 6), (3, 100, 10), (8, 30, 15), (3, 30, 25)], []
    for (k, n, d), shape in itertools.product(designs, (0.5, 1.5, 4)):
        rows, label = _inspected(shape, k, n, d), f"{k} inspections, {d} of {n:,}"
        table.append([label, shape, _risk_ratios(shape, rows), *_coverage(shape, rows)])
    entries = [((0, 0.3), 0.2), ((0, 0.3), 0.7), ((0.3, 0.8), 0.7), ((0.9, 0.99), 0.7)]
    for (entered, failing), shape in itertools.product(entries, (0.5, 4)):
        label = f"entry at B{100 * entered[0]:g} to B{100 * entered[1]:g}, {30 * failing:g} of 30"
        rows = _entered_late(shape, entered, failing)
        table.append([label, shape, _risk_ratios(shape, rows), *_coverage(shape, rows)])
    print_table(["data", "true shape", "risk", "fitted", "shape", "B10", "median"], table)
