"""The Kaplan-Meier estimate."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import as_numeric, choice, probability
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.sample import Sample
from ..._observations.status import DataError, Status
from ..._runtime.precision import evaluate
from .. import tables
from ..with_status import WithStatus


class StepCurve(WithStatus):
    """A survival curve that steps to each value of ``survival`` at its ``time``."""

    time: eqx.AbstractVar[Numeric]
    survival: eqx.AbstractVar[Numeric]

    def at(self, time: Numeric) -> Numeric:
        """The curve at ``time``, which broadcasts against the datasets."""
        return evaluate(_step_at, self.time, self.survival, as_numeric(time, "time"))

    def quantile(self, p: Numeric) -> Numeric:
        """The first time by which a fraction ``p`` has failed, or NaN if it never has.

        Where the curve stays at exactly ``1 - p`` it is the middle of that stretch, so that
        complete data give their sample median. ``p`` broadcasts against the datasets.
        """
        return evaluate(_quantile, self.time, self.survival, probability(p, "p"))

    def median(self) -> Numeric:
        """The median life, or NaN if the curve never falls to a half."""
        return self.quantile(0.5)

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each distinct time of the curve.

        A batch has a ``dataset`` column too. A faulty dataset has one row, of NaN.
        """
        status = np.expand_dims(tables.status_names(self._status), -1)
        return tables.ragged_frame(self._columns() | {"status": status}, self._distinct())

    def __repr__(self) -> str:
        title = type(self).__name__
        if tables.is_abstract(self, self._status):
            return f"{title}(traced)"
        if np.ndim(self._status) or int(self._status):
            time, survival = (np.asarray(x)[..., -1] for x in (self.time, self.survival))
            ends = {"last time": time, "survival then": survival}
            return tables.datasets_text(title, ends, self._status)
        distinct = self._distinct()
        columns = {name: np.asarray(x)[distinct] for name, x in self._columns().items()}
        return f"{title} at {distinct.sum():,} times\n{tables.first_rows(columns)}"

    def _distinct(self) -> np.ndarray:
        """Marks the first entry at each time, since ties and padding repeat an entry."""
        time = np.asarray(self.time)
        return np.insert(time[..., 1:] > time[..., :-1], 0, True, -1)


class KaplanMeier(StepCurve):
    """The result of ``kaplan_meier``: the survival curve at each row's time.

    Attributes:
        time: the rows' times in order, on the last axis.
        survival: the curve's value from each time on. Tied rows all have the value after the last
            of them.
        standard_error: Greenwood's standard error of ``survival``.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    time: Observed
    survival: Observed
    standard_error: Observed
    status: PerDataset

    def band(self, level: float = 0.95, method: str = "log-log") -> tuple[Numeric, Numeric]:
        """Greenwood's pointwise limits on ``survival``, as ``(lower, upper)``.

        Args:
            level: the two-sided confidence level.
            method: the scale on which they are symmetric, ``"log-log"`` or ``"linear"``.
        """
        linear = choice(method, "method", ("log-log", "linear")) == "linear"
        level = probability(level, "level")
        return evaluate(_band, self.survival, self.standard_error, level, linear=linear)

    def quantile_interval(
        self, p: Numeric, level: float = 0.95, method: str = "log-log"
    ) -> tuple[Numeric, Numeric]:
        """An interval for ``quantile(p)``: the times at which ``band`` holds ``1 - p``.

        A bound beyond the data is the last time if it is the lower, and infinite if the upper.

        Args:
            p: the fraction failed, which broadcasts against the datasets.
            level: as for ``band``.
            method: as for ``band``.
        """
        band = self.band(level, method)
        return evaluate(_quantile_bounds, self.time, self.survival, band, probability(p, "p"))


def kaplan_meier(
    time: Observed, event: Observed = None, *, count: Observed = None, entry: Observed = None
) -> KaplanMeier:
    """The product-limit estimate of the survival curve (Kaplan and Meier 1958).

    At a tie, failures come first. For failures in intervals, use ``turnbull``.

    Args:
        time: times, which may be 0. The last axis is observations, and leading axes are datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for, as for ``fit``.
        entry: the age after which each unit is at risk. The curve is then that of units which live
            to the first entry age.

    Returns:
        A ``KaplanMeier`` curve for each dataset, with its standard errors.

    Raises:
        DataError: for left- or interval-censored rows, or a faulty row. In a batch or under a JAX
            transformation, a dataset with a faulty row gets a status and NaN instead.

    Examples:
        >>> import mmljax as mml
        >>> mml.kaplan_meier([1, 2, 3, 4], [1, 0, 1, 0]).survival
        array([0.75 , 0.75 , 0.375, 0.375])
        >>> print(mml.kaplan_meier([0, 8, 13]).median())  # a time may be 0
        8.0
    """
    data = Data.of(time, event, count, entry=entry)
    if data.upper is not None:
        raise DataError(
            "kaplan_meier does not apply to left- or interval-censored rows. Use turnbull."
        )
    curve = evaluate(_product_limit, data)
    raise_for_status(curve.status, data)
    return curve


def status_of_rows(data: Data) -> Array:
    """Each dataset's status for a curve, which needs valid rows but no failure."""
    status = data.screen().status
    return jnp.where(status == Status.NO_FAILURES.value, 0, status)


def _at_risk(sample: Sample) -> tuple[Array, Array, Array]:
    """In the order of the rows' times: those times, the failures, and the units under watch."""
    time, count, failed = sample.in_order()
    if sample.entry is None:
        return time, failed, lax.cumsum(count, 0, reverse=True)
    # At a tie, an entry comes after the failures, unless its own unit is among them.
    instant = (sample.failed > 0) & (sample.entry == sample.time)
    ranks = [jnp.where(count > failed, 3, 1), jnp.where(instant, 0, 2)]
    ages = lax.stop_gradient(jnp.concatenate([time, sample.entry]))
    index = lax.broadcasted_iota(np.int32, ages.shape, 0)
    order = lax.sort((ages, jnp.concatenate(ranks), index), 0, num_keys=2)[2]
    leaving = jnp.take_along_axis(jnp.concatenate([count, -sample.count]), order, 0)
    # Rows are counted too, since rounding can hide that only one is left.
    units, rows = (
        jnp.take_along_axis(lax.cumsum(x, 0, reverse=True), jnp.argsort(order, 0)[: len(time)], 0)
        for x in (leaving, jnp.sign(leaving).astype(np.int32))
    )
    return time, failed, jnp.where(rows == 1, count, jnp.maximum(units, count))


def _product_limit(data: Data) -> KaplanMeier:
    # No log is taken here, so the least positive time can stand in for 0.
    least = np.finfo(data.time.dtype).tiny
    data = data._replace(time=jnp.where(jnp.abs(data.time) < least, least, data.time))
    status = status_of_rows(data)
    time, failed, at_risk = _at_risk(benign_unless(status == 0, data).screen())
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
