"""Held-out scores of ``fit_network``, beside ``regress`` and a network that is stopped early.

python -m benchmarks.accuracy.networks [--replicates N] [--shuffles N] [--only simulated|real]

The real data come from lifelines, and their concordance and Brier score from scikit-survival.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mmljax as mml
from benchmarks.tables import print_table
from mmljax._inference.network.default import SmallNetwork

_NEW_UNITS, _FOLDS = 5000, 5
# One unit far in a Weibull's tail can lose thousands of nats. Only the worst sample shows those.
_MOST_GAIN = 10
# The truth, the units, the covariates and the share of units that fail.
CELLS = [
    ("curved", 600, 6, 0.6),
    ("curved", 600, 6, 0.1),
    ("curved", 150, 6, 0.6),
    *(
        (truth, *design)
        for truth in ("linear", "noise")
        for design in ((600, 6, 0.6), (600, 6, 0.1), (150, 6, 0.6), (150, 15, 0.6))
    ),
]
LOCATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "curved": lambda x: np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] * x[:, 2],
    "linear": lambda x: x[:, :3] @ [0.6, -0.4, 0.2],
    "noise": lambda x: np.zeros(len(x)),
}


class Rows(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    x: np.ndarray


Predictor = Callable[[np.ndarray], Any]


def simulated(
    truth: str, units: int, covariates: int, failing: float, rng: np.random.Generator
) -> tuple[Rows, Rows]:
    """Weibull lives of shape 2 under uniform censoring: rows to train on, and new ones."""
    x = rng.normal(size=(units + _NEW_UNITS, covariates))
    life = 1000 * np.exp(LOCATIONS[truth](x)) * rng.weibull(2, len(x))
    watched = rng.uniform(0.03, 1, len(x))
    watched *= np.quantile(life / watched, failing)
    rows = Rows(np.minimum(life, watched), life <= watched, x)
    return Rows(*(c[:units] for c in rows)), Rows(*(c[units:] for c in rows))


def by_codelength(rows: Rows, count: np.ndarray, dtype: type) -> Predictor:
    time = rows.time if dtype == np.float64 else jnp.asarray(rows.time, dtype)
    result = mml.fit_network(time, rows.event, x=rows.x, count=count, progress=False)
    assert result.codelength.dtype == dtype
    return result.at


@jax.jit
def _best_on_validation(network: Any, centre: Any, rows: Rows, counts: Any) -> Any:
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))

    def loss(network: Any, count: Any) -> Any:
        law = mml.Weibull.from_unconstrained(centre + jax.vmap(network)(rows.x))
        return -mml.log_likelihood(law, rows.time, rows.event, count=count) / count.sum()

    def step(state: tuple, _: None) -> tuple[tuple, tuple]:
        network, memory = state
        change, memory = adam.update(jax.grad(loss)(network, counts[0]), memory)
        return (optax.apply_updates(network, change), memory), (network, loss(network, counts[1]))

    networks, losses = jax.lax.scan(step, (network, adam.init(network)), length=1000)[1]
    return jax.tree.map(lambda x: x[jnp.nanargmin(losses)], networks)


def stopped_early(rows: Rows, count: np.ndarray, rng: np.random.Generator) -> Predictor:
    """The same network on the likelihood alone, at its best step for a fifth that is kept back."""
    mean, deviation = rows.x[count > 0].mean(0), rows.x[count > 0].std(0)
    kept_back = rng.permutation(len(count)) % 5 == 0
    centre = mml.fit(rows.time, rows.event, count=count).params.to_unconstrained()
    network = _best_on_validation(
        SmallNetwork.of(len(mean), 2, rng),
        centre,
        rows._replace(x=(rows.x - mean) / deviation),
        (count * ~kept_back, count * kept_back),
    )
    return lambda x: mml.Weibull.from_unconstrained(
        centre + np.asarray(jax.vmap(network)((x - mean) / deviation))
    )


def predictors(rows: Rows, count: np.ndarray, rng: np.random.Generator) -> Iterator[Predictor]:
    yield mml.regress(rows.time, rows.event, x=rows.x, count=count).at
    yield by_codelength(rows, count, np.float64)
    yield by_codelength(rows, count, np.float32)
    yield stopped_early(rows, count, rng)


def _gains(scores: np.ndarray) -> list[str]:
    """From a row for each repeat: regress's mean, then the others' gains with standard errors."""
    gains = scores[:, 1:] - scores[:, :1]
    errors = gains.std(0, ddof=1) / len(gains) ** 0.5
    pairs = zip(gains.mean(0), errors, strict=True)
    return [f"{scores[:, 0].mean():.3f}", *(f"{x:+.3f} ({error:.3f})" for x, error in pairs)]


def simulated_rows(replicates: int, seed: int) -> Iterator[list]:
    for place, (truth, units, covariates, failing) in enumerate(CELLS):
        scores, worst = np.empty((replicates, 4)), np.inf
        for replicate in range(replicates):
            rng = np.random.default_rng([seed, place, replicate])
            seen, new = simulated(truth, units, covariates, failing, rng)
            laws = (at(new.x) for at in predictors(seen, np.ones(units), rng))
            terms = np.array([mml.log_likelihood(x, *new[:2], pointwise=True) for x in laws])
            gains = terms - terms[0]
            scores[replicate] = terms[0].mean() + gains.clip(-_MOST_GAIN, _MOST_GAIN).mean(1)
            worst = min(worst, gains[1:3].mean(1).min())
        yield [truth, units, covariates, f"{failing:.0%}", *_gains(scores), f"{worst:+.3f}"]


def real_data() -> dict[str, Rows]:
    import pandas as pd
    from lifelines.datasets import load_gbsg2, load_rossi

    def rows(frame: Any, time: str, event: str) -> Rows:
        x = pd.get_dummies(frame.drop(columns=[time, event]), drop_first=True)
        return Rows(frame[time].to_numpy(float), frame[event].to_numpy(bool), x.to_numpy(float))

    return {
        "GBSG2": rows(load_gbsg2(), "time", "cens"),
        "Rossi": rows(load_rossi(), "week", "arrest"),
    }


def cross_validated(rows: Rows, shuffles: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's held-out log likelihood, and the folds' mean concordance and Brier score."""
    from sksurv.metrics import concordance_index_censored, integrated_brier_score
    from sksurv.util import Surv

    outcomes = Surv.from_arrays(rows.event, rows.time)
    ages = np.linspace(*np.quantile(rows.time[rows.event], [0.2, 0.9]), 20)
    terms, peers = np.zeros((len(outcomes), 4)), np.zeros((2, 4))
    for shuffle, fold in itertools.product(range(shuffles), range(_FOLDS)):
        out = np.random.default_rng([seed, shuffle]).permutation(len(outcomes)) % _FOLDS == fold
        rng = np.random.default_rng([seed, shuffle, 1 + fold])
        for place, at in enumerate(predictors(rows, 1.0 * ~out, rng)):
            law = at(rows.x)
            terms[out, place] += np.asarray(mml.log_likelihood(law, *rows[:2], pointwise=True))[out]
            alive = np.asarray(law.survival(ages[:, None])).T[out]
            peers[:, place] += (
                concordance_index_censored(rows.event[out], rows.time[out], -alive.mean(1))[0],
                integrated_brier_score(outcomes, outcomes[out], alive, ages),
            )
    return terms / shuffles, peers / (shuffles * _FOLDS)


def real_rows(shuffles: int, seed: int) -> Iterator[list]:
    for name, rows in real_data().items():
        terms, (concordance, brier) = cross_validated(rows, shuffles, seed)
        yield [name, "log likelihood", *_gains(terms)]
        yield [name, "concordance", *(f"{x:.3f}" for x in concordance)]
        yield [name, "Brier score", *(f"{x:.4f}" for x in brier)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=4)
    parser.add_argument("--shuffles", type=int, default=2)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--only", choices=["simulated", "real"])
    options = parser.parse_args()
    methods = ["`regress`", "float64", "float32", "stopped early"]
    if options.only != "real":
        head = ["truth", "units", "covariates", "failing", *methods, "worst sample"]
        print_table(head, simulated_rows(options.replicates, options.seed))
    if options.only != "simulated":
        print_table(["data", "score", *methods], real_rows(options.shuffles, options.seed))


if __name__ == "__main__":
    main()
