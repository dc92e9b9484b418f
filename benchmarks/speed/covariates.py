"""Regressions against a parallel Numba loop and lifelines, trees, and their growth with n.

python -m benchmarks.speed.covariates [batches] [large] [growth]
"""

import functools
import math
import subprocess
import sys

import numba
import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter

import mmljax as mml
from benchmarks.accuracy.covariates import three_leaves
from benchmarks.speed.timing import Job, run_jobs
from benchmarks.tables import print_table


def sample(shape: tuple[int, ...], p: int) -> dict[str, np.ndarray]:
    """Shape 2, stopped when about 70% have failed."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*shape, p))
    life = np.exp(x @ np.resize([0.4, -0.3, 0.1], p) * (3 / p) ** 0.5) * rng.weibull(2.0, shape)
    return {"time": np.minimum(life, 1.2), "event": life <= 1.2, "x": x}


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_loop(time: np.ndarray, event: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Newton's method where the likelihood is concave, with no checks and no line search."""
    rows, n, p = x.shape
    size, found = p + 2, np.empty((rows, p))
    for block in numba.prange((rows + 255) // 256):
        f, system = np.empty((size, n)), np.empty((size, size + 1))
        point, w, weighted, seen = np.empty(size), np.empty(n), np.empty(n), np.empty(size)
        for i in range(block * 256, min(rows, block * 256 + 256)):
            seen[:] = 0
            for j in range(n):
                f[0, j], f[size - 1, j] = -1, math.log(time[i, j])
                for a in range(p):
                    f[a + 1, j] = -x[i, j, a]
                for a in range(size):
                    seen[a] += event[i, j] * f[a, j]
            point[:] = 0
            point[size - 1] = 1.28 / f[size - 1].std()
            for _ in range(50):
                w[:] = 0
                for a in range(size):
                    for j in range(n):
                        w[j] += point[a] * f[a, j]
                for j in range(n):
                    w[j] = math.exp(w[j])
                for a in range(size):
                    total = 0.0
                    for j in range(n):
                        weighted[j] = w[j] * f[a, j]
                        total += weighted[j]
                    system[a, size] = seen[a] - total
                    for b in range(a + 1):
                        total = 0.0
                        for j in range(n):
                            total += weighted[j] * f[b, j]
                        system[a, b] = system[b, a] = total
                system[size - 1, size] -= seen[0] / point[size - 1]
                system[size - 1, size - 1] -= seen[0] / point[size - 1] ** 2
                for a in range(size):
                    for b in range(size):
                        factor = system[b, a] / system[a, a] if b != a else 0.0
                        for c in range(a, size + 1):
                            system[b, c] -= factor * system[a, c]
                longest = 0.0
                for a in range(size):
                    point[a] += system[a, size] / system[a, a]
                    longest = max(longest, abs(system[a, size] / system[a, a]))
                if longest < 1e-5:
                    break
            for a in range(p):
                found[i, a] = point[a + 1] / point[size - 1]
    return found


def batches() -> None:
    data, size = sample((2**16, 50), 3), 2**16
    expected = numba_loop(**data)

    def error(result: object) -> float:
        return np.nanmax(np.abs(result.coefficients - expected)) + np.mean(~result.ok)

    jobs = [
        Job("Numba ML loop", lambda: numba_loop(**data), size),
        Job("ML", lambda: mml.regress(**data, method="ml"), size, error),
        Job("MML", lambda: mml.regress(**data), size, lambda result: np.mean(~result.ok)),
    ]
    found = run_jobs(jobs, 5)
    loop = found["Numba ML loop"].rate
    rows = ([name, f"{job.rate:,.0f}", f"{job.rate / loop:.2f}"] for name, job in found.items())
    print_table(["2^16 datasets of 50, 3 covariates", "per second", "over the loop"], rows)


def lifelines_fit(data: dict[str, np.ndarray]) -> functools.partial:
    frame = pd.DataFrame(data["x"]).add_prefix("x").assign(time=data["time"], event=data["event"])
    return functools.partial(WeibullAFTFitter().fit, frame, "time", "event")


def large() -> None:
    data, branching = sample((200_000,), 10), three_leaves(np.random.default_rng(0), 10_000, 10, 2)
    expected = lifelines_fit(data)().params_["lambda_"][[f"x{i}" for i in range(10)]].to_numpy()

    def error(result: object) -> float:
        return np.abs(result.coefficients - expected).max()

    def with_errors() -> object:
        result = mml.regress(**data, method="ml")
        result.standard_errors()
        return result

    smooth = sample((10_000,), 10)
    jobs = [
        Job("lifelines, 200,000", lifelines_fit(data), 1),
        Job("ML", lambda: mml.regress(**data, method="ml"), 1, error, 1e-4),
        Job("ML and standard errors", with_errors, 1, error, 1e-4),
        Job("MML", lambda: mml.regress(**data), 1, error, 1e-3),
        Job("lifelines, 10,000", lifelines_fit(branching), 1),
        Job(
            "tree of 3 leaves", lambda: mml.fit_tree(**branching), 1, lambda x: abs(x.n_leaves - 3)
        ),
        Job(f"tree of {mml.fit_tree(**smooth).n_leaves} leaves", lambda: mml.fit_tree(**smooth), 1),
    ]
    rows = (
        [name, f"{job.seconds:.3f}", f"{job.first:.1f}"] for name, job in run_jobs(jobs, 3).items()
    )
    print_table(["10 covariates", "seconds", "first call"], rows)


_ALONE = """
import resource, numpy as np, mmljax as mml
from benchmarks.accuracy.covariates import three_leaves
from benchmarks.speed.timing import Job, run_jobs
data = three_leaves(np.random.default_rng(0), {n}, 10, 2)
seconds = run_jobs([Job("", lambda: mml.{name}(**data), 1)], 1)[""].seconds
print(f"{{seconds:.2f}} s, {{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f}} MB")
"""


def growth() -> None:
    def alone(name: str, n: int) -> str:
        command = [sys.executable, "-c", _ALONE.format(name=name, n=n)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    sizes = (2**14, 2**17, 2**20)
    rows = [[name, *(alone(name, n) for n in sizes)] for name in ("regress", "fit_tree")]
    print_table(["rows", *(f"{n:,}" for n in sizes)], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (batches, large, growth)}
    for name in sys.argv[1:] or parts:
        parts[name]()
