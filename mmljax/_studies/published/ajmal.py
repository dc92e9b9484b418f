"""Ajmal, Danish and Tahira (2022): ML and objective Bayes in the Koziol-Green model."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inference.koziol_green.bayes import koziol_green
from ..._inference.koziol_green.ml import KoziolGreenParams, koziol_green_ml
from ..._model.families.weibull import Weibull
from ..._observations.bundled import load_dataset
from ..._observations.schemes import RandomCensoring
from ..monte_carlo import monte_carlo
from .comparison import Figure, Line, Reproduction, published

# The paper gives 1,000 importance draws, and we take its replicates to be as many.
REPLICATES = 1000
_DRAWS = 1000
# (shape, beta) for each table; the rate is 1.
_SETTINGS = {
    1: (0.5, 1.0),
    2: (1.5, 1.0),
    3: (2.5, 1.0),
    4: (0.5, 0.5),
    5: (1.0, 0.5),
    6: (1.5, 0.5),
}
_METRICS = ("mean", "mse", "length", "coverage")

_SELECTION = (
    "The paper says that it keeps only samples whose failures lie within n / 10 of their "
    "expectation, but its figures are those of all samples: compare the 'all' rows."
)
_MISPRINTS = {
    (1, 60, "ml", "length_beta"): "A misprint: tables 2 and 3 have 1.06 and 1.05 here.",
    (4, 20, "reference", "mean_beta"): "A misprint: tables 5 and 6 have 0.64 and 0.65 here.",
}
_OBSERVED = (
    "We use the paper's expected information. Its R listing uses the observed Hessian, which "
    "lengthens this interval by about 1%."
)
_REPEATED_ROW = "The published row repeats the one in table 5."


def summaries(
    estimates: KoziolGreenParams, interval: Any, truth: Weibull, beta: float
) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for name, true in zip(KoziolGreenParams._fields, (truth.shape, 1.0, beta), strict=True):
        estimate, (lower, upper) = getattr(estimates, name), interval(name)
        covered = jnp.where(
            jnp.isnan(lower), jnp.nan, 100 * ((lower <= true) & (true <= upper)).astype(lower.dtype)
        )
        values = (estimate, (estimate - true) ** 2, upper - lower, covered)
        found |= {f"{metric}_{name}": value for metric, value in zip(_METRICS, values, strict=True)}
    return found


def _by_ml(beta: float, time: Array, event: Array, truth: Weibull, key: Array) -> dict[str, Array]:
    result = koziol_green_ml(time, event)
    return summaries(
        result.params, functools.partial(result.interval, log_scale=False), truth, beta
    )


def by_bayes(
    beta: float, prior: str, method: str, time: Array, event: Array, truth: Weibull, key: Array
) -> dict[str, Array]:
    key_or_none = key if method == "importance" else None
    posterior = koziol_green(time, event, prior=prior, method=method, key=key_or_none, draws=_DRAWS)
    return summaries(posterior.mean, posterior.interval, truth, beta)


def _kept_and_all(estimator: Callable, beta: float) -> Callable:
    """Each figure twice: for all samples, and for those that the paper's stated rule keeps."""

    def both(time: Array, event: Array, truth: Weibull, key: Array) -> dict[str, Array]:
        found = estimator(time, event, truth, key)
        failures = jnp.sum(event, dtype=time.dtype)
        kept = jnp.abs(failures - len(time) / (1 + beta)) <= len(time) / 10
        return {f"all {name}": x for name, x in found.items()} | {
            f"kept {name}": jnp.where(kept, x, jnp.nan) for name, x in found.items()
        }

    return both


def _reason(table: int, samples: str, n: int, method: str, figure: str) -> str:
    """Why a published figure would differ from ours, if we know."""
    if (table, n, method) == (6, 40, "jeffreys"):
        return _REPEATED_ROW
    if (method, figure) == ("ml", "length_shape"):
        return _OBSERVED
    return _MISPRINTS.get((table, n, method, figure), _SELECTION if samples == "kept" else "")


def simulation_table(number: int, **run: Any) -> Reproduction:
    shape, beta = _SETTINGS[number]
    methods = {"ml": functools.partial(_by_ml, beta)} | {
        prior: functools.partial(by_bayes, beta, prior, "importance")
        for prior in ("jeffreys", "reference")
    }
    estimators = {name: _kept_and_all(method, beta) for name, method in methods.items()}
    scheme = RandomCensoring(1 / (1 + beta))
    study = monte_carlo(Weibull(shape, 1.0), [20, 40, 60], estimators, censoring=scheme, **run)
    lines = []
    for samples, printed in itertools.product(("kept", "all"), published(f"ajmal-{number}")):
        n, method, figures = int(printed["n"]), printed["method"], {}
        for name in list(printed)[2:]:
            note = _reason(number, samples, n, method, name)
            row = study.row(n=n, estimator=method, quantity=f"{samples} {name}")
            figure = Figure.of(row, REPLICATES, note=note)
            # A sample that the rule leaves out has not failed.
            figures[name] = figure._replace(failing=0.0) if samples == "kept" else figure
        lines.append(Line({"samples": samples, "n": n, "method": method}, figures, printed))
    title = f"Ajmal et al., table {number}: shape {shape}, rate 1, beta {beta}"
    return Reproduction(f"{title}, by importance sampling", lines)


def table_7(*, replicates: int, seed: int, **_: Any) -> Reproduction:
    """Exact values. Repeating the paper's sampler gives the error of its published ones."""
    days, died = load_dataset("pbc_group4")
    lines = []
    for printed in published("ajmal-7"):
        method = printed["method"]
        if method == "ml":
            exact = [
                *koziol_green_ml(days / 1000, died).params,
                koziol_green_ml(days, died).params.rate,
            ]
            noise = [0.0] * 4
        else:
            exact = [*koziol_green(days / 1000, died, prior=method).mean]
            exact.append(koziol_green(days, died, prior=method).mean.rate)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                repeated = np.broadcast_to(days / 1000, (max(replicates, 2), len(days)))
                sampled = koziol_green(repeated, died, prior=method, method="importance", key=seed)
            per_day = sampled.expect(lambda p: p.rate / 1000**p.shape)
            noise = [float(np.std(x)) for x in (*sampled.mean, per_day)]
        figures = {
            name: Figure(float(value), 0.0, error)
            for name, value, error in zip(list(printed)[1:], exact, noise, strict=True)
        }
        lines.append(Line({"method": method}, figures, printed))
    return Reproduction("Ajmal et al., table 7: the PBC data, in thousands of days", lines)
