"""Fit hostile datasets, and check every status and a sample of the minima independently.

python -m benchmarks.robustness.families [--datasets 1000000] [--checks 200]
"""

import argparse
import collections
import itertools
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import mmljax as mml
from tests.oracles import families as oracle

FAMILIES = ("weibull", "lognormal")
CRITERIA = ("ml", "invariant", "exposure", "half_cauchy")
SIZE_CLASSES = ((2, 8), (9, 32), (33, 128), (129, 400), (401, 1000))
_BATCH_POINTS = 2**23


class Batch(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    count: np.ndarray


def hostile_batch(rng: np.random.Generator, rows: int, smallest: int, largest: int) -> Batch:
    """Shape 0.05 to 200, scale 1e-9 to 1e9, up to 99.9% censored; a third rounded into ties."""

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (rows, 1)))

    size = (rows, largest)
    w = np.where(
        rng.random((rows, 1)) < 0.5, np.log(rng.exponential(size=size)), rng.normal(size=size)
    )
    failing = np.where(
        rng.random((rows, 1)) < 0.5, log_uniform(1e-3, 1), rng.uniform(0.05, 1, (rows, 1))
    )
    end = np.log(-np.log1p(-0.999 * failing))
    kind = rng.integers(3, size=(rows, 1))
    end = np.select(
        [kind == 0, kind == 1], [np.inf, end], end + log_uniform(0.1, 3) * rng.normal(size=size)
    )
    time = log_uniform(1e-9, 1e9) * np.exp(np.minimum(w, end) / log_uniform(0.05, 200))
    step = 10 ** (np.floor(np.log10(time)) - rng.integers(3, size=(rows, 1)))
    # Trimming the mantissa makes equal roundings equal floats.
    mantissa, exponent = np.frexp(np.round(time / step) * step)
    time = np.where(rng.random((rows, 1)) < 1 / 3, np.ldexp(np.round(mantissa, 9), exponent), time)
    count = np.arange(largest) < np.floor(log_uniform(smallest, largest + 1))
    return Batch(np.where(count, time, np.nan), w <= end, count.astype(float))


def expected_status(batch: Batch, criterion: str) -> np.ndarray:
    """The rules of docs/methods/formulas.md for when no estimate exists."""
    failed = batch.event & (batch.count > 0)
    failures = failed.sum(1)
    tied = np.where(failed, batch.time, np.inf).min(1) == np.nanmax(batch.time, axis=1)
    conditions = [
        failures == 0,
        (failures < 2) & (criterion == "invariant"),
        tied & ((failures > 1) | (criterion == "ml")),
    ]
    return np.select(
        conditions, [mml.Status.NO_FAILURES, mml.Status.TOO_FEW_FAILURES, mml.Status.NO_SPREAD], 0
    )


def fit(batch: Batch, family: str, criterion: str) -> mml.FitResult:
    options = {"method": "ml"} if criterion == "ml" else {"prior": criterion}
    return mml.fit(batch.time, batch.event, count=batch.count, family=family, **options)


def faults_of_row(batch: Batch, row: int, result: mml.FitResult, criterion: str) -> Iterator[str]:
    """Compare an estimate with SciPy's search on the oracle's objective, and with a lone fit."""
    family, one = result.params.name, Batch(*(column[row] for column in batch))
    data = oracle.Dataset(family, *one)
    objective = data.objective(criterion)
    point = np.array([result.params.location[row], np.log(result.params.spread[row])])
    ours = -result.log_likelihood[row] if criterion == "ml" else result.codelength[row]
    allowed = 1e-6 + 1e-9 * abs(ours)
    if not abs(objective(point) - ours) < allowed:
        yield "the reported value is not the objective's"
    starts = [point, data.start()]
    if criterion == "exposure":
        starts += [np.array([data.x.max(), x]) for x in (-4.0, 0.5)]
    if criterion == "half_cauchy":
        starts += [
            np.array([0, np.log(k * np.abs(data.x).max() + 1)]) for k in (1, data.n / data.d)
        ]
    if min(oracle.minimise(objective, start, 1e-5)[1] for start in starts) < ours - allowed:
        yield "SciPy found a lower point"
    alone = fit(one, family, criterion).params
    if not np.allclose(alone.spread, result.params.spread[row], rtol=1e-9, atol=0):
        yield "the dataset fits differently alone"


def faults_of_batch(
    batch: Batch, family: str, criterion: str, checks: int, tally: collections.Counter
) -> list[tuple[int, str]]:
    result, expected = fit(batch, family, criterion), expected_status(batch, criterion)
    tally.update(mml.Status(code).name for code in result.status.tolist())
    wrong = result.status != expected
    faults = []
    for row in np.flatnonzero(wrong).tolist():
        if result.status[row] != mml.Status.OUT_OF_RANGE or not _overflows(
            batch, row, family, criterion
        ):
            faults.append((row, f"status {result.status[row]}, expected {expected[row]}"))
    values = np.stack([*result.params.to_dict().values(), result.log_likelihood])
    faults += [
        (row, "NaN and status disagree")
        for row in np.flatnonzero(np.isfinite(values).all(0) != result.ok)
    ]
    for row in np.flatnonzero(result.ok)[:checks].tolist():
        faults += [(row, fault) for fault in faults_of_row(batch, row, result, criterion)]
        tally["checked"] += 1
    return faults


def _overflows(batch: Batch, row: int, family: str, criterion: str) -> bool:
    data = oracle.Dataset(family, *(column[row] for column in batch))
    return abs(oracle.minimise(data.objective(criterion), data.start(), 1e-5)[0][0]) > 705


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=1_000_000)
    parser.add_argument("--checks", type=int, default=200, help="per family and criterion")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    tallies = {case: collections.Counter() for case in itertools.product(FAMILIES, CRITERIA)}
    faults = 0
    # Sample sizes are log-uniform from 2 to 1,000.
    shares = np.cumsum([0, *(np.log((high + 1) / low) for low, high in SIZE_CLASSES)])
    totals = np.diff(np.round(arguments.datasets * shares / shares[-1])).astype(int)
    for (low, high), total in zip(SIZE_CLASSES, totals, strict=True):
        for start in range(0, total, _BATCH_POINTS // high):
            batch = hostile_batch(rng, min(_BATCH_POINTS // high, total - start), low, high)
            checks = 0 if start else arguments.checks // len(SIZE_CLASSES)
            for case, tally in tallies.items():
                # Far from its unit the half-Cauchy prior takes several searches per dataset.
                rows = len(batch.time) // (20 if case[1] == "half_cauchy" else 1)
                part = Batch(*(column[: max(rows, 1)] for column in batch))
                for row, fault in faults_of_batch(part, *case, checks, tally):
                    print(f"{case}, n {low} to {high}, dataset {start + row}: {fault}")
                    faults += 1
    for case, tally in tallies.items():
        print(*case, dict(tally.most_common()))
    print(f"{faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
