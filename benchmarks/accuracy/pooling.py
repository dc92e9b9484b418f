"""The error and the coverage of pooled fits, and how often identical groups are told apart.

python -m benchmarks.accuracy.pooling risk|families|alarms [--effort 1]
"""

import argparse
from typing import Any, NamedTuple

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table

# The most failures that a group can show. Its test stops at the last of them.
MOST_FAILURES = 15
# The datasets simulated for each number of groups.
REPLICATES = {3: 120, 5: 100, 30: 100, 200: 3, 2000: 1}


class Design(NamedTuple):
    """Type I tests, which end when a typical group of ``units`` has had so many ``failures``."""

    failures: float
    width: float  # of the locations. That of the log spreads is 0.3 times as much.
    units: int = 30
    spread: float = 0.5
    unequal: bool = False  # sizes and test times that vary by factors of e^1.5 and e^0.4
    bad: float = 0.0  # the share of lots whose lives are 0.3 times as long
    family: type[mml.Family] = mml.Weibull
    rows: str = "exact"


DESIGNS = {
    "alike, 4": Design(4, 0),
    "0.25, 4": Design(4, 0.25),
    "0.5, 1, shape 1": Design(1, 0.5, spread=1),
    "1, 3": Design(3, 1),
    "0.25, 2 of 3,000, unequal": Design(2, 0.25, 3000, unequal=True),
    "0.25, 8, shape 4": Design(8, 0.25, spread=0.25),
    "bad lots, 3": Design(3, 0.1, bad=0.1),
}


def simulate(design: Design, shape: tuple[int, int], rng: Any) -> tuple[dict, Any, np.ndarray]:
    """Datasets by groups of rows, the groups' true laws, and which are bad lots."""
    bad = rng.random(shape) < design.bad
    location = design.width * rng.normal(size=shape) - 1.2 * bad
    spread = design.spread * np.exp(0.3 * design.width * rng.normal(size=shape))
    truth = design.family.from_location_spread(location, spread)
    laws = design.family.from_location_spread(location[..., None], spread[..., None])
    typical = design.family.from_location_spread(0.0, design.spread)
    sizes = design.units * np.exp(design.unequal * (1.5 * rng.normal(size=shape) - 1.125))
    units = np.ceil(sizes)[..., None]
    end = typical.quantile(design.failures / design.units)
    end = end * np.exp(design.unequal * 0.4 * rng.normal(size=(*shape, 1)))
    entry = end * rng.uniform(0, 0.6, end.shape) * (design.rows == "late entry")
    # The first few lives in order, from the gaps between their cumulative hazards.
    left = units - np.arange(MOST_FAILURES + 1)
    hazard = np.cumsum(rng.exponential(size=left.shape) / np.maximum(left, 1e-9), -1)
    life = laws.quantile(-np.expm1(laws.log_survival(entry) - hazard))
    if design.rows == "inspected":
        edges = end[0, 0, 0] * np.append(np.linspace(0, 1, 8), np.inf)
        count = rng.multinomial(design.units, np.diff(laws.cdf(edges)))
        return {"time": edges[:-1], "upper": edges[1:], "count": count}, truth, bad
    end = np.minimum(end, life[..., -2:-1])
    event = (life <= end) & (left > 0)
    count = np.concatenate([event[..., :-1], units - event.sum(-1, keepdims=True)], -1)
    data = {"time": np.minimum(life, end), "event": event, "count": count}
    return data | ({"entry": entry + 0 * count} if entry.any() else {}), truth, bad


def measure(design: Design, groups: int, replicates: int, rng: Any) -> list[str]:
    """The error over separate fits', each bound's coverage, and how often the groups differ."""
    data, truth, bad = simulate(design, (replicates, groups), rng)
    pooled = mml.pool(**data, family=design.family)
    alone = mml.fit(**data, family=design.family, prior="exposure")
    b10, fitted = truth.quantile(0.1), np.broadcast_to(pooled.ok[:, None], bad.shape)
    ours, theirs = (np.log(x.quantile(0.1) / b10)[fitted & alone.ok] ** 2 for x in (pooled, alone))
    lower, upper = pooled.quantile_interval(0.1, 0.9)

    def held(among: np.ndarray) -> str:
        sides = (lower <= b10, b10 <= upper)
        return " / ".join(f"{100 * x[among].mean():.0f}" for x in sides) if among.any() else ""

    refused = ~pooled.ok & (pooled.status != mml.Status.NO_FAILURES)
    return [
        f"{ours.mean() / theirs.mean():.2f}",
        held(fitted),
        held(fitted & bad),
        f"{100 * pooled.differ[pooled.ok].mean():.0f}",
        ", ".join(mml.Status(x).name for x in pooled.status[refused]),
    ]


def _print(cells: list[tuple[str, Design, int]], effort: float) -> None:
    rows = []
    for seed, (name, design, groups) in enumerate(cells):
        replicates = max(round(effort * REPLICATES[groups]), 1)
        rng = np.random.default_rng(seed)
        rows.append([name, groups, *measure(design, groups, replicates, rng)])
    print_table(["design", "groups", "error", "held", "bad lots", "differ", "refused"], rows)


def risk(effort: float) -> None:
    _print([(*design, groups) for design in DESIGNS.items() for groups in REPLICATES], effort)


def families(effort: float) -> None:
    designs = {
        "lognormal": Design(3, 0.5, family=mml.LogNormal),
        "log-logistic, late entry": Design(3, 0.5, family=mml.LogLogistic, rows="late entry"),
        "Weibull, inspected": Design(3, 0.5, rows="inspected"),
    }
    _print([(*design, 200) for design in designs.items()], effort)


def alarms(effort: float) -> None:
    """The percentage of datasets of identical groups in which they are said to differ."""
    designs = {
        "1 of 30": Design(1, 0),
        "8 of 30": Design(8, 0),
        "2 of 3,000, unequal": Design(2, 0, 3000, unequal=True),
    }
    rng, replicates = np.random.default_rng(1), {3: 200, 10: 100, 50: 30}
    rows = []
    for name, design in designs.items():
        shapes = [(round(effort * count), groups) for groups, count in replicates.items()]
        fits = [mml.pool(**simulate(design, shape, rng)[0]) for shape in shapes]
        rows.append([name, *(f"{100 * x.differ[x.ok].mean():.1f}" for x in fits)])
    print_table(["failures", *(f"{groups} groups" for groups in replicates)], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (risk, families, alarms)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--effort", type=float, default=1, help="scales the replicates")
    arguments = parser.parse_args()
    for study in arguments.studies:
        studies[study](arguments.effort)
