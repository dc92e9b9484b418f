"""The result of ``fit``."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model.families.base import Family
from ..._model.families.by_name import require_params
from ..._model.families.cure import Cure
from ..._model.families.weibull import Weibull
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.data import Data
from ..._observations.schemes import RandomCensoring
from ..._observations.status import Status
from ..._runtime.precision import evaluate, is_traced
from .. import tables
from ..answers import FittedLaw
from ..fitted_data import FittedData


class FitResult(FittedLaw):
    """Estimates and a status for each dataset. A pytree, so it passes through ``jit``.

    >>> import mmljax as mml
    >>> result = mml.fit([16, 34, 53, 75, 93, 120])
    >>> print("%.2f to %.2f" % result.interval("shape"))
    0.66 to 3.06
    """

    params: Any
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
        return self._parameters / 2 - self.log_likelihood

    @property
    def _parameters(self) -> int:
        """How many were estimated."""
        size = 2 if isinstance(self.params, Family) else self.params.blueprint.size
        return size - self.known_shape + isinstance(self.censoring, RandomCensoring)

    @property
    def assertion(self) -> Numeric:
        """The part of the codelength that states the parameters."""
        return self.codelength - self.detail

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
            return f"{title}\n{tables.text_table(rows)}{note}{immune_note(self.params)}"
        names = tables.status_names(np.ravel(self.status)[:5])
        rows = [[i, name, *(float(x.flat[i]) for x in arrays)] for i, name in enumerate(names)]
        table = tables.text_table([["", "status", *columns], *rows], left=2)
        more = "\n..." if np.size(self.status) > 5 else ""
        return f"{title}, datasets: {tables.status_summary(self.status)}\n{table}{more}"

    @property
    def _kept(self) -> FittedData:
        return FittedData(
            self._data, require_params(self.params), self.log_likelihood, self.ok, self.known_shape
        )


def immune_note(law: Any) -> str:
    """For one law in which some units never fail, a line that says which lives are infinite."""
    if not isinstance(law, Cure) or not law.susceptible < 1:
        return ""
    share = f"{100 * law.susceptible:.3g}"
    return f"\nOnly {share}% ever fail, so the mean and every B-life from B{share} on are infinite."


def _censoring_law(params: Weibull, fraction: jax.Array) -> Weibull:
    location = params.location + params.spread * jnp.log(fraction / (1 - fraction))
    return params.from_location_spread(location, params.spread)
