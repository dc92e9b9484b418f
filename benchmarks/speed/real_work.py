"""The work that users bring, each kind beside a parallel Numba ML loop on the same data.

python -m benchmarks.speed.real_work [--datasets N] [--no-avx512] [--all-cores] [KIND ...]
"""

import argparse
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

import mmljax as mml
from benchmarks.speed.processor import parse_arguments
from benchmarks.speed.timing import Job, run_jobs
from benchmarks.speed.workloads import TRUTH, N, Samples, fit_job, in_double
from benchmarks.tables import print_table
from mmljax._app.benchmark.numba_loop import fit_rows

# MML under each prior, and ML, which is like for like with the loop.
ESTIMATORS: dict[str, dict[str, Any]] = {
    "invariant": {"prior": "invariant"},
    "exposure": {"prior": "exposure"},
    "ml": {"method": "ml"},
}
# Each kind of work, and the loop that it is measured against.
KINDS = {
    "complete": "complete",
    "type I": "type I",
    "multiply censored": "multiply censored",
    "inside jit": "complete",
    "gradient": "complete",
    "monte_carlo": "monte_carlo",
}


def _observed(samples: Samples) -> dict[str, tuple]:
    return {
        "complete": (samples.complete, None),
        "type I": samples.type_one,
        "multiply censored": samples.multiple,
    }


@numba.njit(parallel=True, fastmath=True)
def _draw(time: np.ndarray, shape: float) -> None:
    for i in numba.prange(len(time)):
        for j in range(time.shape[1]):
            time[i, j] = 3 * math.exp(math.log(-math.log(1 - np.random.random())) / shape)


def _numba_study(replicates: int) -> float:
    """The Numba loop's mean shape, on samples of shape 2 and scale 3 that it draws."""
    time, means = np.empty((min(replicates, 2**14), N)), []
    for start in range(0, replicates, len(time)):
        part = time[: replicates - start]
        _draw(part, 2.0)
        means.append(fit_rows(part, None)[0].sum() / replicates)
    return float(np.sum(means))


def _loop_job(samples: Samples, kind: str) -> Job:
    size, name = len(samples.complete), f"Numba, {kind}"
    if kind == "monte_carlo":
        # ML's shapes have a mean near 2.15 and a standard deviation near 0.42.
        limit = max(0.01, 2.5 / math.sqrt(size))
        return Job(name, lambda: _numba_study(size), size, lambda x: abs(x - 2.15), limit)
    data = _observed(samples)[kind]
    ours = mml.fit(*jax.tree.map(lambda x: x[:100], data), method="ml").params.shape
    return Job(
        name,
        lambda: fit_rows(*data),
        size,
        lambda x: np.nanmedian(abs(x[0][:100] / ours - 1)),
    )


def _our_job(samples: Samples, kind: str, estimator: str) -> Job:
    time, name, chosen = samples.complete, f"{kind}, {estimator}", ESTIMATORS[estimator]
    if kind in _observed(samples):
        return fit_job(name, *_observed(samples)[kind], **chosen)

    def shapes(time: Any) -> Any:
        return mml.fit(time, **chosen).params.shape

    if kind == "monte_carlo":
        expected = np.mean(shapes(time) - TRUTH.shape)

        def standard_errors(study: mml.StudyResult) -> float:
            row = study.row(quantity="shape", metric="bias")
            return abs(row["value"] - expected) / row["se"]

        options = {"replicates": len(time), "progress": False}
        study = functools.partial(mml.monte_carlo, TRUTH, N, mml.Estimator(**chosen), **options)
        return Job(name, study, len(time), standard_errors, 6)
    given, step = in_double(jnp.asarray, time), np.zeros(N)
    if kind == "inside jit":
        traced = functools.partial(in_double, jax.jit(shapes), given)
        return Job(name, traced, len(time), lambda x: np.max(abs(np.asarray(x) / shapes(time) - 1)))
    step[3] = 1e-5
    expected = (shapes(time[:100] * (1 + step)) - shapes(time[:100] * (1 - step))) / 2e-5
    traced = functools.partial(in_double, jax.jit(jax.grad(lambda x: shapes(x).sum())), given)
    return Job(
        name,
        traced,
        len(time),
        lambda x: np.max(abs((np.asarray(x) * time)[:100, 3] - expected)),
        1e-5,
    )


def jobs(samples: Samples, kinds: list[str]) -> Iterator[Job]:
    yield from (_loop_job(samples, x) for x in dict.fromkeys(KINDS[kind] for kind in kinds))
    yield from (_our_job(samples, kind, x) for kind in kinds for x in ESTIMATORS)


def over_the_loop(found: dict[str, Job]) -> dict[str, list[float]]:
    return {
        kind: [found[f"{kind}, {x}"].rate / found[f"Numba, {loop}"].rate for x in ESTIMATORS]
        for kind, loop in KINDS.items()
        if {f"{kind}, ml", f"Numba, {loop}"} <= found.keys()
    }


def interval_jobs(samples: Samples) -> Iterator[Job]:
    """Bounds on B10 for multiply censored datasets."""
    for family, method, size in [
        ("weibull", "profile", 2**14),
        ("weibull", "auto", 2**14),
        ("lognormal", "auto", 2**11),
    ]:
        data = [x[:size] for x in samples.multiple]
        bounds = functools.partial(
            mml.fit(*data, family=family).quantile_interval, 0.1, method=method
        )
        alone = mml.fit(*(x[0] for x in data), family=family).quantile_interval(0.1, method=method)
        yield Job(
            f"{family} {method} intervals",
            bounds,
            len(data[0]),
            lambda x, y=alone: np.max(abs(np.array(x)[:, 0] / y - 1)),
            1e-6,
            3,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=[*KINDS, "intervals"])
    parser.add_argument("--datasets", type=int, default=2**20)
    parser.add_argument("--all-cores", action="store_true", help="call use_all_cores first")
    arguments = parse_arguments(parser)
    if arguments.all_cores:
        mml.use_all_cores()
    if unknown := set(arguments.kinds) - {*KINDS, "intervals"}:
        parser.error(f"Unknown kind {min(unknown)!r}. Choose from: {', '.join(KINDS)}, intervals.")
    samples, kinds = Samples(arguments.datasets), [x for x in arguments.kinds if x != "intervals"]
    others = interval_jobs(samples) if "intervals" in arguments.kinds else ()
    found = run_jobs([*jobs(samples, kinds), *others], 7)
    print_table(
        ["job", "per second", "first call"],
        ([k, f"{x.rate:,.0f}", f"{x.first:.1f}"] for k, x in found.items()),
    )
    rows = ([kind, *(f"{x:.2f}" for x in ratios)] for kind, ratios in over_the_loop(found).items())
    print_table(["over the loop", *ESTIMATORS], rows)


if __name__ == "__main__":
    main()
