"""Run ``mmljax benchmark``, then time mmljax's other paths against its main one.

    python -m benchmarks.speed [--out docs/results/speed] [the flags of mmljax benchmark]

The command writes OUT.json and OUT.png, and the other paths go to OUT_paths.json.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import mmljax as mml
from benchmarks.speed import workloads
from benchmarks.speed.timing import Job, run_jobs, timed
from mmljax._app import cli
from mmljax._app.benchmark.machine import machine
from mmljax._inference.tables import text_table
from mmljax._runtime.processor import cores
from tests.helpers import counting_compilations

_ONE_CORE = """
import os, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
from benchmarks.speed import timing, workloads
job = workloads.fit_job("one core", workloads.Samples(int(sys.argv[1])).complete)
print(timing.run_jobs([job], 15)["one core"].rate)
"""


def small_data_figures() -> dict[str, float]:
    rng = np.random.default_rng(2)
    with counting_compilations() as seen:
        for n in range(5, 1005, 5):
            mml.fit(rng.weibull(2.0, n))
    time = rng.weibull(2.0, 100)
    warm = np.median([timed(lambda: mml.fit(time))[0] for _ in range(300)])
    return {"one dataset of 100, ms": 1e3 * float(warm), "compilations for 200 lengths": len(seen)}


def ratios(jobs: dict[str, Job], sizes: dict[str, Job]) -> dict[str, float]:
    pairs = {
        "lognormal over Weibull": ("lognormal", "mmljax MML"),
        "lognormal over Weibull, type I": ("lognormal type I", "type I"),
        "time of half_cauchy over default": ("mmljax MML", "half_cauchy"),
        "time of troubled over clean": ("mmljax MML", "troubled"),
        "float32 over float64": ("float32", "mmljax MML"),
    }
    found = {name: jobs[a].rate / jobs[b].rate for name, (a, b) in pairs.items()}
    per_point = {
        name: job.seconds / job.datasets / int(name.split()[-1]) for name, job in sizes.items()
    }
    for label, fixed_n in (("n", False), ("batch size", True)):
        times = [x for name, x in per_point.items() if name.endswith(f"x {workloads.N}") == fixed_n]
        found[f"slowest over fastest time per point, by {label}"] = max(times) / min(times)
    if jax.default_backend() == "cpu":
        floor = jobs["one log and one exp per point"].rate * cores()
        found["time over the log and exp floor"] = floor / jobs["mmljax MML"].rate
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--datasets", type=int, default=2**20)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--out", type=Path, default=Path("build/speed"))
    arguments, others = parser.parse_known_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    shared = [f"--{name}={value}" for name, value in vars(arguments).items()]
    if code := cli.main(["benchmark", *shared, *others]):
        sys.exit(code)
    figures = small_data_figures()
    samples = workloads.Samples(arguments.datasets)
    paths = workloads.fit_jobs(samples) + workloads.other_path_jobs(samples)
    jobs = run_jobs(paths, arguments.rounds)
    sizes = run_jobs(workloads.size_jobs(arguments.datasets), arguments.rounds)
    figures |= ratios(jobs, sizes)
    if hasattr(os, "sched_setaffinity") and jax.default_backend() == "cpu":
        one_core = subprocess.check_output(
            [sys.executable, "-c", _ONE_CORE, str(arguments.datasets)]
        )
        figures["all cores over one"] = jobs["mmljax MML"].rate / float(one_core)
    timings = {name: job.report() for name, job in (jobs | sizes).items()}
    report = {"format_version": 1, "machine": machine(), "figures": figures, "jobs": timings}
    Path(f"{arguments.out}_paths.json").write_text(json.dumps(report, indent=1) + "\n")
    columns = ("per_second", "seconds", "compile_seconds", "error")
    rows = ([name, *(x[column] for column in columns)] for name, x in timings.items())
    print("", text_table([["job", *columns], *rows]), sep="\n")
    print("", text_table([[name, f"{value:.3g}"] for name, value in figures.items()]), sep="\n")


if __name__ == "__main__":
    main()
