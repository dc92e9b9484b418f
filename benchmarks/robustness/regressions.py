"""Regress hostile datasets, and check which have an estimate by linear programming.

python -m benchmarks.robustness.regressions [--datasets 2000] [--bounded 100] [--single]
"""

import argparse
import collections
import itertools
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import mmljax as mml
from tests.oracles import windows as window_oracle

USE = np.array([0.0, 0.0])
_OF_COLUMNS = ("CONSTANT_COVARIATE", "COLLINEAR_COVARIATES", "TOO_MANY_COVARIATES")


def hostile_batch(rng: np.random.Generator, rows: int, n: int) -> dict[str, np.ndarray]:
    """Two to four stresses and two lines, with 6 to ``n`` units and effects that empty a level.

    A fifth each are watched throughout, tested once at one of three ages, read once at an age
    set by the stress, read two or three times, and mixed. A quarter enter late.
    """

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (rows, 1)))

    size, kind = (rows, n), rng.integers(5, size=(rows, 1))
    kind = np.where(kind == 4, rng.integers(4, size=size), kind)
    stress = 1 + rng.integers(rng.integers(2, 5, (rows, 1)), size=size)
    x = np.stack([stress, rng.random(size) < rng.uniform(0.15, 0.5, (rows, 1))], -1).astype(float)
    rate = np.exp(np.sum((x - [2, 0]) * rng.normal(size=(rows, 1, 2)), -1))
    end = log_uniform(0.2, 4) * np.select(
        [kind == 1, kind == 2],
        [2.0 ** -rng.integers(3, size=size), log_uniform(0.5, 2) ** stress],
        1,
    )
    entry = end * (rng.random((rows, 1)) < 0.25) * rng.integers(3, size=size) / 8
    life, step = entry + rng.exponential(size=size) / rate, end / rng.integers(2, 4, (rows, 1))
    looks = np.floor(life / step)
    lower = np.select([kind == 0, kind == 3], [life, np.maximum(looks * step, entry)], entry)
    upper = np.select([kind == 0, kind == 3], [life, (looks + 1) * step], end)
    lower, upper = np.where(life > end, end, lower), np.where(life > end, np.inf, upper)
    scale, shape = log_uniform(1e-3, 1e6), log_uniform(0.4, 6)
    time, upper, entry = (scale * y ** (1 / shape) for y in (lower, upper, entry))
    count = (np.arange(n) < np.floor(log_uniform(6, n + 1))) * np.floor(log_uniform(1, 4))
    return {"time": time, "upper": upper, "entry": entry, "count": count, "x": x}


class Dataset:
    """One dataset, judged by SciPy alone. ``w`` is a point's product with ``(1, x, log age)``."""

    def __init__(self, family: str, batch: dict[str, np.ndarray], row: int) -> None:
        rows = {key: column[row, batch["count"][row] > 0] for key, column in batch.items()}
        self.family, self.x, self.count = family, rows["x"], rows["count"]
        self.ages = (rows["time"], rows["upper"], rows.get("entry", 0 * self.count))
        time, upper, entry = self.ages
        self.alive, self.failed, self.late = time > entry, upper < np.inf, entry.any()
        self.origin = np.log(np.where(self.failed, upper, time)).mean()
        self.reached, self.failed_by = self._at(time, self.alive), self._at(upper, self.failed)
        self.limits = np.vstack([-self.reached, self.failed_by, np.eye(self.x.shape[1] + 2)[-1]])

    def _at(self, ages: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.ones(rows.sum()), self.x[rows], np.log(ages[rows]) - self.origin]
        )

    def recedes(self, aim: np.ndarray, hold_spread: bool = False) -> bool:
        """Whether a direction of recession has a positive product with ``aim``."""
        box = [(-1, 1)] * (len(aim) - 1) + [(0, 0 if hold_spread else 1)]
        return optimize.linprog(-aim, -self.limits, 0 * self.limits[:, 0], bounds=box).fun < -1e-6

    def has_bad_columns(self) -> bool:
        width = self.x.shape[1]
        rank = np.linalg.matrix_rank(np.column_stack([np.ones(len(self.x)), self.x]))
        return rank <= width or self.count @ self.failed <= width

    def has_maximum(self) -> bool:
        """With late entry, only whether one is not ruled out."""
        full = np.linalg.matrix_rank(self.limits, 1e-6) == self.limits.shape[1]
        if not full or self.recedes(self.limits.sum(0)):
            return False
        if self.late or (self.alive & self.failed).any():
            return True
        # One inspection each is a binary regression, whose slope in log age must be positive.
        law = window_oracle.LAWS[self.family]

        def misfit(point: np.ndarray) -> float:
            failing = self.count[self.failed] @ law.logcdf(self.failed_by @ point)
            return -failing - self.count[self.alive] @ law.logsf(self.reached @ point)

        return optimize.minimize(misfit, 0 * self.limits[0]).x[-1] > 1e-3

    def misfit(self, point: np.ndarray) -> float:
        """In the intercept, the coefficients and the log spread."""
        location = point[0] + self.x @ point[1:-1]
        return -self.count @ window_oracle.row_log_likelihoods(
            self.family, location, point[-1], *self.ages
        )


def _fault_of_ml(data: Dataset, name: str, point: np.ndarray, slack: float) -> str | None:
    if data.has_bad_columns():
        return None if name in (*_OF_COLUMNS, "NO_FAILURES") else "the columns are at fault"
    if not data.has_maximum():
        if name == "UNBOUNDED_COEFFICIENT" and data.recedes(data.limits[-1]):
            return "the spread is at fault"
        return "there is no maximum" if name in ("OK", "NOT_CONVERGED", *_OF_COLUMNS) else None
    if name != "OK":
        return None if data.late else "there is a maximum"
    best = optimize.minimize(data.misfit, point, method="Nelder-Mead", options={"maxfev": 60})
    return "SciPy found a higher likelihood" if best.fun < data.misfit(point) - slack else None


def _given(batch: dict[str, np.ndarray], single: bool) -> dict[str, Any]:
    return {k: jnp.asarray(x, np.float32) if single else x for k, x in batch.items()}


def faults_of_ml(
    batch: dict[str, np.ndarray], family: str, single: bool, tally: collections.Counter
) -> list[tuple[int, str]]:
    """Every dataset's status is checked, and every estimate is held to a search by SciPy."""
    result, faults = mml.regress(**_given(batch, single), family=family, method="ml"), []
    points = np.column_stack([result.intercept, result.coefficients, np.log(result.spread)])
    for row, code in enumerate(np.asarray(result.status).tolist()):
        name, data = mml.Status(code).name, Dataset(family, batch, row)
        tally[name] += 1
        with np.errstate(all="ignore"):
            fault = _fault_of_ml(data, name, points[row].astype(float), 1e-3 if single else 1e-6)
        faults += [] if fault is None else [(row, f"{name}: {fault}")]
    return faults


def faults_of_bounds(
    batch: dict[str, np.ndarray], family: str, single: bool, tally: collections.Counter
) -> list[tuple[int, str]]:
    """Wherever MML has an estimate B10 has bounds, which are open where the life can recede."""
    result, faults = mml.regress(**_given(batch, single), family=family), []
    lower, upper = np.asarray(result.quantile_interval(0.1, USE))
    tally.update(mml.Status(code).name for code in np.asarray(result.status).tolist())
    for row in np.flatnonzero(result.ok).tolist():
        data, shorter = Dataset(family, batch, row), np.hstack([1, USE, 0])
        if not lower[row] <= upper[row]:
            faults.append((row, f"the bounds are {lower[row]} and {upper[row]}"))
        elif lower[row] > 0 and data.recedes(shorter, hold_spread=True):
            faults.append((row, "the data set no lower bound"))
        elif upper[row] < np.inf and data.recedes(-shorter, hold_spread=True):
            faults.append((row, "the data set no upper bound"))
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--bounded", type=int, default=100, help="those also given MML's bounds")
    parser.add_argument("--single", action="store_true", help="in single precision")
    arguments = parser.parse_args()
    batch, faults = hostile_batch(np.random.default_rng(0), arguments.datasets, 40), []
    checks = {faults_of_ml: arguments.datasets, faults_of_bounds: arguments.bounded}
    for family, (check, rows) in itertools.product(window_oracle.LAWS, checks.items()):
        tally, part = collections.Counter(), {name: x[:rows] for name, x in batch.items()}
        found = check(part, family, arguments.single, tally)
        print(family, check.__name__, dict(tally.most_common()), *found, flush=True)
        faults += found
    print(f"{len(faults)} faults")
    return int(len(faults) > 0)


if __name__ == "__main__":
    sys.exit(main())
