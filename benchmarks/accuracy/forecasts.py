"""How often each one-sided 95% bound of a forecast holds.

    python -m benchmarks.accuracy.forecasts [families] [regression] [modes] [pool] [--samples N]

A cell's figure is the mean, over its samples with two failures or more, of the exact chance that
the true number of further failures is on the right side of the bound. The oldest unit has age 1.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

import mmljax as mml
from benchmarks.tables import print_table

HORIZONS = np.array([0.25, 1.0])
SHAPES = (0.7, 2.0, 4.0)
# The failures expected so far, and the units.
SIZES = ((3, 2000), (6, 2000), (25, 2000), (6, 24))
# The cohorts' ages, and the time between inspections.
DESIGNS = {
    "one cohort": (np.ones(1), None),
    "eight cohorts": (np.arange(1, 9) / 8, None),
    "one cohort, inspected": (np.ones(1), 0.25),
    "four cohorts, inspected": (np.arange(1, 5) / 4, 0.25),
}
_FAILURE_ROWS = 48


def truth(family: str, shape: float, ages: np.ndarray, size: int, failures: float) -> Any:
    """The SciPy law under which cohorts of this ``size`` expect so many failures in all."""

    def law(log_scale: float) -> Any:
        if family == "weibull":
            return stats.weibull_min(shape, scale=np.exp(log_scale))
        return stats.lognorm(2 / shape, scale=np.exp(log_scale))

    return law(optimize.brentq(lambda x: size * law(x).cdf(ages).sum() - failures, -9, 40))


class Fleets(NamedTuple):
    """Samples on the first axis. The last rows are the cohorts' survivors."""

    time: np.ndarray
    failed: np.ndarray
    count: np.ndarray
    cohort: np.ndarray


def draw(rng: Any, laws: list, ages: np.ndarray, size: Any, samples: int, rows: int) -> Fleets:
    """Each cohort has its own law. Failures beyond ``rows`` are too rare to matter."""
    chances = np.array([law.cdf(age) for law, age in zip(laws, ages, strict=True)])
    failures = rng.binomial(size, chances, (samples, len(ages)))
    ends = np.minimum(failures.cumsum(1), rows)
    cohort = (np.arange(rows)[:, None] >= ends[:, None]).sum(-1)
    present, cohort = cohort < len(ages), np.minimum(cohort, len(ages) - 1)
    levels = rng.random(cohort.shape) * chances[cohort]
    life = np.take_along_axis(np.array([law.ppf(levels) for law in laws]), cohort[None], 0)[0]
    last = (ages, False, size - np.diff(ends, prepend=0), np.arange(len(ages)))
    pairs = zip((life, present, present, cohort), last, strict=True)
    return Fleets(*(np.hstack([x, np.broadcast_to(y, failures.shape)]) for x, y in pairs))


def chances_of(laws: list, ages: np.ndarray) -> np.ndarray:
    """Of failing within each horizon, by cohort."""
    pairs = zip(laws, ages, strict=True)
    return np.transpose([1 - law.sf(age + HORIZONS) / law.sf(age) for law, age in pairs])


def held(alive: np.ndarray, chances: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """By horizon and side. A sample with no bounds counts against both."""
    length = 1 << int(alive.sum(1).max()).bit_length()
    roots, found = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length), []
    for chance, low, high in zip(chances, lower, upper, strict=True):
        logs = np.log(1 - chance[:, None] * (1 - roots) + 1e-300)
        below = np.pad(np.fft.irfft(np.exp(alive @ logs)).cumsum(1), ((0, 0), (1, 0)))
        rows, bounded = np.arange(len(alive)), ~np.isnan(low)
        low, high = (np.nan_to_num(x).astype(int) for x in (low, high))
        found.append([np.mean(bounded * x) for x in (1 - below[rows, low], below[rows, high + 1])])
    return 100 * np.array(found)


def _span(cells: list[np.ndarray]) -> list[str]:
    by_side = np.reshape(cells, (-1, 2)).T
    return [f"{side.min():.1f} to {side.max():.1f}" for side in by_side]


def _enough(fleets: Fleets, samples: int, enough: Any = True) -> Fleets:
    kept = np.flatnonzero((fleets.failed.sum(1) >= 2) & enough)[:samples]
    return Fleets(*(x[kept] for x in fleets))


def _inspected(fleets: Fleets, step: float, cohorts: int) -> dict[str, np.ndarray]:
    starts = np.arange(0, 1, step)
    places = np.minimum(fleets.time // step, len(starts) - 1)[..., None] == np.arange(len(starts))
    found, survivors = (places & fleets.failed[..., None]).sum(1), slice(-cohorts, None)
    time = np.hstack([starts + 0 * found, fleets.time[:, survivors]])
    upper = np.where(np.arange(time.shape[1]) < len(starts), time + step, np.inf)
    return {"time": time, "upper": upper, "count": np.hstack([found, fleets.count[:, survivors]])}


def families(rng: Any, samples: int) -> Iterator[list]:
    for family, (design, (ages, step)), (failures, units) in itertools.product(
        ("weibull", "lognormal"), DESIGNS.items(), SIZES
    ):
        cells, size, missing = [], units // len(ages), 0
        for shape in SHAPES:
            laws = [truth(family, shape, ages, size, failures)] * len(ages)
            rows = (_FAILURE_ROWS if failures > 6 else 16) + 8 - len(ages)
            fleets = _enough(draw(rng, laws, ages, size, 2 * samples, rows), samples)
            data = {"time": fleets.time, "event": fleets.failed, "count": fleets.count}
            data = data if step is None else _inspected(fleets, step, len(ages))
            result = mml.fit(**data, family=family, prior="exposure")
            found, alive, ok = (
                result.forecast(HORIZONS[:, None], 0.9),
                fleets.count[:, -len(ages) :],
                result.ok,
            )
            missing += np.sum(~ok)
            cells.append(
                held(alive[ok], chances_of(laws, ages), found.lower[:, ok], found.upper[:, ok])
            )
        unfitted = f"{100 * missing / samples / len(SHAPES):.0f}%"
        yield [f"{family}, {design}", f"{failures} of {units}", *_span(cells), unfitted]


def regression(rng: Any, samples: int) -> Iterator[list]:
    """Four loads, whose lives differ by a factor of 3, in two cohorts each."""
    ages, load = np.repeat([0.5, 1.0], 4), np.tile(np.linspace(-1, 1, 4), 2)
    for family, failures in itertools.product(("weibull", "lognormal"), (6, 25)):
        cells, missing = [], 0
        for shape in SHAPES[:2]:
            factors = 3 ** (load / 2)
            centre = truth(family, shape, ages / factors, 250, failures)
            laws = [centre.dist(*centre.args, scale=centre.kwds["scale"] * x) for x in factors]
            fleets = _enough(draw(rng, laws, ages, 250, 2 * samples, _FAILURE_ROWS), samples)
            x = load[fleets.cohort][..., None]
            result = mml.regress(*fleets[:2], count=fleets.count, x=x, family=family)
            found = result.forecast(HORIZONS[:, None], 0.9)
            ok = ~np.isnan(found.lower[0])
            missing += np.sum(~ok)
            ends = (found.lower[:, ok], found.upper[:, ok])
            cells.append(held(fleets.count[ok, -len(ages) :], chances_of(laws, ages), *ends))
        unfitted = f"{100 * missing / samples / 2:.0f}%"
        yield [f"{family} regression", f"{failures} of 2000", *_span(cells), unfitted]


def modes(rng: Any, samples: int) -> Iterator[list]:
    """Early failures and wear-out, with as many of each so far."""
    ages, size = np.ones(1), 2000
    for failures in (12, 30):
        early, late = (truth("weibull", x, ages, size, failures / 2) for x in (0.7, 4.0))
        lives = np.array([law.rvs((2 * samples, size), rng) for law in (early, late)])
        order = np.argsort(lives.min(0), 1)[None, :, : _FAILURE_ROWS + 8]
        lives = np.take_along_axis(lives, order, 2)
        mode = np.where(lives.min(0) < 1, 1 + lives.argmin(0), 0)
        kept = np.flatnonzero(((mode == 1).sum(1) > 1) & ((mode == 2).sum(1) > 1))[:samples]
        time, mode = np.minimum(lives.min(0), 1)[kept], mode[kept]
        count = np.ones(time.shape)
        count[:, -1] += size - time.shape[1]
        found = mml.fit_modes(time, mode, count=count).forecast(HORIZONS[:, None], 0.9)
        chances = 1 - np.prod([1 - chances_of([law], ages) for law in (early, late)], 0)
        cell = held(found.units[:, None], chances, found.lower, found.upper)
        yield ["two Weibull modes", f"{failures} of {size}", *_span([cell]), "0%"]


def pool(rng: Any, samples: int) -> Iterator[list]:
    """Eight lots of 250, whose scales differ by 30%. Each sample has its own."""
    ages, each, total = np.arange(5, 13) / 12, [], []
    for _ in range(samples // 4):
        centre = truth("weibull", 2.0, ages, 250, 16).kwds["scale"]
        laws = [stats.weibull_min(2, scale=centre * x) for x in rng.lognormal(0, 0.3, len(ages))]
        fleet = Fleets(*(x[0] for x in draw(rng, laws, ages, 250, 1, 2 * _FAILURE_ROWS)))
        result = mml.pool(*fleet[:2], count=fleet.count, group=fleet.cohort)
        alive, chances = fleet.count[None, -len(ages) :], chances_of(laws, ages)
        found = result.forecast(HORIZONS[:, None], 0.9)
        law = stats.binom(alive, chances)
        each.append(100 * np.mean([law.sf(found.lower - 1), law.cdf(found.upper)], -1).T)
        found = result.forecast(HORIZONS, 0.9, total=True)
        total.append(held(alive, chances, found.lower[:, None], found.upper[:, None]))
    for name, cells in (("each lot", each), ("in all", total)):
        yield [f"pooled Weibulls, {name}", "19 of 2000", *_span([np.mean(cells, 0)]), "0%"]


def main() -> None:
    parts = {part.__name__: part for part in (families, regression, modes, pool)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--samples", type=int, default=500)
    arguments = parser.parse_args()
    rows = (
        x
        for name in arguments.parts
        for x in parts[name](np.random.default_rng(0), arguments.samples)
    )
    print_table(["model", "failures", "lower held, %", "upper held, %", "no estimate"], rows)


if __name__ == "__main__":
    main()
