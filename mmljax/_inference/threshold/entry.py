"""``fit_threshold``: a family shifted by an age before which nothing fails."""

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
from ..._observations.arguments import choice, probability
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import DataError, Status, unless_failed
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, is_traced, library_of
from ..intervals.entry import Interval, on_side, tail_probability
from ..with_status import WithStatus
from .bounds import quantile_bounds
from .search import NODES, fit_at, local_maximum, message
from .shifted import Shifts


class ThresholdFit(WithStatus):
    """``params`` is the distribution of ``time - threshold``.

    ``warranted`` is whether ``codelength``, the message with a threshold, is shorter than the
    message without. Neither it nor the intervals depend on the method of the estimate.
    """

    threshold: PerDataset
    params: Family
    log_likelihood: PerDataset
    codelength: PerDataset
    warranted: PerDataset
    status: PerDataset
    _data: Data
    method: str = eqx.field(static=True)

    def quantile(self, p: Numeric) -> Numeric:
        """The time by which a fraction ``p`` has failed."""
        return self.threshold + self.params.quantile(p)

    def survival(self, time: Numeric) -> Numeric:
        return self.params.survival(library_of(self.threshold).asarray(time) - self.threshold)

    def quantile_interval(
        self, p: Numeric, level: float = 0.95, *, side: str = "two-sided"
    ) -> Interval:
        """Bounds on ``quantile(p)``. Any axes of ``p`` come before the datasets'."""
        p, tail = probability(p, "p"), tail_probability(level, side)
        precision = Precision.of((self._data, p))
        with precision.scope():
            shared = precision.cast((p.reshape(-1), tail))
        family = type(require_params(self.params))
        found = map_datasets(_bounds_block, family, precision, self._data, None, shared, 16 * NODES)
        xp = library_of(found)
        ends = xp.moveaxis(xp.where(self.ok[..., None, None], found, np.nan), -2, 0)
        lower, upper = (ends[..., end].reshape(p.shape + self._data.batch)[()] for end in (0, 1))
        return on_side((lower, upper), side, (0.0, np.inf))


def fit_threshold(
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    family: str | type[Family] = "weibull",
    method: str = "mml",
) -> ThresholdFit:
    """Fit the three-parameter Weibull, or another family shifted, to right-censored data.

    ``"mml"`` gives a threshold between 0 and the first failure, under the exposure prior.
    ``"ml"`` gives the likelihood's local maximum, which may be negative and often does not exist.
    docs/thresholds.md derives the message.

    >>> import mmljax as mml
    >>> result = mml.fit_threshold([103, 105, 108, 110, 114, 119, 126, 135, 151, 178, 230])
    >>> print(result.warranted, 95 < result.threshold < 103)
    True True
    """
    data, law = Data.right_censored("fit_threshold", time, event, count), as_family(family)
    if law is Exponential:
        raise ValueError("fit_threshold needs a family with a free spread, such as the Weibull.")
    static = (law, choice(method, "method", ("mml", "ml")))
    found = map_datasets(_fit_block, static, Precision.of(data), data, cost=NODES)
    threshold, params, log_likelihood, codelength, warranted, status = found
    if np.ndim(status) == 0 and not is_traced(status) and status == Status.TOO_FEW_FAILURES:
        raise DataError(
            "A threshold needs failures at three different times.", Status.TOO_FEW_FAILURES
        )
    raise_for_status(status, data)
    kept = jax.tree.map(lambda x: x if isinstance(x, Array) else np.array(x), data)
    return ThresholdFit(
        threshold, params, log_likelihood, codelength, warranted, status, kept, method
    )


def _checked(data: Data) -> tuple[Shifts, Array]:
    sample = lax.stop_gradient(data).screen()
    failures = jnp.where(sample.failed > 0, sample.time, jnp.nan)
    between = (failures > jnp.nanmin(failures)) & (failures < jnp.nanmax(failures))
    status = unless_failed(sample.status, (~jnp.any(between), Status.TOO_FEW_FAILURES))
    return Shifts.of(benign_unless(status == 0, data).screen()), status


def _fit_block(static: tuple[type[Family], str], data: Data, each: None, shared: None) -> Any:
    family, method = static

    def one(data: Data) -> tuple:
        shifts, status = _checked(data)
        law, with_threshold, without, converged = message(family, shifts)
        status = unless_failed(status, (~converged, Status.NOT_CONVERGED))
        if method == "ml":
            log_gap, exists = local_maximum(family, shifts)
            status = unless_failed(status, (~exists, Status.NO_LOCAL_MAXIMUM))
        else:
            log_gap = law.quantile(jnp.full_like(without, 0.5))
        best = jax.tree.map(lambda x: x[0], fit_at(family, method, shifts, log_gap[None]))
        params = family.from_location_spread(best.location, jnp.exp(best.log_spread))
        status = unless_failed(
            status, (best.status != 0, best.status), (~params.representable(), Status.OUT_OF_RANGE)
        )
        values = (shifts.threshold(log_gap), params, best.log_likelihood, with_threshold)
        return *nan_unless(status == 0, values), (status == 0) & (with_threshold < without), status

    # One dataset at a time: its thresholds fill the vector lanes.
    return lax.map(one, data)


def _bounds_block(family: type[Family], data: Data, each: None, shared: tuple) -> Array:
    return lax.map(lambda one: quantile_bounds(family, _checked(one)[0], *shared), data)
