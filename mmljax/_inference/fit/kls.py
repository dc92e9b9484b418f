"""The Kullback-Leibler divergence of survival functions, and the estimate that minimises it."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._model.families.by_name import require_params
from ..._model.families.weibull import Weibull
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.roots import find_minimum
from ..._numerics.shapes import Numeric, Observed
from ..._observations.data import Data, per_dataset
from ..._observations.explain import raise_for_status
from ..._observations.sample import Sample
from ..._observations.status import Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from .closed_forms import ClosedForm, log_power_sum, menon, needs_complete


def _best_location(sample: Sample, shape: Array) -> Array:
    """The log scale of least divergence at this shape, less the log of the largest time.

    Eq. 11 of Yari et al.
    """
    log_moment = log_power_sum(sample, shape + 1) - jnp.log(sample.n)
    return (log_moment - jnp.log1p(1 / shape) - gammaln(1 + 1 / shape)) / (shape + 1)


def kls(sample: Sample, known_shape: Array | None) -> ClosedForm:
    faults = [needs_complete(sample)]
    if known_shape is not None:
        faults.append((~((known_shape > 0) & (known_shape < jnp.inf)), Status.INVALID_SETTING))
        return ClosedForm(_best_location(sample, known_shape), -jnp.log(known_shape), faults)

    def profiled(log_spread: Array) -> Array:
        spread = jnp.exp(log_spread)
        return _best_location(sample, 1 / spread) + gammaln(2 + spread)

    faults += [(sample.n <= 1, Status.TOO_FEW_FAILURES), (sample.tied, Status.NO_SPREAD)]
    active = unless_failed(sample.status, *faults) == 0
    log_spread, report = find_minimum(profiled, menon(sample).log_spread, active)
    faults.append((~report.converged, Status.NOT_CONVERGED))
    location = _best_location(sample, jnp.exp(-log_spread))
    return ClosedForm(location, log_spread, faults, report.iterations)


def kls_divergence(params: Weibull, time: Observed, *, count: Observed = None) -> Numeric:
    """The divergence of a Weibull from the empirical survival function of complete data.

    It is the integral over time of ``G log(G / S) - (G - S)``, for the empirical ``G`` and the
    model's ``S`` (Yari, Mirhabibi and Saghafi 2013, eq. 10). ``fit(method="kls")`` minimises it.

    Args:
        params: a ``Weibull`` or an ``Exponential``, for all the datasets or for each.
        time: failure times. The last axis is observations, and leading axes are datasets.
        count: how many units each row stands for, as for ``fit``.

    Returns:
        The divergence for each dataset, in the unit of time.

    Raises:
        DataError: for a faulty row. In a batch or under a JAX transformation the result is NaN.
        ValueError: if ``params`` is of another family.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.kls_divergence(mml.Exponential(1.0), [1.0]):.4f}")
        0.5000
    """
    if not isinstance(require_params(params), Weibull):
        raise ValueError("kls_divergence covers the Weibull and exponential families.")
    data = Data.right_censored("kls_divergence", time, None, count)
    params = per_dataset(params, data.batch, "params")
    value, status = map_datasets(_divergence, None, Precision.of((data, params)), data, params)
    raise_for_status(status, data)
    return value


def _divergence(_: None, data: Data, params: Weibull, shared: None) -> tuple[Array, Array]:
    status = data.screen().status
    ok = (status == 0) & jnp.isfinite(params.location + params.spread)
    data, params = benign_unless(ok, (data, params))
    sample, shape = data.screen(), 1 / params.spread
    time, count, _ = sample.in_order()
    surviving = jnp.cumsum(count[::-1], 0)[::-1][1:] / sample.n[None]
    logs = jnp.log(jnp.where(surviving > 0, surviving, 1))
    entropy = jnp.sum(surviving * logs * jnp.diff(time, axis=0), 0)
    hazard = jnp.exp(shape[None] * (jnp.log(time) - params.location[None]))
    cross = jnp.sum(count * time * (hazard / (shape[None] + 1) - 1), 0) / sample.n
    return nan_unless(ok, entropy + cross + params.mean()), status
