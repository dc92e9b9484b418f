"""The command's reader against pandas, and whole runs on the largest files in 4 GiB.

python -m benchmarks.speed.reading [speed] [limit] [windows]
"""

import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.timing import Job, run_jobs
from benchmarks.tables import print_table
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


def _fit_in_4_gib(path: Path, *flags: str) -> list[str]:
    """The seconds that the command takes, and its first line."""
    start, command = time.perf_counter(), [sys.executable, "-m", "mmljax", "fit", str(path), *flags]
    cold = os.environ | {"MMLJAX_NO_CACHE": "1"}
    done = subprocess.run(command, env=cold, preexec_fn=_capped, capture_output=True, text=True)
    outcome = (done.stderr if done.returncode else done.stdout).partition("\n")[0]
    return [f"{time.perf_counter() - start:.0f}", outcome]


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
        table.append([name, path.stat().st_size >> 20, *_fit_in_4_gib(path)])
    print_table(["file", "MiB", "seconds", "outcome"], table)


def windowed_table(rows: int) -> pd.DataFrame:
    """Units that enter late and are then inspected, each at its own ages."""
    rng = np.random.default_rng(0)
    entry, step, load = rng.uniform(1, 600, rows), rng.uniform(50, 300, rows), rng.normal(size=rows)
    life = np.hypot(entry, 1000 * np.exp(load / 10) * rng.weibull(2.0, rows))
    lower = entry + step * np.floor((life - entry) / step)
    columns = {"life": life, "lower": lower, "upper": lower + step, "entry": entry, "load": load}
    return pd.DataFrame(columns)


def windows(path: Path) -> None:
    """Both families by MML, on as many different rows as the command takes, and an eighth."""
    kinds = {
        "late entry": (["life", "entry"], 2**20),
        "intervals": (["lower", "upper"], 2**20),
        "both": (["lower", "upper", "entry"], 2**19),
        "late entry and a covariate": (["life", "entry", "load"], 2**19),
        "both, and a covariate": (["lower", "upper", "entry", "load"], 2**16),
    }
    table = []
    for name, (columns, most) in kinds.items():
        for rows in (most // 8, most):
            windowed_table(rows)[columns].to_csv(path, index=False)
            flags = ["--covariate", "load"] * ("load" in columns)
            table.append([name, f"{rows:,}", *_fit_in_4_gib(path, *flags)])
    print_table(["rows with", "rows", "seconds", "outcome"], table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, limit, windows)}
    with tempfile.TemporaryDirectory() as folder:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(folder) / "table.csv")
