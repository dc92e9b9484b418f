"""The work that the speed benchmark gives mmljax, each with a check of its answers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mmljax as mml
from benchmarks.speed.timing import Job
from tests.oracles import families as oracle

N = 20
TRUTH = mml.Weibull(2.0, 3.0)


class Samples:
    def __init__(self, datasets: int) -> None:
        rng = np.random.default_rng(0)
        self.complete = life = 3 * rng.weibull(2.0, (datasets, N))
        end = TRUTH.quantile(0.5)
        self.type_one = (np.minimum(life, end), life <= end)
        ends = rng.uniform(0, 5.3, life.shape)
        self.multiple = (np.minimum(life, ends), life <= ends)
        # One in a thousand is invalid, tied, nearly tied, or has a far outlier on either side.
        self.troubled = life.copy()
        rows = self.troubled[::1000]
        rows[0::5, 3] = np.nan
        rows[1::5] = 2.0
        rows[2::5] = 2 + 1e-9 * rows[2::5]
        rows[3::5, 7] *= 1e12
        rows[4::5, 7] *= 1e-12


def distance_from_minimum(
    result: Any, time: Any, event: Any = None, prior: str = "invariant"
) -> float:
    """The longest Newton step that the independent codelength takes from some of the estimates."""
    usable, longest = np.flatnonzero(result.ok), 0.0
    assert len(usable) > 0.998 * len(result.ok)
    for row in usable[np.linspace(1, len(usable) - 1, 5).astype(int)]:
        data = oracle.Dataset(result.params.name, time[row], None if event is None else event[row])
        point = oracle.point_of(jax.tree.map(lambda x, row=row: np.float64(x[row]), result.params))
        longest = max(longest, np.abs(oracle.newton_step(data.objective(prior), point)).max())
    return longest


def fit_job(name: str, time: np.ndarray, event: Any = None, **options: Any) -> Job:
    prior = "ml" if options.get("method") == "ml" else options.get("prior", "invariant")
    check = functools.partial(distance_from_minimum, time=time, event=event, prior=prior)
    return Job(name, lambda: mml.fit(time, event, **options), len(time), check)


def fit_jobs(samples: Samples) -> list[Job]:
    time = samples.complete
    return [
        fit_job("mmljax MML", time),
        fit_job("type I", *samples.type_one),
        fit_job("lognormal", time, family="lognormal"),
        fit_job("lognormal type I", *samples.type_one, family="lognormal"),
        fit_job("half_cauchy", time, prior="half_cauchy"),
        fit_job("troubled", samples.troubled),
    ]


def in_double(function: Callable, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return function(*arguments)


def other_path_jobs(samples: Samples) -> list[Job]:
    time, datasets = samples.complete, len(samples.complete)
    exact, single = mml.fit(time).params.shape, jnp.asarray(time, np.float32)

    def error(shape: Any) -> float:
        return np.max(np.abs(np.asarray(shape) / exact - 1))

    @jax.jit
    def floor(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, datasets // len(x), lambda _, x: jnp.exp(-0.5 * jnp.log(x)), x)

    return [
        Job("float32", lambda: mml.fit(single).params.shape, datasets, error, 1e-4),
        Job("one log and one exp per point", lambda: in_double(floor, time[:64]), datasets),
    ]


def size_jobs(datasets: int) -> list[Job]:
    """Other sample sizes with about as many points in all, and other batch sizes."""
    rng = np.random.default_rng(1)
    shapes = [(max(8, datasets * N // n), n) for n in (10, 100, 1000, 10_000)]
    shapes += [(rows, N) for rows in (10**4, 10**5, 10**6, 10**7) if rows <= 10 * datasets]
    return [
        fit_job(f"{rows} x {n}", 3 * np.sqrt(rng.exponential(size=(rows, n)))) for rows, n in shapes
    ]
