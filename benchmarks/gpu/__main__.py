"""Compile each kind of work for an H100, and hold its plan to caps on launches and on memory.

    tools/gpu_plan [--jobs N] [WORK ...]

It needs the gpu-plan extra, and no GPU. Nothing is run, so these are plans and not timings.
"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.gpu.works import DATASETS, MOST_GIBIBYTES, UNITS, WORKS, planned
from benchmarks.tables import print_table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--jobs", type=int, default=2, metavar="N", help="processes; default: 2")
    arguments = parser.parse_args()
    if unknown := set(arguments.works) - set(WORKS):
        parser.error(f"Unknown work {min(unknown)!r}. Choose from: {', '.join(WORKS)}.")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1.")
    # The workers must look for no GPU, and XLA would warn at each program that there is none.
    os.environ.update(JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="2")
    names, rows, over = arguments.works or list(WORKS), [], []
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as workers:
        for name, (plan, seconds) in zip(names, workers.map(planned, names), strict=True):
            cap = WORKS[name].most_launches
            if not (0 < plan.launches <= cap and plan.gibibytes <= MOST_GIBIBYTES):
                over.append(name)
            counts = (f"{x:,}" for x in (plan.launches, cap, plan.waits))
            rows.append([name, *counts, f"{plan.gibibytes:.1f}", f"{seconds:.0f}"])
            print(f"{name}: {'over' if name in over else 'within'} its caps", file=sys.stderr)
    print(f"Plans for {DATASETS:,} datasets of {UNITS} units, with a cap of {MOST_GIBIBYTES} GiB\n")
    print_table(["work", "launches", "cap", "waits", "GiB", "CPU s to plan"], rows)
    if over:
        raise SystemExit(f"These are over their caps: {', '.join(over)}.")


if __name__ == "__main__":
    main()
