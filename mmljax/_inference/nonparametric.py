"""The Kaplan-Meier estimate, and Henze's test of proportional censoring."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp, ndtri

from .._model.data import Data, raise_for_status
from .._model.precision import Numeric, Precision, as_numeric, choice, evaluate, probability
from .._model.sample import benign_unless, nan_unless
from .._model.status import Status, unless_failed
from .._solvers.batching import map_datasets
from .outcome import Outcome


class KaplanMeier(Outcome):
    """The survival curve and Greenwood's standard error at each row's time, in order."""

    time: Numeric
    survival: Numeric
    standard_error: Numeric
    status: Numeric

    def at(self, time: Numeric) -> Numeric:
        """The curve at ``time``, which broadcasts against the datasets."""
        return evaluate(_step_at, self.time, self.survival, as_numeric(time, "time"))

    def band(self, level: float = 0.95, method: str = "log-log") -> tuple[Numeric, Numeric]:
        """Greenwood's pointwise limits, on the ``"log-log"`` or the ``"linear"`` scale."""
        linear = choice(method, "method", ("log-log", "linear")) == "linear"
        level = probability(level, "level")
        return evaluate(_band, self.survival, self.standard_error, level, linear=linear)

    def quantile(self, p: Numeric) -> Numeric:
        """The first time by which a fraction ``p`` has failed, or NaN if it never has.

        Where the curve stays at exactly ``1 - p`` it is the middle of that stretch, so that
        complete data give their sample median. ``p`` broadcasts against the datasets.
        """
        return evaluate(_quantile, self.time, self.survival, probability(p, "p"))

    def median(self) -> Numeric:
        return self.quantile(0.5)

    def quantile_interval(
        self, p: Numeric, level: float = 0.95, method: str = "log-log"
    ) -> tuple[Numeric, Numeric]:
        """The times at which ``band`` holds ``1 - p``.

        A bound beyond the data is the last time if it is the lower, and infinite if the upper.
        """
        band = self.band(level, method)
        return evaluate(_quantile_bounds, self.time, self.survival, band, probability(p, "p"))


def kaplan_meier(time: Numeric, event: Numeric = None, *, count: Numeric = None) -> KaplanMeier:
    """The product-limit estimate (Kaplan and Meier 1958). At a tie, failures come first.

    >>> import mmljax as mml
    >>> mml.kaplan_meier([1, 2, 3, 4], [1, 0, 1, 0]).survival
    array([0.75 , 0.75 , 0.375, 0.375])
    >>> print(mml.kaplan_meier([0, 8, 13]).median())  # a time may be 0
    8.0
    """
    data = Data.of(time, event, count)
    curve = evaluate(_product_limit, data)
    raise_for_status(curve.status, data)
    return curve


def _product_limit(data: Data) -> KaplanMeier:
    # No log is taken here, so the least positive time can stand in for 0.
    least = np.finfo(data.time.dtype).tiny
    data = data._replace(time=jnp.where(data.time == 0, least, data.time))
    status = data.screen().status
    status = jnp.where(status == Status.NO_FAILURES.value, 0, status)
    time, count, failed = benign_unless(status == 0, data).screen().in_order()
    at_risk = lax.cumsum(count, 0, reverse=True)
    survival = lax.cumprod(1 - failed / jnp.where(failed > 0, at_risk, 1), 0)
    left = at_risk - failed
    variance = jnp.cumsum(failed / jnp.where(left > 0, at_risk * left, jnp.inf), 0)
    error = (
        survival
        * jnp.sqrt(jnp.where(variance > 0, variance, 1))
        * (variance > 0).astype(time.dtype)
    )
    # Tied rows all show the value after the last of them.
    index = lax.broadcasted_iota(np.int32, time.shape, 0)
    ends = jnp.concatenate([time[1:] != time[:-1], jnp.ones_like(time[:1], bool)])
    last = lax.cummin(jnp.where(ends, index, len(time)), 0, reverse=True)
    columns = [
        jnp.where(time == least, 0, time),
        *(jnp.take_along_axis(x, last, 0) for x in (survival, error)),
    ]
    time, survival, error = nan_unless(status == 0, [jnp.moveaxis(x, 0, -1) for x in columns])
    return KaplanMeier(time, survival, error, status)


def _step_at(steps: Array, values: Array, time: Array) -> Array:
    def one(steps: Array, values: Array, time: Array) -> Array:
        passed = jnp.searchsorted(steps, time, side="right")
        value = jnp.where(passed > 0, values[passed - 1], 1)
        return jnp.where(jnp.isnan(time) | jnp.isnan(steps[0]), jnp.nan, value)

    return _over_curves(one, steps, values, time)


def _over_curves(function: Callable, steps: Array, values: Array, argument: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(function, signature="(n),(n),()->()")(steps, values, argument)


def _first_below(steps: Array, values: Array, height: Array) -> Array:
    """The first time at which ``values`` is below ``height``, or infinity."""

    def one(steps: Array, values: Array, height: Array) -> Array:
        first = jnp.min(jnp.where(values < height, steps, jnp.inf))
        return jnp.where(jnp.isnan(steps[0] + height), jnp.nan, first)

    return _over_curves(one, steps, values, height)


def _last_time(steps: Array, like: Array) -> Array:
    return jnp.broadcast_to(steps[..., -1], like.shape)


def _quantile(steps: Array, survival: Array, p: Array) -> Array:
    rounding = 1e-11 if steps.dtype == np.float64 else 2e-6
    reaches, leaves = (_first_below(steps, survival, 1 - p + x) for x in (rounding, -rounding))
    middle = reaches / 2 + jnp.minimum(leaves, _last_time(steps, leaves)) / 2
    return jnp.where(reaches < jnp.inf, middle, jnp.nan)


def _quantile_bounds(steps: Array, survival: Array, band: tuple, p: Array) -> tuple[Array, Array]:
    lower = _first_below(steps, band[0], 1 - p)
    # Once the curve is 0 Greenwood's variance is undefined, and bounds nothing from above.
    upper = _first_below(steps, jnp.where(survival > 0, band[1], 1), 1 - p)
    return jnp.minimum(lower, _last_time(steps, lower)), upper


def _band(survival: Array, error: Array, level: Array, *, linear: bool) -> tuple[Array, Array]:
    reach = ndtri((1 + level) / 2) * error
    if linear:
        return jnp.clip(survival - reach, 0, 1), jnp.clip(survival + reach, 0, 1)
    inside = jnp.where(error > 0, survival, 0.5)
    power = jnp.exp(-reach / (inside * jnp.log(inside)))
    return jnp.where(error > 0, inside**power, survival), jnp.where(
        error > 0, inside ** (1 / power), survival
    )


class HenzeResult(Outcome):
    runs: Numeric
    p_value: Numeric
    status: Numeric


def henze_test(time: Numeric, event: Numeric, *, count: Numeric = None) -> HenzeResult:
    """Test the Koziol-Green model, in which failing is independent of the observed time.

    The statistic is the number of runs of failures and of survivors in order of time, and
    the exact p-value is the chance of so few (Henze 1993). At a tie failures come first,
    so heavy ties between the two kinds distort the test.

    >>> import mmljax as mml
    >>> result = mml.henze_test(*mml.load_dataset("pbc_group4"))
    >>> print(result.runs, f"{result.p_value:.6f}")
    9 0.476604
    """
    data = Data.of(time, event, count)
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
