"""``regress``: accelerated failure time models."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._fitting.regression.search import RegressionPlan
from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._model.priors import Prior
from ..._model.user_prior import resolve_prior
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import choice
from ..._observations.cases import REGRESSION_OPTIONS, Cases, raise_for_column
from ..._observations.covariates import Coding, require_resolution
from ..._observations.data import Data
from ..._observations.explain import advising
from ..._runtime.cache_blocks import cost_if_many
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, library_of
from ..fit.entry import fit
from .block import Estimates, regression_block
from .result import Regression


def regress(
    time: Observed,
    event: Observed = None,
    *,
    x: Any,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    family: str | type[Family] = "weibull",
    method: str = "mml",
    prior: Any = "exposure",
) -> Regression:
    """Fit the accelerated failure time model ``log T = intercept + x . coefficients + spread * w``.

    ``w`` has the family's standard law. With no covariates the estimates are those of ``fit`` under
    the same prior.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        x: covariates, of shape ``(..., n, p)``, or a pandas, Polars or Arrow table or a dict of
            columns. Those give the coefficients their names, and a column of text or categories
            gets a coefficient for each level but its first.
        count: how many units each row stands for, as for ``fit``.
        upper: for a failure in ``(time, upper]``, the interval's end, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        family: ``"weibull"``, ``"lognormal"``, ``"loglogistic"``, ``"exponential"`` or a ``Family``
            subclass.
        method: ``"mml"`` or ``"ml"``.
        prior: the prior of the distribution at the mean of ``x``. The choices are ``fit``'s, but
            the default is ``"exposure"``.

    Returns:
        A ``Regression``, with the estimates, their intervals, and ``at(x)`` for the distribution of
            life at any covariates.

    Raises:
        DataError: for a faulty row, a missing, constant or collinear covariate, or data with no
            estimate. In a batch or under a JAX transformation, such a dataset gets a status and NaN
            instead.

    Examples:
        >>> import mmljax as mml
        >>> hours = [310, 520, 640, 900, 41, 70, 96, 150]
        >>> result = mml.regress(hours, x={"load": [1, 1, 1, 1, 2, 2, 2, 2]}, method="ml")
        >>> print(f"{result.coefficients[0]:.3f} {result.at({'load': 0.5}).quantile(0.1):.0f}")
        -1.845 715
    """
    model = RegressionPlan(as_family(family), choice(method, "method", ("mml", "ml")))
    data = Data.of(time, event, count, "auto", upper, entry, x=x)
    return estimate(Inputs.of(data, x, model, prior))


class Inputs(NamedTuple):
    model: RegressionPlan
    cases: Cases
    coding: Coding
    prior: Prior
    precision: Precision

    @classmethod
    def of(cls, data: Data, x: Any, model: RegressionPlan, prior: Any) -> "Inputs":
        coding = Coding.of(x, data.time.shape[-1], data.count)
        matrix = (
            coding.matrix(x, fitting=True) if coding.terms else np.empty((data.time.shape[-1], 0))
        )
        cases = Cases.of(*data.with_its_precision(matrix))
        prior, precision = resolve_prior(prior, model.family, model.known_spread, cases)
        for place, name in enumerate(coding.names if isinstance(matrix, np.ndarray) else ()):
            require_resolution(matrix[..., place], name, precision.dtype)
        return cls(model, cases, coding, prior, precision)


@advising(REGRESSION_OPTIONS)
def estimate(inputs: Inputs, used: Numeric = None) -> Regression:
    """The regression of these inputs, with the coefficients that are not ``used`` held at 0."""
    model, cases, coding, prior, precision = inputs
    plain = None
    if coding.terms:
        given = prior if model.method == "mml" else None
        found = map_datasets(
            regression_block,
            model,
            precision,
            cases,
            used,
            given,
            cost_if_many(cases, 4),
        )
        raise_for_column(found.status, found.column, cases, coding)
    else:
        plain = fit(**cases.data.options(), family=model.family, method=model.method, prior=prior)
        params, xp = plain.params, library_of(plain.status)
        found = Estimates(
            params.location,
            xp.zeros((*cases.data.batch, 0), plain.log_likelihood.dtype),
            params.spread,
            plain.log_likelihood,
            None,
            plain.iterations,
            plain.status,
            None,
        )
    codelength = found.criterion if model.method == "mml" else None
    return Regression(
        found.intercept,
        found.coefficients,
        found.spread,
        found.log_likelihood,
        found.iterations,
        found.status,
        codelength,
        _kept(cases, precision),
        used,
        prior,
        plain,
        model,
        coding,
    )


def _kept(cases: Cases, precision: Precision) -> Cases:
    if precision.on_host:
        return jax.tree.map(_copy_of_own_values, cases)
    with precision.scope():
        return precision.cast(cases)


def _copy_of_own_values(x: np.ndarray) -> np.ndarray:
    """A copy of ``x`` in which axes that are only broadcast stay so, and take no memory."""
    own = x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]
    return np.broadcast_to(own.copy(), x.shape)
