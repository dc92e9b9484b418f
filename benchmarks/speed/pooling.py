"""``pool`` beside NumPyro's NUTS on the same model, and its cost as the groups grow.

python -m benchmarks.speed.pooling nuts|growth
"""

import argparse
import functools
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import mmljax as mml
from benchmarks.accuracy.pooling import Design, simulate
from benchmarks.tables import print_table

WARM_UP, DRAWS = 1000, 4000
# Of the standard laws: the log density, the log survival and the quantile function.
STANDARD = {
    "weibull": (
        lambda w: w - jnp.exp(w),
        lambda w: -jnp.exp(w),
        lambda p: np.log(-np.log1p(-p)),
    ),
    "lognormal": (stats.norm.logpdf, stats.norm.logsf, stats.norm.ppf),
}


def _cpu_seconds(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - start


def _dataset(design: Design, groups: int) -> dict[str, np.ndarray]:
    data = simulate(design, (1, groups), np.random.default_rng(0))[0]
    return {name: np.broadcast_to(x, data["count"].shape)[0] for name, x in data.items()}


def _model(family: str, data: dict[str, np.ndarray]) -> Callable[[], None]:
    """The manual's model for exact failures and survivors, written without mmljax."""
    import numpyro
    from numpyro import distributions as laws

    log_pdf, log_sf, quantile = STANDARD[family]
    log_time, failed, count = np.log(data["time"]), data["event"], data["count"]
    units, failures = count.sum(), count[failed].sum()
    log_age = np.log(np.sum(count * data["time"] ** 2) / units) / 2
    few = float(quantile(10 / (units + 20)))
    slope = jax.grad(lambda w: log_pdf(w) - log_sf(w))(few)

    def model() -> None:
        tau = numpyro.sample("tau", laws.TruncatedCauchy(0, 0.5, low=0, high=10))
        omega = numpyro.sample("omega", laws.TruncatedCauchy(0, 0.2, low=0, high=1))
        s = numpyro.sample("s", laws.Normal(-1.5 + failures / units, 1))
        m = numpyro.sample("m", laws.ImproperUniform(laws.constraints.real, (), ()))
        plenty = (log_age - jnp.exp(s) * few - m) / jnp.hypot(jnp.exp(s) / slope, tau)
        numpyro.factor("exposure", 2 * jax.nn.log_sigmoid(plenty))
        z = numpyro.sample("z", laws.Normal().expand([2, len(count), 1]))
        location, spread = m + tau * z[0], jnp.exp(s + omega * z[1])
        w = (log_time - location) / spread
        rows = jnp.where(failed, log_pdf(w) - jnp.log(spread), log_sf(w))
        numpyro.factor("rows", jnp.sum(count * rows))
        numpyro.deterministic("log_b10", (location + spread * quantile(0.1))[:, 0])

    return model


def _beside_nuts(design: Design, groups: int) -> list[Any]:
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    data = _dataset(design, groups)
    kernel = NUTS(_model(design.family.name, data), target_accept_prob=0.9)
    first = kernel.init(jax.random.key(0), WARM_UP, None, (), {})

    def chain(state: Any) -> jax.Array:
        def step(state: Any, _: None) -> tuple:
            state = kernel.sample(state, (), {})
            return state, kernel.postprocess_fn((), {})(state.z)["log_b10"]

        return jax.lax.scan(step, state, None, WARM_UP + DRAWS)[1][WARM_UP:]

    def ours() -> np.ndarray:
        pooled = mml.pool(**data, family=design.family)
        return np.log([pooled.quantile(0.1), *pooled.quantile_interval(0.1, 0.9)])

    # Neither time includes compiling.
    compiled, _ = jax.jit(chain).lower(first).compile(), ours()
    (draws, theirs), (found, seconds) = _cpu_seconds(lambda: compiled(first)), _cpu_seconds(ours)
    draws = np.asarray(draws)
    expected = np.array([draws.mean(0), *np.quantile(draws, [0.05, 0.95], 0)])
    gaps = np.sqrt(np.mean(((found - expected) / draws.std(0)) ** 2, 1))
    noise = np.sqrt(np.mean(1 / effective_sample_size(draws[None])))
    figures = (f"{x:.3f}" for x in (*gaps, noise))
    return [design.family.name, groups, *figures, f"{theirs / seconds:.1f}"]


def nuts() -> None:
    """Root mean square gaps in log B10 over the groups, in posterior standard deviations."""
    jax.config.update("jax_enable_x64", True)
    weibull, lognormal = Design(3, 0.5), Design(3, 0.5, family=mml.LogNormal)
    rows = [_beside_nuts(*x) for x in ((weibull, 5), (weibull, 200), (lognormal, 30))]
    print_table(["family", "groups", "mean", "5%", "95%", "NUTS's error", "times faster"], rows)


def growth() -> None:
    """The CPU time of the estimates, and the process's peak memory so far."""
    mml.pool(**_dataset(Design(3, 0.5), 1000))
    rows = []
    for groups in (1000, 10_000, 100_000):
        found, seconds = _cpu_seconds(
            functools.partial(mml.pool, **_dataset(Design(3, 0.5), groups))
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        width = found.population.location_width
        rows.append([f"{groups:,}", f"{seconds:.1f}", f"{peak:.0f}", f"{width:.3f}"])
    print_table(["groups", "CPU seconds", "peak MiB", "location width"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (nuts, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
