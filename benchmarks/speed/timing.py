"""Time several jobs in turn, so that a change in the machine's speed touches them all."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


@dataclasses.dataclass
class Job:
    name: str
    run: Callable[[], Any]
    datasets: int
    check: Callable[[Any], float] | None = None  # gives the error of an answer
    tolerance: float = 1e-8
    rounds: int | None = None
    first: float = math.nan
    error: float | None = None
    times: list[float] = dataclasses.field(default_factory=list)

    @property
    def seconds(self) -> float:
        return min(self.times)

    @property
    def rate(self) -> float:
        return self.datasets / self.seconds

    def report(self) -> dict[str, Any]:
        return {
            "datasets": self.datasets,
            "seconds": self.seconds,
            "median_seconds": sorted(self.times)[len(self.times) // 2],
            "compile_seconds": max(0.0, self.first - self.seconds),
            "per_second": self.rate,
            "error": self.error,
        }


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - start, answer


def run_jobs(jobs: Sequence[Job], rounds: int) -> dict[str, Job]:
    """No job is timed until its answer has passed its check."""
    # Preparing the checks has compiled some jobs' programs already.
    jax.clear_caches()
    for job in jobs:
        job.first, answer = timed(job.run)
        job.error = None if job.check is None else float(job.check(answer))
        if job.error is not None and not job.error <= job.tolerance:
            raise SystemExit(
                f"{job.name} is off by {job.error:.1e}; the limit is {job.tolerance:.0e}."
            )
    for turn in range(rounds):
        for job in jobs:
            if turn < (job.rounds or rounds):
                job.times.append(timed(job.run)[0])
    return {job.name: job for job in jobs}
