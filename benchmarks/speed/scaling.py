"""Time and peak memory as the work grows, each size in a process of its own.

python -m benchmarks.speed.scaling
"""

import resource
import subprocess
import sys
from collections.abc import Callable

import numpy as np

import mmljax as mml
from benchmarks.speed.timing import timed

SIZES = {
    "one complete dataset": (10**5, 10**6, 10**7),
    "one dataset with distinct censoring times": (10**4, 10**5, 10**6),
    "datasets of 20": (10**6, 10**7),
    "monte_carlo replicates of 20": (10**7, 10**8),
}


def work_for(case: str, size: int) -> tuple[Callable, int]:
    """The call to measure, and the bytes of its input and output."""
    rng = np.random.default_rng(0)
    if case.startswith("monte_carlo"):
        return lambda: mml.monte_carlo(
            mml.Weibull(1.0, 1.0), 20, "mml", replicates=size, progress=False
        ), 0
    if case.startswith("datasets"):
        time = rng.exponential(size=(size, 20))
        return lambda: mml.fit(time), time.nbytes + 40 * size
    time, event = (
        rng.exponential(size=size),
        rng.random(size) < 0.5 if "censoring" in case else None,
    )
    return lambda: mml.fit(time, event), time.nbytes


def main() -> None:
    if len(sys.argv) == 1:
        print(f"{'case':44}{'size':>12}{'seconds':>9}{'peak MB':>9}{'less data':>11}", flush=True)
        for case, sizes in SIZES.items():
            for size in sizes:
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.speed.scaling", case, str(size)], check=True
                )
        return
    case, size = sys.argv[1], int(sys.argv[2])
    work, data_bytes = work_for(case, size)
    seconds = min(timed(work)[0] for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{case:44}{size:12,}{seconds:9.3f}{peak / 1e6:9.0f}{(peak - data_bytes) / 1e6:11.0f}")


if __name__ == "__main__":
    main()
