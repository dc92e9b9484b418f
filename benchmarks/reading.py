"""The command's reader against pandas, and whole runs on the largest files in 4 GiB.

python -m benchmarks.reading [speed] [limit]
"""

import functools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import print_table
from benchmarks.timing import Job, run_jobs
from mmljax._app.reading.content import SIZE_LIMIT
from mmljax._app.reading.lifetimes import read_lifetimes
from mmljax._app.reading.options import ReadOptions

ROWS = 10**6


def frames() -> dict[str, tuple[pd.DataFrame, dict]]:
    rng = np.random.default_rng(0)
    life, end = 1000 * rng.weibull(2.0, ROWS), rng.uniform(1, 2000, ROWS)
    hours, failed = np.minimum(life, end) + 1, life <= end
    usual = pd.DataFrame({"hours": hours.round(1), "status": np.where(failed, "F", "S"), "qty": 1})
    return {
        "17 digits and 0/1": (pd.DataFrame({"hours": hours, "failed": failed.astype(int)}), {}),
        "1 decimal, F/S and a count": (usual, {}),
        "the same with serial numbers": (
            usual.assign(serial=np.char.add("SN", np.arange(ROWS).astype(str))),
            {},
        ),
        "semicolons and decimal commas": (usual, {"sep": ";", "decimal": ","}),
    }


def speed(path: Path) -> None:
    table = []
    for name, (frame, form) in frames().items():
        frame.to_csv(path, index=False, **form)

        def error(data: object, hours: np.ndarray = frame["hours"]) -> float:
            return np.abs(data.time - hours).max()

        jobs = [
            Job("ours", lambda: read_lifetimes(str(path), ReadOptions()), ROWS, error, 1e-12),
            Job("pandas", functools.partial(pd.read_csv, path, **form), ROWS),
        ]
        ours, theirs = (job.seconds for job in run_jobs(jobs, 5).values())
        table.append([name, f"{ours:.2f}", f"{ours / theirs:.1f}"])
    print_table(["a million rows", "seconds", "over pandas.read_csv"], table)


def _capped() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))


def limit(path: Path) -> None:
    rng, table = np.random.default_rng(0), []
    forms = {
        "every time different": lambda t, e: f"{t!r},{e}\n",
        "one digit a row": lambda t, e: f"{1 + int(t) % 9},{e}\n",
    }
    for name, form in forms.items():
        with path.open("w") as file:
            file.write("hours,failed\n")
            while file.tell() < SIZE_LIMIT - 2**23:
                rows = (
                    (1000 * rng.weibull(2.0, 10**5)).tolist(),
                    rng.integers(2, size=10**5).tolist(),
                )
                file.write("".join(map(form, *rows)) * (20 if "one" in name else 1))
        start, command = time.perf_counter(), [sys.executable, "-m", "mmljax", "fit", str(path)]
        done = subprocess.run(command, preexec_fn=_capped, capture_output=True, text=True)
        outcome = (done.stderr if done.returncode else done.stdout).partition("\n")[0]
        table.append(
            [name, path.stat().st_size >> 20, f"{time.perf_counter() - start:.0f}", outcome]
        )
    print_table(["file", "MiB", "seconds", "outcome"], table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, limit)}
    with tempfile.TemporaryDirectory() as folder:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(folder) / "table.csv")
