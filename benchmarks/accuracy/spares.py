"""How often a stock set from a forecast covers a fleet whose failed units are replaced.

python -m benchmarks.accuracy.spares
"""

import itertools

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table

REPLICATES = 400
COHORTS = 5
SHAPES = (0.5, 1.0, 2.0, 4.0)
FLEETS = (60, 2000)
# The chance that a new unit fails within the horizon.
CHANCES = (0.01, 0.05, 0.2, 0.5, 0.9)


def renewals(rng: np.random.Generator, shape: float, ages: np.ndarray, horizon: float) -> int:
    """The failures within ``horizon`` among units of these ages and all that replace them."""
    when, failures = (ages**shape + rng.exponential(size=len(ages))) ** (1 / shape) - ages, 0
    while len(when := when[when <= horizon]):
        failures += len(when)
        when = when + rng.weibull(shape, len(when))
    return failures


def coverages(shape: float, n: int) -> np.ndarray:
    """For each horizon, how often ``upper`` was enough, and that over a new unit's survival."""
    law, rng = mml.Weibull(shape, 1.0), np.random.default_rng(0)
    ages = law.quantile(0.5) * np.arange(1, COHORTS + 1) / COHORTS
    life = rng.weibull(shape, (REPLICATES, n // COHORTS, COHORTS))
    time, event = (x.reshape(REPLICATES, n) for x in (np.minimum(life, ages), life <= ages))
    result, horizons = mml.fit(time, event, prior="exposure"), law.quantile(np.array(CHANCES))
    working = np.sum(life > ages, 1)
    upper = result.forecast(horizons[:, None], ages=ages, count=working, side="upper").upper
    fleets = [np.repeat(ages, x) for x in working]
    needed = np.array([[renewals(rng, shape, fleet, h) for fleet in fleets] for h in horizons])
    with np.errstate(divide="ignore"):
        stocks = np.array([upper, np.ceil(upper / result.survival(horizons[:, None]))])
    return np.mean((needed <= stocks)[..., np.isfinite(upper[0])], -1)


def main() -> None:
    found = np.array([coverages(*cell) for cell in itertools.product(SHAPES, FLEETS)])
    least = found.reshape(len(SHAPES), len(FLEETS), 2, -1).min(0)
    rules = ("upper", "upper / survival(horizon)")
    rows = (
        [rule, f"{n:,}", *(f"{100 * x:.0f}" for x in least[j, i])]
        for (i, rule), (j, n) in itertools.product(enumerate(rules), enumerate(FLEETS))
    )
    print_table(["stock", "units", *(f"{x:.0%}" for x in CHANCES)], rows)


if __name__ == "__main__":
    main()
