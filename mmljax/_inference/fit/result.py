"""The result of ``fit``."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model.families.base import Family, checked_age
from ..._model.families.by_name import require_params
from ..._model.families.weibull import Weibull
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.arguments import checked, probability
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.schemes import RandomCensoring
from ..._observations.status import Status
from ..._runtime.precision import evaluate, is_traced
from .. import tables
from ..fitted_data import FittedData
from ..goodness.entry import GoodnessOfFit, goodness_of_fit
from ..intervals import block, quantities
from ..intervals.entry import Interval, bounds
from ..with_status import WithStatus


class FitResult(WithStatus):
    """Estimates and a status for each dataset. A pytree, so it passes through ``jit``.

    Intervals and standard errors come from the data's likelihood, so they are the same
    whichever method gave the point estimate. Each interval method takes ``level``,
    ``side`` (``"two-sided"``, ``"lower"`` or ``"upper"``) and ``method``
    (``"auto"``, ``"matching"``, ``"conditional"``, ``"profile"`` or ``"wald"``), and returns
    ``(lower, upper)``.

    >>> import mmljax as mml
    >>> result = mml.fit([16, 34, 53, 75, 93, 120])
    >>> print("%.2f to %.2f" % result.interval("shape"))
    0.66 to 3.06
    """

    params: Family
    log_likelihood: PerDataset
    iterations: PerDataset
    status: PerDataset
    _codelength: PerDataset
    _data: Data
    method: str = eqx.field(static=True)
    known_shape: bool = eqx.field(static=True)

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
        return self._kept.codelength()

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
        method: str = "auto",
    ) -> Interval:
        """An interval for a parameter, or for ``"mean"``, the mean life."""
        return self._interval(*quantities.about(self.params, name), level, side, method)

    def quantile_interval(
        self,
        p: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "auto",
    ) -> Interval:
        """An interval for the time by which a fraction ``p`` has failed."""
        return self._interval(quantities.Quantile, probability(p, "p"), level, side, method)

    def survival_interval(
        self,
        time: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "auto",
    ) -> Interval:
        """An interval for the probability of surviving past ``time``."""
        time = checked(time, "time", lambda x: (x >= 0) & (x < np.inf), "zero or more, and finite")
        return self._interval(quantities.Survival, time, level, side, method)

    def remaining_life_interval(
        self,
        age: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "auto",
    ) -> Interval:
        """An interval for the mean remaining life of a unit that has survived to ``age``."""
        return self._interval(quantities.RemainingLife, checked_age(age), level, side, method)

    def standard_errors(self) -> dict[str, Numeric]:
        """The standard errors of the ML estimates, from the observed information.

        Keys are the parameters' names, and ``location`` and ``log_spread``.
        """
        family = type(self.params)
        found, status = self._kept.map(block.standard_error_block, family, self._kept.shape)
        raise_for_status(status, self._data)
        return evaluate(_natural_errors, found, self.ok, family=family)

    def goodness_of_fit(self, seed: Numeric = 0, *, replicates: int = 999) -> GoodnessOfFit:
        """Test whether the family could have given these data at all.

        The statistic is the Anderson-Darling distance between the Kaplan-Meier estimate and
        the ML fit, or its like for intervals and late entry. The ``p_value`` ranks it among
        those of ``replicates`` samples from that fit, censored as the data were and refitted.
        ``seed`` is an integer or a JAX key.

        >>> import mmljax as mml
        >>> early_and_late = [1, 2, 3, 4, 5, 6, 901, 922, 943, 964, 985, 999]
        >>> print(mml.fit(early_and_late).goodness_of_fit(seed=0).p_value < 0.01)
        True
        """
        return goodness_of_fit(self._kept, seed, replicates)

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

    def _interval(
        self, quantity: type[quantities.Quantity], argument: Numeric, *options: Any
    ) -> Interval:
        return bounds(self._kept, [quantities.Question(quantity, argument)], *options)[0]

    @property
    def _kept(self) -> FittedData:
        return FittedData(
            self._data, require_params(self.params), self.log_likelihood, self.ok, self.known_shape
        )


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
