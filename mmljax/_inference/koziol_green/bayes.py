"""``koziol_green``: objective Bayesian inference under proportional censoring."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import choice, probability, whole_number
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import Status, unless_failed
from ..._runtime.keys import as_key
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, is_traced
from ..with_status import WithStatus
from .exact import ExactPosterior
from .importance import WeightedDraws, weighted_sum
from .ml import KoziolGreenParams

# The prior is 1 / (shape * rate * (1 + beta) ** power * sqrt(beta)).
_POWERS = {"jeffreys": 1.0, "reference": 0.5}


@dataclasses.dataclass(frozen=True)
class _Question:
    prior: str
    importance_draws: int | None
    asks: str = "mean"
    about: Any = None


class KoziolGreenPosterior(WithStatus):
    """The result of ``koziol_green``: the posterior of ``(shape, rate, beta)``.

    Attributes:
        mean: the posterior means, as a named tuple of those three. A mean that does not exist is
            ``inf``.
        effective_sample_size: that of the importance sampler, or ``None`` for the exact method.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    mean: KoziolGreenParams
    effective_sample_size: PerDataset  # None unless importance sampling was used
    status: PerDataset
    _data: Data
    _key: Any
    _question: _Question = eqx.field(static=True)

    def interval(self, name: str, level: float = 0.95) -> tuple[Numeric, Numeric]:
        """The highest posterior density interval of a parameter, as ``(lower, upper)``.

        Args:
            name: ``"shape"``, ``"rate"`` or ``"beta"``.
            level: the posterior probability that it holds.
        """
        choice(name, "parameter", KoziolGreenParams._fields)
        return self._ask("interval", name, probability(level, "level"))

    def sample(self, key: Any, draws: int) -> KoziolGreenParams:
        """Posterior draws of ``(shape, rate, beta)``, on a new last axis.

        Args:
            key: a JAX random key or an integer seed.
            draws: how many to make for each dataset.
        """
        return self._ask("draw", whole_number(draws, "draws"), as_key(key))

    def expect(self, function: Callable[[KoziolGreenParams], Numeric]) -> Numeric:
        """The posterior mean of an elementwise ``function`` of the parameters.

        Quadrature suits smooth functions. For a step, average over ``sample`` instead.

        Args:
            function: takes a named tuple of arrays ``(shape, rate, beta)``, and uses JAX.
        """
        params, weights = self._ask("atoms", None, None)
        precision = Precision.of((params, weights))
        with precision.scope():
            values = function(jax.tree.map(jnp.asarray, params))
            mean = weighted_sum(jnp.asarray(values, weights.dtype), jnp.asarray(weights), -1)
            return mean if is_traced(mean) else precision.deliver(mean)

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"prior": self._question.prior, "mean": self.mean._asdict()}
        if self.effective_sample_size is not None:
            columns["effective_sample_size"] = self.effective_sample_size
        return columns

    def _ask(self, asks: str, about: Any, argument: Any) -> Any:
        question = dataclasses.replace(self._question, asks=asks, about=about)
        return _answer(question, self._data, self._key, argument)[0]


def koziol_green(
    time: Observed,
    event: Observed,
    *,
    count: Observed = None,
    prior: str = "jeffreys",
    method: str = "exact",
    key: Any = None,
    draws: int = 1000,
) -> KoziolGreenPosterior:
    """The posterior of the Koziol-Green model under the Jeffreys or the reference prior.

    In this model lives have the Weibull survival ``exp(-rate * t ** shape)``, and censoring times
    have that survival to the power ``beta``. ``henze_test`` tests it.

    Reference: Ajmal, Danish and Tahira (2022), Kybernetika 58, 25-42.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for, as for ``fit``.
        prior: ``"jeffreys"`` or ``"reference"``.
        method: ``"exact"`` is quadrature. ``"importance"`` is the paper's sampler, which warns when
            fewer than 100, or 10%, of its draws are effective.
        key: a JAX random key or an integer seed, for ``"importance"`` only.
        draws: how many proposals ``"importance"`` makes.

    Returns:
        A ``KoziolGreenPosterior``, with the posterior ``mean``, intervals and draws.

    Raises:
        DataError: for a faulty row, no failures, or times that are all equal. In a batch or under a
            JAX transformation, such a dataset gets a status and NaN instead.
        ValueError: if ``"importance"`` has no ``key``, or ``"exact"`` has one.

    Examples:
        >>> import mmljax as mml
        >>> days, died = mml.load_dataset("pbc_group4")
        >>> print("%.6f %.6f %.6f" % mml.koziol_green(days / 1000, died).mean)
        1.293110 0.933244 0.180328
    """
    data = Data.right_censored("koziol_green", time, event, count)
    sampled = choice(method, "method", ("exact", "importance")) == "importance"
    if sampled != (key is not None):
        raise ValueError("method='importance' needs a key or seed, and method='exact' takes none.")
    key = as_key(key) if sampled else None
    question = _Question(
        choice(prior, "prior", _POWERS), whole_number(draws, "draws") if sampled else None
    )
    (mean, effective), status = _answer(question, data, key, None)
    raise_for_status(status, data)
    if sampled and not is_traced(effective) and np.any(effective < max(100, draws / 10)):
        warnings.warn(
            f"The importance sampler kept as few as {np.nanmin(effective):.1f} effective draws of "
            f"{draws}, so its means are noisy and its intervals too short. Use method='exact'.",
            RuntimeWarning,
            stacklevel=2,
        )
    data = jax.tree.map(lambda x: x if isinstance(x, Array) else np.array(x), data)
    return KoziolGreenPosterior(mean, effective, status, data, key, question)


def _answer(question: _Question, data: Data, key: Any, argument: Any) -> tuple[Any, Numeric]:
    precision = Precision.of((data, key, argument))
    index = np.arange(math.prod(data.batch)).reshape(data.batch)
    cost = max(32, question.importance_draws or 0, question.about if question.asks == "draw" else 0)
    with precision.scope():
        shared = precision.cast((key, argument))
    return map_datasets(_block, question, precision, data, index, shared, cost)


def _block(question: _Question, data: Data, index: Array, shared: tuple) -> tuple[Any, Array]:
    key, argument = shared
    sample = data.screen()
    status = unless_failed(sample.status, (sample.as_complete().tied, Status.NO_SPREAD))
    sample = benign_unless(status == 0, data).screen()
    failing = sample.failures + _POWERS[question.prior] - 0.5
    posterior: Any = ExactPosterior(sample.as_complete(), failing, sample.survivors + 0.5)

    def keys(key: Array) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(key, index.astype(np.uint32))

    effective = None
    if question.importance_draws is not None:
        posterior = WeightedDraws.of(posterior, keys(key), question.importance_draws)
        effective = posterior.effective_size()
    if question.asks == "mean":
        answer: Any = (posterior.mean(), effective)
        status = unless_failed(status, (jnp.isnan(sum(answer[0])), Status.NOT_CONVERGED))
    elif question.asks == "interval":
        answer = posterior.interval(question.about, argument)
    else:
        rows = (
            posterior.atoms()
            if question.asks == "atoms"
            else posterior.draw(keys(argument), question.about)
        )
        answer = jax.tree.map(jnp.transpose, rows)
    return nan_unless(status == 0, answer), status
