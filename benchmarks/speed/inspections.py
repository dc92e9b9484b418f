"""Inspection data: a batch against a parallel Numba loop, one dataset as it grows, and Turnbull.

python -m benchmarks.speed.inspections
"""

import functools
import math
from time import process_time

import numba
import numpy as np

import mmljax as mml
from benchmarks.speed.timing import Job, run_jobs
from benchmarks.tables import print_table
from tests.oracles import turnbull as oracle

TRUTH = mml.Weibull(2.0, 3.0)
SCHEME = mml.Inspections([1.0, 2.0, 3.0, 4.0, 5.0])


@numba.njit(parallel=True, fastmath={"contract", "reassoc", "arcp", "afn"})
def numba_loop(time: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Newton's method in the shape and offset, where the likelihood is concave."""
    shapes = np.empty(len(time))
    for i in numba.prange(len(time)):
        low, high = np.log(time[i]), np.log(upper[i])
        shape, offset = 2.0, 2.0
        for _ in range(50):
            gk = go = hkk = hko = hoo = 0.0
            for j in range(len(low)):
                x = low[j] if time[i, j] > 0 else 0.0
                a = math.exp(shape * x - offset) if time[i, j] > 0 else 0.0
                y = b = rest = 0.0
                if upper[i, j] < np.inf:
                    y = high[j]
                    b = math.exp(shape * y - offset)
                    rest = 1 / math.expm1(b - a)
                dk, do = b * y - a * x, a - b
                bend = rest * (1 + rest)
                gk += rest * dk - a * x
                go += rest * do + a
                hkk += rest * (b * y * y - a * x * x) - bend * dk * dk - a * x * x
                hko += -rest * dk - bend * dk * do + a * x
                hoo += -rest * do - bend * do * do - a
            determinant = hkk * hoo - hko * hko
            dk, do = (hko * go - hoo * gk) / determinant, (hko * gk - hkk * go) / determinant
            part = min(1.0, shape / 2 / max(abs(dk), 1e-300))
            shape, offset = shape + part * dk, offset + part * do
            if abs(dk) + abs(do) < 1e-6:
                break
        shapes[i] = shape
    return shapes


def turnbull_row(design: str) -> list[str]:
    """CPU seconds as the rows grow, and the worst breach of the conditions for a maximum."""
    seconds, breach = [], 0.0
    for n in (10**4, 10**5, 10**6):
        rows, start = oracle.sample(design, n), process_time()
        curve = mml.turnbull(**rows)
        seconds.append(f"{process_time() - start:.2f}")
        breach = max(breach, oracle.steepest_slope(curve, **rows))
    return [design, *seconds, f"{breach:.0e}"]


def time_turnbull() -> None:
    mml.turnbull(**oracle.sample("overlapping intervals", 100))  # for SciPy's imports
    print_table(["rows", "10^4", "10^5", "10^6", "slope left"], map(turnbull_row, oracle.DESIGNS))


def main() -> None:
    time, upper = mml.simulate(0, TRUTH, 20, 2**18, SCHEME)
    expected = numba_loop(time, upper)

    def error(result: mml.FitResult) -> float:
        return np.abs(result.params.shape / expected - 1)[result.ok].max()

    fit = functools.partial(mml.fit, time, upper=upper)
    jobs = [
        Job("Numba ML loop", lambda: numba_loop(time, upper), len(time)),
        Job("ML", lambda: fit(method="ml", censoring=SCHEME), len(time), error),
        Job("ML, scheme not declared", lambda: fit(method="ml"), len(time), error),
        Job("MML, exposure", lambda: fit(prior="exposure", censoring=SCHEME), len(time)),
    ]
    found = run_jobs(jobs, 3)
    loop = found["Numba ML loop"].rate
    rows = ([name, f"{job.rate:,.0f}", f"{job.rate / loop:.2f}"] for name, job in found.items())
    print_table(["2^18 datasets of 20", "per second", "over the loop"], rows)
    rng, jobs = np.random.default_rng(0), []
    for n in (10**4, 10**5, 10**6):
        life = 3 * rng.weibull(2.0, n)
        rows = {"time": life * rng.uniform(0.7, 1, n), "upper": life * rng.uniform(1, 1.4, n)}
        jobs.append(
            Job(
                f"{n:,}",
                functools.partial(mml.fit, **rows, prior="exposure"),
                1,
            )
        )
    print_table(
        ["rows", "seconds"],
        ([name, f"{job.seconds:.2f}"] for name, job in run_jobs(jobs, 1).items()),
    )
    time_turnbull()


if __name__ == "__main__":
    main()
