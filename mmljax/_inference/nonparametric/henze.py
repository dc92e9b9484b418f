"""Henze's test of proportional censoring."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Observed, PerDataset
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from ..with_status import WithStatus


class HenzeResult(WithStatus):
    """The result of ``henze_test``.

    Attributes:
        runs: the number of runs of failures and of survivors, in order of time.
        p_value: the chance of so few runs. A small value speaks against the Koziol-Green model.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    runs: PerDataset
    p_value: PerDataset
    status: PerDataset


def henze_test(time: Observed, event: Observed, *, count: Observed = None) -> HenzeResult:
    """Test the Koziol-Green model, in which failing is independent of the observed time.

    The statistic is the number of runs of failures and of survivors in order of time, and the exact
    p-value is the chance of so few (Henze 1993). At a tie failures come first, so heavy ties
    between the two kinds distort the test.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for, in whole numbers.

    Returns:
        A ``HenzeResult``, with ``runs`` and ``p_value`` for each dataset.

    Raises:
        DataError: for a faulty row, no failures, no survivors, or counts that are not whole. In a
            batch or under a JAX transformation, such a dataset gets a status and NaN instead.

    Examples:
        >>> import mmljax as mml
        >>> result = mml.henze_test(*mml.load_dataset("pbc_group4"))
        >>> print(result.runs, f"{result.p_value:.6f}")
        9 0.476604
    """
    data = Data.right_censored("henze_test", time, event, count)
    result = map_datasets(_henze_block, None, Precision.of(data), data)
    raise_for_status(result.status, data)
    return result


def _henze_block(static: None, data: Data, each: None, shared: None) -> HenzeResult:
    sample = lax.stop_gradient(data).screen()
    status = unless_failed(
        sample.status,
        (sample.survivors <= 0, Status.NO_SURVIVORS),
        (jnp.any(sample.count % 1 != 0, 0), Status.NEEDS_WHOLE_COUNTS),
    )
    _, count, failed = sample.in_order()
    # Padding takes the kind of the last real row before it; -1 stands for none.
    index = lax.broadcasted_iota(np.int32, count.shape, 0)
    latest = lax.cummax(jnp.where(count > 0, 2 * index + (failed > 0).astype(np.int32), -1), 0)
    kind = jnp.where(latest < 0, -1, latest % 2)
    runs = 1 + jnp.sum((kind[1:] != kind[:-1]) & (kind[:-1] >= 0), 0, dtype=np.int32)
    p_value = _runs_cdf(runs, sample.failures, sample.survivors, 2 * len(count) + 128)
    return HenzeResult(jnp.where(status == 0, runs, 0), nan_unless(status == 0, p_value), status)


def _runs_cdf(runs: Array, k: Array, m: Array, terms: int) -> Array:
    """``P(R <= runs)`` for ``k`` and ``m`` items of two kinds in random order."""
    s = jnp.arange(1, terms + 1, dtype=k.dtype)[:, None]
    n, k, m = (k + m)[None], k[None], m[None]
    # t(s) = C(k-1, s-1) C(m-1, s-1), built outwards from its peak so that logs stay small.
    peak = jnp.clip(jnp.ceil(k * m / n), 1, terms)
    rise = jnp.log(jnp.maximum(k - s, 0) * jnp.maximum(m - s, 0) / (s * s))
    after = jnp.cumsum(jnp.where(s >= peak, rise, 0), 0)
    before = lax.cumsum(jnp.where(s < peak, rise, 0), 0, reverse=True)
    log_t = jnp.concatenate([jnp.zeros_like(after[:1]), after[:-1]]) - before
    # There are 2 t(s) orders with 2 s runs, and t(s) (n - 2 s) / s with 2 s + 1.
    odd, most = jnp.maximum(n - 2 * s, 0) / s, runs.astype(k.dtype)[None]
    counted = jnp.where(2 * s <= most, 2.0, 0.0).astype(k.dtype) + jnp.where(2 * s < most, odd, 0)

    def log_choose(a: Array, b: Array) -> Array:
        return gammaln(a + 1) - gammaln(b + 1) - gammaln(a - b + 1)

    # With large counts the terms kept may stop short of the peak, and cannot give the total.
    total = log_choose(n, k) - log_choose(k - 1, peak - 1) - log_choose(m - 1, peak - 1)
    total = jnp.where(2 * peak[0] <= terms, logsumexp(log_t + jnp.log(2 + odd), 0), total[0])
    return jnp.minimum(jnp.exp(logsumexp(log_t + jnp.log(counted), 0) - total), 1)
