"""The Koziol-Green parameters, and their maximum likelihood estimate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ..._model.families.weibull import Weibull
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import choice, probability
from ..._observations.schemes import RandomCensoring
from ..._runtime.precision import evaluate
from ..fit.entry import fit
from ..with_status import WithStatus


class KoziolGreenParams(NamedTuple):
    """The parameters of the Koziol-Green model, as a named tuple.

    Attributes:
        shape: the Weibull shape of the lives, whose survival is ``exp(-rate * t ** shape)``.
        rate: the Weibull scale to the power ``-shape``.
        beta: the odds of being censored. The censoring times' survival is that of the lives to this
            power.
    """

    shape: PerDataset
    rate: Numeric
    beta: Numeric


class KoziolGreenFit(WithStatus):
    """The result of ``koziol_green_ml``.

    Attributes:
        params: the ML estimates, as a named tuple ``(shape, rate, beta)``.
        log_likelihood: that of the times and of which units failed, at ``params``.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    params: KoziolGreenParams
    log_likelihood: PerDataset
    status: PerDataset
    _log_rate: Numeric
    _n: Numeric

    @property
    def fisher_information(self) -> Numeric:
        """The expected information about ``(shape, rate, beta)``, on two last axes of 3."""
        return evaluate(_information, self)

    def interval(
        self, name: str, level: float = 0.95, *, log_scale: bool = True
    ) -> tuple[Numeric, Numeric]:
        """The Wald interval of a parameter, as ``(lower, upper)``.

        Args:
            name: ``"shape"``, ``"rate"`` or ``"beta"``.
            level: the confidence level.
            log_scale: whether it is symmetric in the parameter's log. ``False`` gives the paper's
                interval, which can reach below 0.
        """
        choice(name, "parameter", KoziolGreenParams._fields)
        return evaluate(_wald, self, probability(level, "level"), name=name, log_scale=log_scale)

    def _columns(self) -> dict[str, Any]:
        return {"params": self.params._asdict(), "log_likelihood": self.log_likelihood}


def koziol_green_ml(time: Observed, event: Observed, *, count: Observed = None) -> KoziolGreenFit:
    """Maximum likelihood for the Koziol-Green model (Ajmal, Danish and Tahira 2022).

    The observed times are a complete Weibull sample with rate ``rate * (1 + beta)``, and ``beta``
    is the odds of being censored.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for, as for ``fit``.

    Returns:
        A ``KoziolGreenFit``, with ``params`` and their Wald intervals.

    Raises:
        DataError: for a faulty row, no failures, no survivors, or times that are all equal. In a
            batch or under a JAX transformation, such a dataset gets a status and NaN instead.

    Examples:
        >>> import mmljax as mml
        >>> days, died = mml.load_dataset("pbc_group4")
        >>> print("%.6f %.6f %.6f" % mml.koziol_green_ml(days / 1000, died).params)
        1.296469 0.946485 0.161290
    """
    result = fit(time, event, count=count, method="ml", censoring=RandomCensoring())
    data = result._data
    n = data.time.shape[-1] + 0 * result.status if data.count is None else data.count.sum(-1)
    values = (result.params, result.censoring.fraction, n)
    params, log_rate, n = evaluate(_converted, values, result.ok)
    return KoziolGreenFit(params, result.log_likelihood, result.status, log_rate, n)


def _converted(values: tuple[Weibull, Array, Array], ok: Array) -> tuple:
    life, fraction, n = benign_unless(ok, values)
    log_rate = -life.shape * life.location
    params = KoziolGreenParams(life.shape, jnp.exp(log_rate), 1 / fraction - 1)
    return nan_unless(ok, (params, log_rate, n))


def _coupling(result: KoziolGreenFit) -> Array:
    """The term that couples the shape to the rate in the information: the paper's ``k``."""
    return 1 - np.euler_gamma - result._log_rate - jnp.log1p(result.params.beta)


def _information(result: KoziolGreenFit) -> Array:
    (shape, rate, beta), k = result.params, _coupling(result)
    # The observed times' log rate gives one outer product; the rest is diagonal.
    along = jnp.stack([k / shape, 1 / rate, 1 / (1 + beta)], -1)
    own = jnp.stack([np.pi**2 / 6 / shape**2, jnp.zeros_like(k), 1 / (beta * (1 + beta) ** 2)], -1)
    matrix = along[..., :, None] * along[..., None, :]
    matrix = matrix.at[..., np.arange(3), np.arange(3)].add(own)
    return result._n[..., None, None] * matrix


def _wald(
    result: KoziolGreenFit, level: Array, *, name: str, log_scale: bool
) -> tuple[Array, Array]:
    beta, k = result.params.beta, _coupling(result)
    # The diagonal of the inverse information, relative to each squared estimate.
    variance = {
        "shape": 6 / np.pi**2,
        "rate": 1 + beta + 6 * k * k / np.pi**2,
        "beta": (1 + beta) ** 2 / beta,
    }
    reach = ndtri((1 + level) / 2) * jnp.sqrt(variance[name] / result._n)
    estimate = getattr(result.params, name)
    if log_scale:
        return estimate * jnp.exp(-reach), estimate * jnp.exp(reach)
    return estimate * (1 - reach), estimate * (1 + reach)
