"""A lower bound on life from a known shape, which needs no failure."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaincc, ndtri

from ..._model.families.weibull import Weibull
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.roots import find_root
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import positive, probability
from ..._observations.data import Data, per_dataset
from ..._observations.explain import raise_for_status
from ..._observations.status import Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from .closed_forms import log_power_sum


def weibayes(
    time: Observed,
    event: Observed,
    count: Observed = None,
    shape: PerDataset = 2.0,
    level: Numeric = 0.9,
) -> Weibull:
    """The Weibull of a known ``shape`` whose scale is a lower bound with confidence ``level``.

    With ``d`` failures, which may be 0, ``scale ** shape`` is twice the sum of ``time ** shape``
    over the ``level`` quantile of chi-square with ``2 d + 2`` degrees of freedom.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for, as for ``fit``.
        shape: the known shape, for all the datasets or for each.
        level: the one-sided confidence level.

    Returns:
        A ``Weibull`` for each dataset. Its B-lives and survival probabilities are lower bounds too,
            as far as the shape is right.

    Raises:
        DataError: for a faulty row. In a batch or under a JAX transformation, such a dataset gets
            NaN instead.
        ValueError: if ``shape`` is not positive, or ``level`` is not a probability.

    Examples:
        >>> import mmljax as mml
        >>> bound = mml.weibayes([100, 200, 300, 400, 500, 600], [0] * 6, shape=2.0, level=0.9)
        >>> print(f"{bound.scale:.1f}")
        628.7
    """
    data = Data.right_censored("weibayes", time, event, count, shape=shape, level=level)
    given = (
        per_dataset(positive(shape, "shape"), data.batch, "shape"),
        per_dataset(probability(level, "level"), data.batch, "level"),
    )
    data, given = data.with_its_precision(given)
    bound, status = map_datasets(_bound_block, None, Precision.of((data, given)), data, given)
    raise_for_status(status, data)
    return bound


def _bound_block(_: None, data: Data, given: tuple, shared: None) -> tuple[Weibull, Array]:
    shape, level = given
    status = data.screen().status
    valid = (shape > 0) & (shape < jnp.inf) & (level > 0) & (level < 1)
    status = unless_failed(
        jnp.where(status == Status.NO_FAILURES.value, 0, status), (~valid, Status.INVALID_SETTING)
    )
    data, shape, level = benign_unless(status == 0, (data, shape, level))
    sample = data.screen()
    location = (
        log_power_sum(sample, shape) - _log_gamma_quantile(sample.failures + 1, level)
    ) / shape
    location += jnp.log(sample.largest)
    in_range = Weibull(shape, jnp.exp(location)).representable()
    status = unless_failed(status, (~in_range, Status.OUT_OF_RANGE))
    scale = jnp.exp(benign_unless(status == 0, location))
    return nan_unless(status == 0, Weibull(shape, scale)), status


def _log_gamma_quantile(a: Array, p: Array) -> Array:
    def excess(log_x: Array) -> Array:
        # Each tail from the function that keeps its digits there.
        x = jnp.exp(log_x)
        return jnp.where(p < 0.5, gammainc(a, x) - p, 1 - p - gammaincc(a, x))

    width = 1 / jnp.sqrt(a)
    return find_root(excess, jnp.log(a) + jnp.minimum(ndtri(p) * width, 1), width)
