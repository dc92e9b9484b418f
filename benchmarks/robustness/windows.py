"""Fit hostile datasets with intervals and late entry, and check a sample of them independently.

python -m benchmarks.robustness.windows [--datasets 20000] [--checks 20]
"""

import argparse
import collections
import itertools
import sys

import numpy as np
from scipy import optimize

import mmljax as mml
from tests.oracles import families as oracle
from tests.oracles import windows as window_oracle

_WITHOUT_MAXIMUM = ("ONE_INTERVAL", "SEPARATED", "NO_TREND", "NO_SPREAD", "RUNS_AWAY")


def hostile_batch(rng: np.random.Generator, rows: int, n: int) -> dict[str, np.ndarray]:
    """Shape 0.1 to 50 and scale 1e-9 to 1e9, from 2 to ``n`` units.

    A quarter each are inspected once, in common, at random, and never. Half enter late.
    """

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (rows, 1)))

    size, kind = (rows, n), rng.integers(4, size=(rows, 1))
    entered = np.where(rng.random((rows, 1)) < 0.5, 0, log_uniform(0.01, 5) * rng.random(size))
    life = entered + rng.exponential(size=size)
    end = entered + log_uniform(0.1, 5) * rng.uniform(0.2, 1, size)
    step = log_uniform(0.01, 2)
    phase = np.where(kind == 2, step * rng.random(size), 0)
    before = np.floor((life - phase) / step) * step + phase
    lower = np.select([kind == 0, kind == 3], [entered, life], np.maximum(before, entered))
    upper = np.select([kind == 0, kind == 3], [end, life], before + step)
    lower, upper = np.where(life > end, end, lower), np.where(life > end, np.inf, upper)
    scale, shape = log_uniform(1e-9, 1e9), log_uniform(0.1, 50)
    time, upper, entry = (scale * x ** (1 / shape) for x in (lower, upper, entered))
    count = (np.arange(n) < np.floor(log_uniform(2, n + 1))).astype(float)
    return {"time": time, "upper": upper, "entry": entry, "count": count}


def _fault(rows: dict[str, np.ndarray], family: str, result: mml.FitResult, row: int) -> str | None:
    misfit = window_oracle.misfit(family, **rows)
    times = np.concatenate([rows["time"], rows["upper"]])
    x = np.log(times[(times > 0) & (times < np.inf)])
    start = np.array([x.mean(), np.log(x.std() + 1e-3)])
    point, lowest = oracle.minimise(misfit, start, 1e-6)
    if result.ok[row]:
        ours = np.array([result.params.location[row], np.log(result.params.spread[row])])
        if not abs(misfit(ours) + result.log_likelihood[row]) < 1e-6:
            return "the reported likelihood is not the oracle's"
        better = result.method == "ml" and lowest < misfit(ours) - 1e-6
        return "SciPy found a higher likelihood" if better else None
    # A refusal is wrong if the likelihood has a clear peak.
    moves = np.diag([np.exp(point[1]), 1.0])
    around = [
        optimize.minimize_scalar(
            lambda s, i=i, sign=sign: misfit(point + sign * moves[i] + s * moves[1 - i])
        ).fun
        for i, sign in itertools.product((0, 1), (-1, 1))
    ]
    clear = min(around) > lowest + 1e-3 and abs(point[1] - start[1]) < 3
    return "refused, but the likelihood has a peak" if clear and result.method == "ml" else None


def faults_of_batch(
    batch: dict[str, np.ndarray], family: str, method: str, checks: int, tally: collections.Counter
) -> list[tuple[int, str]]:
    """``checks`` datasets of each status are held to SciPy's search on the oracle's likelihood."""
    result = mml.fit(
        **batch, family=family, method=method, prior="exposure" if method == "mml" else "invariant"
    )
    tally.update(mml.Status(code).name for code in result.status.tolist())
    finite = np.isfinite(result.params.location + result.params.spread + result.log_likelihood)
    faults = [(row, "NaN and status disagree") for row in np.flatnonzero(finite != result.ok)]
    for name in ("OK", *(_WITHOUT_MAXIMUM if method == "ml" else ())):
        for row in np.flatnonzero(result.status == mml.Status[name])[:checks].tolist():
            rows = {key: column[row, batch["count"][row] > 0] for key, column in batch.items()}
            with np.errstate(all="ignore"):
                fault = _fault(rows, family, result, row)
            faults += [] if fault is None else [(row, f"{name}: {fault}")]
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=20_000)
    parser.add_argument("--checks", type=int, default=20, help="per family, method and status")
    arguments = parser.parse_args()
    batch, faults = hostile_batch(np.random.default_rng(0), arguments.datasets, 30), []
    for family, method in itertools.product(window_oracle.LAWS, ("ml", "mml")):
        tally, rows = collections.Counter(), arguments.datasets // (1 if method == "ml" else 10)
        part = {name: column[:rows] for name, column in batch.items()}
        found = faults_of_batch(part, family, method, arguments.checks, tally)
        print(family, method, dict(tally.most_common()), *found, flush=True)
        faults += found
    print(f"{len(faults)} faults")
    return int(len(faults) > 0)


if __name__ == "__main__":
    sys.exit(main())
