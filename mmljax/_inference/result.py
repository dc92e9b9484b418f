"""The result of ``fit``."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model import objectives
from .._model.censoring import RandomCensoring
from .._model.data import Data, broadcast, per_dataset, raise_for_status
from .._model.family import Family, checked_age
from .._model.precision import (
    Numeric,
    Precision,
    as_numeric,
    checked,
    choice,
    evaluate,
    is_traced,
    probability,
)
from .._model.sample import nan_unless
from .._model.status import DataError, Status
from .._model.weibull import Weibull
from .._solvers.batching import map_datasets
from . import intervals, quantities, tables

# Results keep a copy of host data up to this size, and a reference to larger data.
COPIED_POINTS = 2**16

Interval = tuple[Numeric, Numeric]


class FitResult(eqx.Module):
    """Estimates and a status for each dataset. A pytree, so it passes through ``jit``.

    Intervals and standard errors come from the data's likelihood, so they are the same
    whichever method gave the point estimate. Each interval method takes ``level``,
    ``side`` (``"two-sided"``, ``"lower"`` or ``"upper"``) and ``method``
    (``"conditional"``, ``"profile"`` or ``"wald"``), and returns ``(lower, upper)``.

    >>> import mmljax as mml
    >>> result = mml.fit([16, 34, 53, 75, 93, 120])
    >>> print("%.2f to %.2f" % result.interval("shape"))
    0.71 to 3.06
    """

    params: Family
    log_likelihood: Numeric
    iterations: Numeric
    status: Numeric
    _codelength: Numeric
    _data: Data
    method: str = eqx.field(static=True)
    known_shape: bool = eqx.field(static=True)

    @property
    def ok(self) -> Numeric:
        return self.status == 0

    @property
    def censoring(self) -> Any:
        """The scheme; under random censoring, with the estimated ``fraction``."""
        return self._data.scheme or "auto"

    @property
    def censoring_params(self) -> Weibull:
        """Under random censoring, the distribution of the censoring times."""
        if not isinstance(self.censoring, RandomCensoring):
            raise AttributeError("censoring_params needs a fit with censoring=RandomCensoring().")
        return evaluate(_censoring_law, self.params, self.censoring.fraction)

    @property
    def codelength(self) -> Numeric:
        """The MML87 codelength at ``params``, in nats."""
        if self._codelength is not None:
            return self._codelength
        return self._over_data(_codelength_block, self.known_shape, self.params)

    @property
    def detail(self) -> Numeric:
        """The part of the codelength that states the data, given the parameters."""
        parameters = 2 - self.known_shape + isinstance(self.censoring, RandomCensoring)
        return parameters / 2 - self.log_likelihood

    @property
    def assertion(self) -> Numeric:
        """The part of the codelength that states the parameters."""
        return self.codelength - self.detail

    def interval(
        self,
        name: str,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "conditional",
    ) -> Interval:
        """An interval for a parameter, or for ``"mean"``, the mean life."""
        names = [*self.params.to_dict(), "location", "spread", "mean"]
        if choice(name, "parameter", names) == "shape" and self.known_shape:
            shape = self.params.spread**-1
            return shape, shape
        if name == "mean":
            return self._interval(quantities.Mean, 1.0, level, side, method)
        if name in ("shape", "sigma", "spread"):
            if self.known_shape:
                return self.params.spread, self.params.spread
            flip = name != "shape"
            transform = (lambda x: 1 / x) if flip else None
            return self._interval(quantities.Shape, 1.0, level, side, method, transform, flip=flip)
        if name == "scale":
            return self._interval(quantities.Scale, 1.0, level, side, method)
        choice(name, "parameter", ("mu", "location"))
        return self._interval(
            quantities.Location, 1.0, level, side, method, limits=(-np.inf, np.inf)
        )

    def quantile_interval(
        self,
        p: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "conditional",
    ) -> Interval:
        """An interval for the time by which a fraction ``p`` has failed."""
        return self._interval(quantities.Quantile, probability(p, "p"), level, side, method)

    def survival_interval(
        self,
        time: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "conditional",
    ) -> Interval:
        """An interval for the probability of surviving past ``time``."""
        time = checked(time, "time", lambda x: (x >= 0) & (x < np.inf), "zero or more, and finite")
        return self._interval(quantities.Survival, time, level, side, method, limits=(0.0, 1.0))

    def remaining_life_interval(
        self,
        age: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "conditional",
    ) -> Interval:
        """An interval for the mean remaining life of a unit that has survived to ``age``."""
        return self._interval(quantities.RemainingLife, checked_age(age), level, side, method)

    def standard_errors(self) -> dict[str, Numeric]:
        """The standard errors of the ML estimates, from the observed information.

        Keys are the parameters' names, and ``location`` and ``log_spread``.
        """
        family = type(self.params)
        found, status = self._over_data(intervals.standard_error_block, family, self._shape())
        raise_for_status(status, self._data)
        return evaluate(_natural_errors, found, self.ok, family=family)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values: numbers for one dataset, arrays for a batch."""
        params = self.params.to_dict()
        if isinstance(self.censoring, RandomCensoring):
            params["failing_fraction"] = self.censoring.fraction
        values = {
            "codelength": self.codelength,
            "log_likelihood": self.log_likelihood,
            "iterations": self.iterations,
            "status": tables.status_names(self.status),
        }
        head = {"family": self.params.name, "method": self.method}
        return head | {"params": tables.plain_values(params)} | tables.plain_values(values)

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each dataset."""
        values = self.to_dict()
        head = {name: values.pop(name) for name in ("family", "method")}
        return tables.batch_frame(head | values.pop("params") | values)

    def to_scipy(self) -> Any:
        """The fitted distribution as a frozen SciPy distribution."""
        return self.params.to_scipy()

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"FitResult({self.params.name}, {self.method}, traced)"
        title = f"{self.params.name} fit by {self.method}"
        columns = self.params.to_dict() | {"log likelihood": self.log_likelihood}
        if self._codelength is not None:
            columns["codelength"] = self._codelength
        arrays = [np.broadcast_to(x, np.shape(self.status)) for x in columns.values()]
        if np.ndim(self.status) == 0:
            rows = [[name, float(x)] for name, x in zip(columns, arrays, strict=True)]
            note = "" if self.ok else f"\n{Status(int(self.status)).advice}"
            return f"{title}\n{tables.text_table(rows)}{note}"
        names = tables.status_names(np.ravel(self.status)[:5])
        rows = [[i, name, *(float(x.flat[i]) for x in arrays)] for i, name in enumerate(names)]
        table = tables.text_table([["", "status", *columns], *rows], left=2)
        more = "\n..." if np.size(self.status) > 5 else ""
        return f"{title}, datasets: {tables.status_summary(self.status)}\n{table}{more}"

    def _shape(self) -> Numeric:
        return 1 / self.params.spread if self.known_shape else None

    def _over_data(
        self,
        function: Any,
        static: Any,
        each: Any,
        shared: Any = None,
        cost: int = 1,
        data: Any = None,
    ) -> Any:
        precision = Precision.of((self._data, each, shared))
        if precision.on_host and self._data.time.size > COPIED_POINTS:
            self._check_data_unchanged(precision)
        with precision.scope():
            shared = precision.cast(shared)
        return map_datasets(function, static, precision, data or self._data, each, shared, cost)

    def _check_data_unchanged(self, precision: Precision) -> None:
        now = map_datasets(_log_likelihood_block, None, precision, self._data, self.params)
        # The location is rounded, which matters when the spread is tiny.
        rounding = 1e-13 * (1 + np.abs(self.params.location)) / self.params.spread
        allowed = (1e-9 + rounding) * (self._data.time.shape[-1] + np.abs(self.log_likelihood))
        if np.any(self.ok & ~(np.abs(now - self.log_likelihood) <= allowed)):
            raise DataError(
                "The data have changed since this fit. Large arrays are not copied: fit "
                "again, or pass a copy."
            )

    def _interval(
        self,
        quantity: type[quantities.Quantity],
        argument: Numeric,
        level: float,
        side: str,
        method: str,
        transform: Any = None,
        flip: bool = False,
        limits: tuple[float, float] = (0.0, np.inf),
    ) -> Interval:
        choice(method, "interval method", intervals.INTERVAL_METHODS)
        tail = tail_probability(level, side)
        try:
            shape = np.broadcast_shapes(np.shape(argument), self._data.batch)
        except ValueError:
            raise ValueError(
                f"An argument of shape {np.shape(argument)} does not broadcast against datasets "
                f"of shape {self._data.batch}. For several values each, add a last axis of 1."
            ) from None
        # Leading axes that the datasets lack become a list of questions about each dataset.
        batch = shape[len(shape) - len(self._data.batch) :]
        questions = math.prod(shape[: len(shape) - len(batch)])
        argument = broadcast(as_numeric(argument, "argument"), shape).reshape(questions, *batch)
        arguments = argument.transpose(*range(1, argument.ndim), 0)
        scheme, known = per_dataset((self._data.scheme, self._shape()), batch, "censoring")
        family = type(self.params)
        kinds = (quantity,) if is_traced(self) else quantities.compiled_with(quantity, family)
        request = intervals.Request(family, kinds, method)
        bounds, status = self._over_data(
            intervals.interval_block,
            request,
            (arguments, known),
            (tail, kinds.index(quantity)),
            intervals.SHAPE_NODES // 8 if method == "conditional" else 1,
            self._data.with_batch(batch, scheme),
        )
        if np.ndim(status) == 0 and not is_traced(status) and status == Status.TOO_FEW_FAILURES:
            raise DataError(
                "Conditional intervals need at least two failures, or a known shape. "
                "For one failure, use method='profile'.",
                Status.TOO_FEW_FAILURES,
            )
        raise_for_status(status, self._data)
        xp = jnp if isinstance(bounds, jax.Array) else np
        bounds = xp.where(broadcast(self.ok, batch)[..., None, None], bounds, np.nan)
        with np.errstate(divide="ignore"):
            bounds = bounds if transform is None else transform(bounds)
        ends = [xp.moveaxis(bounds[..., end], -1, 0).reshape(shape)[()] for end in (0, 1)]
        # A one-sided bound below 50% confidence is the other end of a two-sided interval.
        lower, upper = ends[::-1] if flip != (side != "two-sided" and level < 0.5) else ends
        if side == "lower":
            upper = xp.where(xp.isnan(upper), upper, limits[1])[()]
        if side == "upper":
            lower = xp.where(xp.isnan(lower), lower, limits[0])[()]
        return lower, upper


def tail_probability(level: float, side: str = "two-sided") -> float:
    choice(side, "side", ("two-sided", "lower", "upper"))
    level = float(
        checked(
            level,
            "level",
            lambda x: (x >= 1e-6) & (x <= 1 - 1e-6),
            "a probability such as 0.95, at most 0.999999",
        )
    )
    return (1 - level) / 2 if side == "two-sided" else min(level, 1 - level)


def _codelength_block(known_shape: bool, data: Data, params: Family, _: None) -> jax.Array:
    time, event, count, scheme = data
    return objectives.codelength(
        params, time, event, count=count, censoring=scheme or "auto", known_shape=known_shape
    )


def _log_likelihood_block(_: None, data: Data, params: Family, shared: None) -> jax.Array:
    time, event, count, scheme = data
    return objectives.log_likelihood(params, time, event, count=count, censoring=scheme or "auto")


def _censoring_law(params: Weibull, fraction: jax.Array) -> Weibull:
    location = params.location + params.spread * jnp.log(fraction / (1 - fraction))
    return params.from_location_spread(location, params.spread)


def _natural_errors(found: tuple, ok: jax.Array, *, family: type[Family]) -> dict[str, jax.Array]:
    location, log_spread, location_error, log_spread_error = found
    # Each parameter of a built-in family depends on one of the two coordinates alone.
    _, change = jax.jvp(
        lambda x, y: family.from_location_spread(x, jnp.exp(y)).to_dict(),
        (location, log_spread),
        (location_error, log_spread_error),
    )
    errors = {name: jnp.abs(x) + jnp.zeros_like(location) for name, x in change.items()}
    return nan_unless(ok, errors | {"location": location_error, "log_spread": log_spread_error})
