"""The result of ``regress``."""

import itertools
from collections.abc import Container, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._fitting.regression.implicit import benign_point, plain_criterion
from ..._fitting.regression.search import RegressionPlan
from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._model.families.distribution import checked_age
from ..._model.priors import Prior
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.arguments import checked, choice, probability
from ..._observations.cases import REGRESSION_OPTIONS, Cases
from ..._observations.covariates import Coding
from ..._observations.data import broadcast
from ..._observations.explain import advising
from ..._observations.labels import require_same_order
from ..._observations.named_columns import columns_of
from ..._observations.status import DataError, Status
from ..._observations.wording import reworded
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, evaluate, is_traced, library_of
from .. import tables
from ..fit.result import FitResult
from ..forecast.of_laws import expected_counts
from ..forecast.request import ForecastRequest, compacted, given_units, own_units
from ..forecast.result import Forecast
from ..intervals import block
from ..intervals.entry import Interval, on_side, tail_probability
from ..intervals.quantities import Survival
from ..with_status import WithStatus
from .block import problem_of
from .forecast import forecast_bounds
from .quantities import Kind
from .questions import Answer, RegressionQuestion, answers, method_used
from .residuals import residuals

# With more failures than this, a printed table has Wald intervals, which are then as good.
_MANY_FAILURES = 2000


class Regression(WithStatus):
    """The result of ``regress``: ``log T = intercept + x . coefficients + spread * w``.

    New covariates are given as ``regress`` got them: one row, or an array or table of rows, whose
    axis comes after the datasets'. Intervals and standard errors come from the likelihood,
    whichever method gave the estimates. Each interval is ``(lower, upper)``.

    Attributes:
        intercept: the location of log life where ``x`` is 0.
        coefficients: each covariate's effect on log life, on a last axis in the order of ``names``.
        spread: the factor on ``w``. For the Weibull it is 1 over the shape.
        log_likelihood: the log likelihood at these estimates.
        iterations: how many steps the solver took.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    intercept: PerDataset
    coefficients: Numeric
    spread: PerDataset
    log_likelihood: PerDataset
    iterations: PerDataset
    status: PerDataset
    _codelength: PerDataset
    _cases: Cases
    _used: Numeric
    _prior: Prior
    _plain: FitResult | None  # with no covariates
    _model: RegressionPlan = eqx.field(static=True)
    _coding: Coding = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        """The names of the coefficients."""
        return self._coding.names

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._model.family.name

    @property
    def method(self) -> str:
        """The name of the estimation method, ``"mml"`` or ``"ml"``."""
        return self._model.method

    @property
    def codelength(self) -> Numeric:
        """The MML87 codelength at these estimates, in nats."""
        if self._plain is not None:
            return self._plain.codelength
        if self._codelength is not None:
            return self._codelength
        each = (self._used, self.intercept, self.coefficients, self.spread)
        precision, model = (
            Precision.of((self._cases, each)),
            RegressionPlan(self._model.family, "mml"),
        )
        return map_datasets(_codelength_block, model, precision, self._cases, each, self._prior)

    def at(self, x: Any) -> Family:
        """The distribution of life at each row of ``x``."""
        return self._at_rows(self._rows(x))

    def residuals(self) -> Numeric:
        """Each row's ``w``. Under the model they are a sample of the family's standard law.

        A survivor's is censored, as its time is. A failure in an interval is placed within it, by
        the fitted law and a fixed sequence that stands for random draws. After late entry, it is
        the ``w`` whose cumulative hazard is that met since entry.
        """
        data = self._cases.data
        rows = (data.time, data.upper, data.entry, data.count)
        return evaluate(residuals, self._at_rows(self._cases.x), *rows)

    @advising(REGRESSION_OPTIONS)
    def standard_errors(self) -> dict[str, Numeric]:
        """The standard errors of the ML estimates, from the observed information.

        The keys are ``intercept``, ``coefficients`` and ``log_spread``.
        """
        if self._plain is not None:
            errors = self._plain.standard_errors()
            found = (errors["location"], self.coefficients, errors["log_spread"])
        else:
            asked = self._answers(self._parameter_questions(), 0.025, "wald")[0]
            found = tuple(x.standard_error for x in asked)  # type: ignore[assignment]
        return dict(zip(("intercept", "coefficients", "log_spread"), found, strict=True))

    @advising(REGRESSION_OPTIONS)
    def interval(
        self, name: str, level: float = 0.95, *, side: str = "two-sided", method: str = "auto"
    ) -> Interval:
        """An interval for a parameter.

        Args:
            name: ``"intercept"``, ``"spread"``, one of ``names``, or ``"coefficients"`` for all of
                those on a last axis.
            level: the confidence level.
            side: ``"two-sided"``, ``"lower"`` or ``"upper"``.
            method: ``"auto"``, ``"matching"``, ``"profile"`` or ``"wald"``.
        """
        choice(name, "parameter", ["intercept", "spread", "coefficients", *self.names])
        if self._plain is not None:
            if name == "coefficients":
                return self.coefficients, self.coefficients
            name = "location" if name == "intercept" else name
            return self._plain.interval(name, level, side=side, method=method)
        intercept, question, spread = self._parameter_questions()
        if name in self.names:
            question = question._replace(x=question.x[..., self.names.index(name), :])
        else:
            question = {"intercept": intercept, "spread": spread}.get(name, question)
        ends = self._ends(question, level, side, method)
        if question is spread:
            return on_side(_exponentials(ends), side, (0, np.inf))
        return on_side(ends, side, (-np.inf, np.inf))

    def quantile_interval(
        self,
        p: Numeric,
        x: Any,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "auto",
    ) -> Interval:
        """An interval for the time by which a fraction ``p`` of units at ``x`` has failed.

        Args:
            p: the fraction, which broadcasts against the rows of ``x``.
            x: one row of covariates or many.
            level: the confidence level.
            side: ``"two-sided"``, ``"lower"`` or ``"upper"``.
            method: ``"auto"``, ``"matching"``, ``"profile"`` or ``"wald"``.
        """
        require_same_order({"p": p} | columns_of(x))
        return self._life_bounds(probability(p, "p"), self._rows(x), level, side, method)

    def _life_bounds(
        self, p: Numeric, rows: Numeric, level: float, side: str, method: str
    ) -> Interval:
        if self._plain is not None:
            return self._without_covariates("quantile_interval", p, rows, level, side, method)
        w = evaluate(as_family(self._model.family).standard_quantile, p)
        ends = self._ends(RegressionQuestion(Kind.LIFE, rows, w), level, side, method)
        return on_side(_exponentials(ends), side, (0, np.inf))

    def mean_interval(
        self, x: Any, level: float = 0.95, *, side: str = "two-sided", method: str = "auto"
    ) -> Interval:
        """An interval for the mean life of units at ``x``. The options are ``interval``'s."""
        rows = self._rows(x)
        if self._plain is not None:
            with advising(REGRESSION_OPTIONS):
                ends = self._plain.interval("mean", level, side=side, method=method)
            new_axes = (..., *[None] * (rows.ndim - 1 - np.ndim(self.status)))
            return tuple(broadcast(y[new_axes], rows.shape[:-1])[()] for y in ends)  # type: ignore[return-value]
        ends = self._ends(RegressionQuestion(Kind.LIFE, rows), level, side, method, of_mean=True)
        return on_side(_exponentials(ends), side, (0, np.inf))

    def survival_interval(
        self,
        time: Numeric,
        x: Any,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        method: str = "auto",
    ) -> Interval:
        """An interval for the probability that a unit at ``x`` survives past ``time``.

        Args:
            time: an age, which broadcasts against the rows of ``x``.
            x: one row of covariates or many.
            level: the confidence level.
            side: ``"two-sided"``, ``"lower"`` or ``"upper"``.
            method: ``"auto"``, ``"matching"``, ``"profile"`` or ``"wald"``.
        """
        require_same_order({"time": time} | columns_of(x))
        time, rows = checked_age(time), self._rows(x)
        if self._plain is not None:
            return self._without_covariates("survival_interval", time, rows, level, side, method)
        question = RegressionQuestion(Kind.SURVIVAL, rows, evaluate(_log_unless_zero, time))
        ends = self._ends(question, level, side, method)
        return on_side(evaluate(_survivals, ends, time, family=self._model.family), side, (0, 1))

    @advising(REGRESSION_OPTIONS)
    def forecast(
        self,
        horizon: Numeric,
        level: float = 0.95,
        *,
        side: str = "two-sided",
        ages: Numeric = None,
        count: Numeric = None,
        x: Any = None,
    ) -> Forecast:
        """How many working units will fail within a further time, each at its own covariates.

        Args:
            horizon: the further time that each unit runs, as for ``FittedLaw.forecast``.
            level: the chance that the number lies within the bounds, at most 0.999.
            side: ``"two-sided"``, ``"lower"`` or ``"upper"``.
            ages: the ages of other units, in place of the fit's own survivors. They need ``x``.
            count: how many units have each of ``ages``.
            x: those units' covariates, with one row for all of them or a row for each.

        Raises:
            DataError: if the likelihood has no maximum, as when a level has no failures.
        """
        if self._plain is not None and x is None:
            return self._plain.forecast(horizon, level, side=side, ages=ages, count=count)
        if ages is not None and x is None:
            raise ValueError(f"Other units need covariates too: give x, for {self.names}.")
        batch = np.shape(self.status)
        request = ForecastRequest.of(horizon, batch, level, side)
        units = given_units(ages, count, batch, x, None if x is None else self._rows(x))
        units = compacted(units or own_units(*self._cases))
        ends = forecast_bounds(self._model, self._cases, self._coding, self._used, units, request)
        law, placed = self._at_rows(units.x), units._replace(x=None)
        expected = evaluate(expected_counts, law, self.ok, placed, request.horizons)
        return request.answer(expected, evaluate(nan_unless, self.ok, ends), units.count.sum(-1))

    def _columns(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "method": self.method,
            "coefficients": {name: self.coefficients[..., i] for i, name in enumerate(self.names)},
            "intercept": self.intercept,
            "spread": self.spread,
            "codelength": self.codelength,
            "log_likelihood": self.log_likelihood,
            "iterations": self.iterations,
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each dataset, and a column for each coefficient.

        A covariate that is named like another column gets ``" (covariate)"`` after its name.
        """
        values = self.to_dict()
        coefficients = values.pop("coefficients")
        names = _apart_from(values, coefficients)
        head = {name: values.pop(name) for name in ("family", "method", "intercept")}
        return tables.batch_frame(
            head | dict(zip(names, coefficients.values(), strict=True)) | values
        )

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.status):
            return f"Regression({self.family}, {self.method}, traced)"
        title = f"{self.family} regression by {self.method}"
        if np.ndim(self.status):
            return f"{title} on {self.names}, datasets: {tables.status_summary(self.status)}"
        if not self.ok:
            return f"{title}\n{reworded(Status(int(self.status)).advice, REGRESSION_OPTIONS)}"
        data = self._cases.data
        many = data.time.size > _MANY_FAILURES and np.sum(data.failed) > _MANY_FAILURES
        try:
            rows, method = self._table(0.025, "wald" if many else "auto")
            note = block.bounds_in_words(method, 0.95, "two-sided")
        except DataError as error:
            rows, note = self._table(0.025, None)[0], f"The likelihood gives no bounds. {error}"
        body = [["", "estimate", "std. error", "lower", "upper"][: 1 + len(rows["intercept"])]]
        body += [[name, *values] for name, values in rows.items()]
        totals = f"log likelihood {self.log_likelihood:.6g}, codelength {self.codelength:.6g} nats"
        return "\n".join([title, tables.text_table(body), totals, note])

    def _table(self, tail: float, method: str | None) -> tuple[dict[str, tuple], Any]:
        """One dataset's estimates by name, and the method that bounded them.

        If a ``method`` is given, each is followed by its standard error and bounds.
        """
        columns: list[Any] = [np.hstack([self.intercept, self.coefficients, self.spread])]
        if method is not None and self._plain is None:
            found, basis = self._answers(self._parameter_questions(), tail, method)
            method = method_used(method, self._cases, basis)
            lower, upper, error = (np.hstack(x) for x in zip(*found, strict=True))
            lower[-1], upper[-1] = _exponentials((lower[-1], upper[-1]))
            error[-1] *= self.spread
            columns += [error, lower, upper]
        elif method is not None and self._plain is not None:
            errors = self.standard_errors()
            ends = [self.interval(x, 1 - 2 * tail, method=method) for x in ("intercept", "spread")]
            columns += [
                [errors["intercept"], errors["log_spread"] * self.spread],
                *np.transpose(ends),
            ]
            method = block.method_used(method, self._plain._kept)
        names = _apart_from(("intercept", "spread"), self.names)
        rows = dict(
            zip(["intercept", *names, "spread"], np.transpose(columns).tolist(), strict=True)
        )
        shown = [True, *([True] * len(names) if self._used is None else self._used), True]
        return {name: tuple(rows[name]) for name in itertools.compress(rows, shown)}, method

    def _rows(self, x: Any) -> Numeric:
        """The covariates ``x`` coded as numbers, with the datasets' axes in front."""
        rows, batch = self._coding.matrix(x), np.shape(self.status)
        checked(rows, "x", np.isfinite, "finite, with no value missing")
        try:
            return broadcast(rows, (*(batch or rows.shape[:-2]), *rows.shape[-2:]))
        except ValueError:
            raise DataError(
                f"x has shape {rows.shape}, but the datasets have shape {batch}."
            ) from None

    def _at_rows(self, rows: Numeric) -> Family:
        values = (self.intercept, self.coefficients, self.spread, rows)
        return evaluate(_distribution, *values, family=as_family(self._model.family))

    def _parameter_questions(self) -> list[RegressionQuestion]:
        batch, width = np.shape(self.status), len(self.names)
        zero = np.zeros((*batch, width))
        each = np.broadcast_to(np.eye(width), (*batch, width, width))
        return [
            RegressionQuestion(Kind.LIFE, zero),
            RegressionQuestion(Kind.COEFFICIENTS, each),
            RegressionQuestion(Kind.LOG_SPREAD, zero),
        ]

    def _answers(
        self, questions: list[RegressionQuestion], tail: float, method: str, of_mean: bool = False
    ) -> tuple[list[Answer], Numeric]:
        found, basis = answers(
            self._model, self._cases, self._coding, self._used, questions, tail, method, of_mean
        )
        if np.ndim(self.status) or is_traced(self) or not self.ok:
            found = evaluate(nan_unless, self.ok, found)
        return found, basis

    def _ends(
        self,
        question: RegressionQuestion,
        level: float,
        side: str,
        method: str,
        of_mean: bool = False,
    ) -> Interval:
        return self._answers([question], tail_probability(level, side), method, of_mean)[0][0][:2]

    @advising(REGRESSION_OPTIONS)
    def _without_covariates(
        self, name: str, argument: Numeric, rows: Numeric, level: float, side: str, method: str
    ) -> Interval:
        shape, batch = (
            np.broadcast_shapes(np.shape(argument), rows.shape[:-1]),
            np.ndim(self.status),
        )
        xp, moved = library_of(argument), batch > 0 and len(shape) > batch
        argument = broadcast(argument, shape)
        argument = xp.moveaxis(argument, -1, 0) if moved else argument
        ends = getattr(self._plain, name)(argument, level, side=side, method=method)
        return tuple(library_of(x).moveaxis(x, 0, -1) for x in ends) if moved else ends  # type: ignore[return-value]


def _apart_from(taken: Container[str], names: Iterable[str]) -> list[str]:
    return [f"{name} (covariate)" if name in taken else name for name in names]


def _exponentials(ends: tuple) -> Interval:
    with np.errstate(over="ignore"):
        return library_of(ends[0]).exp(ends[0]), library_of(ends[1]).exp(ends[1])


def _distribution(
    intercept: jax.Array,
    coefficients: jax.Array,
    spread: jax.Array,
    x: jax.Array,
    *,
    family: type[Family],
) -> Family:
    ok = jnp.isfinite(intercept)
    values = benign_unless(ok, (intercept, coefficients, spread, x))
    axes = tuple(range(ok.ndim, x.ndim - 1))
    intercept, coefficients, spread = (jnp.expand_dims(y, axes) for y in values[:3])
    location = intercept + jnp.sum(coefficients * values[3], -1)
    return nan_unless(ok, family.from_location_spread(location, spread + jnp.zeros_like(location)))


def _log_unless_zero(time: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(time > 0, time, 1))


def _survivals(ends: tuple, time: jax.Array, *, family: type[Family]) -> Interval:
    quantity = Survival(jnp.broadcast_to(time, ends[0].shape), jnp.ones_like(ends[0]), family)
    return quantity.natural(ends[0]), quantity.natural(ends[1])


def _codelength_block(model: RegressionPlan, cases: Cases, each: tuple, prior: Prior) -> jax.Array:
    ok = jnp.isfinite(each[1])
    used, intercept, coefficients, spread = benign_unless(ok, each)
    design, watch, _ = problem_of(cases, used, prior).benign_unless(ok).prepared(model)
    point = benign_point(ok, design.point_of(intercept, coefficients.T, spread))
    return nan_unless(ok, plain_criterion(model, design, watch, prior, point)[0])
