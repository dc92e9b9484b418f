"""``fit_mixture``: a mixture whose number of components the codelength chooses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.families.by_name import as_family, require_params
from ..._model.families.weibull import Exponential
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import as_numeric, choice, whole_number
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, evaluate, is_traced
from .. import tables
from ..with_status import WithStatus
from .codelength import Mixture, Observations
from .search import Plan, best_of_size


class MixtureResult(WithStatus):
    """The chosen mixture, with its components in order of location on the last axis.

    For a batch or under a trace that axis has ``max_components`` places; unused ones have
    weight 0 and NaN parameters. ``codelengths[k - 1]`` is the best found for ``k``
    components, and ``inf`` if every start collapsed.
    """

    n_components: PerDataset
    weights: Numeric
    components: Family
    codelength: PerDataset
    codelengths: Numeric
    log_likelihood: PerDataset
    status: PerDataset

    def survival(self, time: Numeric) -> Numeric:
        return self._mixed("survival", time)

    def cdf(self, time: Numeric) -> Numeric:
        return self._mixed("cdf", time)

    def log_prob(self, time: Numeric) -> Numeric:
        return self._mixed("log_prob", time)

    def _mixed(self, method: str, time: Observed) -> Numeric:
        return evaluate(
            _mixed,
            self.weights,
            require_params(self.components),
            as_numeric(time, "time"),
            method=method,
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return f"MixtureResult({self.components.name}, traced)"
        if np.ndim(self.status) or not self.ok:
            return (
                f"{self.components.name} mixtures, datasets: {tables.status_summary(self.status)}"
            )
        columns = {"weight": self.weights} | self.components.to_dict()
        rows = [[k + 1, *(float(x[k]) for x in columns.values())] for k in range(self.n_components)]
        table = tables.text_table([["component", *columns], *rows])
        return f"{self.components.name} mixture, codelength {self.codelength:.6g}\n{table}"


def _mixed(weights: Array, components: Family, time: Array, *, method: str) -> Array:
    components = jax.tree.map(lambda x: jnp.where(weights == 0, 1, x), components)
    values, weights = jnp.broadcast_arrays(getattr(components, method)(time[..., None]), weights)
    if method == "log_prob":
        return jax.nn.logsumexp(values, -1, b=weights)
    return jnp.sum(weights * values, -1)


def fit_mixture(
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    family: str | type[Family] = "weibull",
    max_components: int = 4,
    restarts: int = 8,
    criterion: str = "mml",
    seed: int = 0,
) -> MixtureResult:
    """Fit mixtures of 1 to ``max_components`` and keep the one with the shortest message.

    Data may be right-censored. ``criterion="bic"`` fits by ML and reports half the BIC as
    the codelength. ``seed`` places the random starts. docs/mixtures.md derives the message.

    >>> import numpy as np, mmljax as mml
    >>> rng = np.random.default_rng(0)
    >>> time = np.concatenate([10 * rng.weibull(3, 60), 100 * rng.weibull(5, 140)])
    >>> result = mml.fit_mixture(time)
    >>> print(result.n_components, result.weights.round(2))
    2 [0.3 0.7]
    """
    data = Data.right_censored("fit_mixture", time, event, count)
    plan = Plan(
        as_family(family),
        whole_number(max_components, "max_components"),
        whole_number(restarts, "restarts"),
        choice(criterion, "criterion", ("mml", "bic")),
        whole_number(seed, "seed", 0),
    )
    if plan.family is Exponential:
        raise ValueError(
            "Mixtures need a family with a free spread: weibull, lognormal or loglogistic."
        )
    result = map_datasets(_block, plan, Precision.of(data), data, cost=256)
    raise_for_status(result.status, data)
    if is_traced(result) or data.batch:
        return result
    parts = (result.weights, result.components)
    trimmed = jax.tree.map(lambda x: x[: int(result.n_components)], parts)
    return eqx.tree_at(lambda r: (r.weights, r.components), result, trimmed)


def _block(plan: Plan, data: Data, each: None, shared: None) -> MixtureResult:
    # One dataset at a time: each needs its own number of Newton steps.
    return lax.map(lambda one: _fit_one(plan, one), data)


def _fit_one(plan: Plan, data: Data) -> Any:
    sample = data.screen()
    status = unless_failed(
        sample.status,
        (sample.failures <= 1, Status.TOO_FEW_FAILURES),
        (sample.tied, Status.NO_SPREAD),
    )
    observations = Observations.of(benign_unless(status == 0, data).screen())
    sizes = jnp.arange(1, plan.max_components + 1, dtype=np.int32)
    candidates = lax.map(lambda size: best_of_size(plan, observations, size), sizes)
    chosen = jnp.argmin(candidates.score)
    best = jax.tree.map(lambda x: x[chosen], candidates)
    status = unless_failed(status, (~best.converged | jnp.isinf(best.score), Status.NOT_CONVERGED))
    mixture = Mixture(plan.family, best.point, sizes[chosen])
    order = jnp.argsort(jnp.where(mixture.used, best.point[1], jnp.inf))
    _, location, log_spread = best.point[:, order]
    components = plan.family.from_location_spread(
        observations.centre + observations.half_range * location,
        observations.half_range * jnp.exp(log_spread),
    )
    weights = jnp.where(mixture.used, jnp.exp(mixture.log_weights[order]), 0)
    values = (
        weights,
        nan_unless(mixture.used, components),
        best.score,
        candidates.score,
        best.log_likelihood,
    )
    size = jnp.where(status == 0, mixture.size, 0)
    weights, components, length, lengths, log_likelihood = nan_unless(status == 0, values)
    return MixtureResult(size, weights, components, length, lengths, log_likelihood, status)
