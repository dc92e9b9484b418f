"""What a study applies to each sample, and the numbers that come of it."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inference.fit.entry import fit
from .._inference.fit.result import FitResult
from .._inference.intervals.block import INTERVAL_METHODS
from .._inference.intervals.entry import bounds
from .._inference.intervals.quantities import Quantile, Question, about
from .._inference.selection.entry import CRITERIA, select
from .._inference.selection.result import Selection
from .._model.divergence import kl_divergence
from .._model.families.base import Family
from .._model.families.lognormal import LogNormal
from .._model.families.weibull import Weibull
from .._observations.arguments import choice, probability
from .._observations.schemes import TypeI

METRICS = ("bias", "mse", "variance", "kl", "steps", "lower_coverage", "upper_coverage")

# Keyed by (quantity, metric), with one value per replicate; NaN marks a failure.
Measures = dict[tuple[str, str], Array]


class Draws(NamedTuple):
    """A block of samples, and what is known about their origin."""

    time: Array
    event: Array | None
    truth: Family
    scheme: Any
    keys: Array
    upper: Array | None
    entry: Array | None

    @property
    def windows(self) -> dict[str, Any]:
        return {"upper": self.upper, "entry": self.entry}

    @property
    def declared(self) -> Any:
        """The scheme as a fit would be told it."""
        return "auto" if self.scheme is None else self.scheme

    @property
    def events(self) -> Array:
        if self.upper is not None:
            return self.upper < jnp.inf
        return jnp.ones(self.time.shape, bool) if self.event is None else self.event


@dataclasses.dataclass(frozen=True, init=False)
class Estimator:
    """``fit`` with these options, as one entry of a study.

    ``family`` defaults to the true one, and type I or II ``censoring`` is declared unless
    you say otherwise. ``interval`` names an interval method whose coverage and length at
    ``level`` are also reported. Each end of that interval is a one-sided bound at
    ``(1 + level) / 2``, scored by the metrics ``"lower_coverage"`` and ``"upper_coverage"``.
    """

    options: tuple[tuple[str, Any], ...]
    interval: str | None
    level: float

    def __init__(
        self,
        method: Any = "mml",
        *,
        interval: str | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> None:
        inspect.signature(fit).bind(None, **options)
        if interval is not None:
            choice(interval, "interval method", INTERVAL_METHODS)
        object.__setattr__(self, "options", tuple(sorted({"method": method, **options}.items())))
        object.__setattr__(self, "interval", interval)
        object.__setattr__(self, "level", level)

    def _apply(self, draws: Draws) -> FitResult:
        defaults = {"family": type(draws.truth), "censoring": draws.declared, **draws.windows}
        return fit(draws.time, draws.event, **(defaults | dict(self.options)))


@dataclasses.dataclass(frozen=True)
class Selector:
    """``select`` with these options, as one entry of a study. It reports accuracy."""

    criterion: str = "mml"
    prior: Any = "invariant"
    families: tuple = ("weibull", "lognormal")

    def __post_init__(self) -> None:
        choice(self.criterion, "criterion", CRITERIA)
        object.__setattr__(self, "families", tuple(self.families))

    def _apply(self, draws: Draws) -> Selection:
        options = {"criterion": self.criterion, "prior": self.prior, "families": self.families}
        return select(draws.time, draws.event, censoring=draws.declared, **draws.windows, **options)


def apply_function(function: Callable, draws: Draws) -> Any:
    """A user's function of one sample, over the block, with the extras its signature names."""
    wanted = inspect.signature(function).parameters
    extras = {"truth": draws.truth, "censoring": draws.declared}
    extras = {name: value for name, value in extras.items() if name in wanted}

    own = {name: x for name, x in ({"key": draws.keys} | draws.windows).items() if name in wanted}
    # Where the study has no such rows, a parameter of that name keeps its default.
    own = {name: x for name, x in own.items() if x is not None}

    def one(time: Array, event: Array, own: dict[str, Array]) -> Any:
        return function(time, event, **extras, **own)

    return jax.vmap(one)(draws.time, draws.events, own)


def measure(
    entry: Any, draws: Draws, quantities: tuple[str, ...] | None, metrics: tuple[str, ...]
) -> Measures:
    built_in = isinstance(entry, Estimator | Selector)
    outcome = entry._apply(draws) if built_in else apply_function(entry, draws)
    if isinstance(outcome, Selection):
        if draws.truth.name not in outcome.families:
            raise ValueError(f"The true family, {draws.truth.name}, is not among those compared.")
        right = outcome.best_index == outcome.families.index(draws.truth.name)
        return {("", "accuracy"): _where(outcome.ok, right)}
    if isinstance(outcome, Mapping):
        return {(str(name), "mean"): _per_replicate(value, name) for name, value in outcome.items()}
    params = outcome.params if isinstance(outcome, FitResult) else outcome
    if not isinstance(params, Family):
        raise TypeError(
            "A study's function must return a distribution, a fit, a selection or a dict of "
            f"numbers, not {type(outcome).__name__}."
        )
    shared = [name for name in draws.truth.to_dict() if name in params.to_dict()]
    names = shared if quantities is None else quantities
    measures = _errors(params, draws, names, metrics)
    if isinstance(outcome, FitResult) and "steps" in metrics:
        measures["", "steps"] = _where(outcome.ok, outcome.iterations)
    if isinstance(entry, Estimator) and entry.interval is not None:
        asked = [_Quantity.parse(name) for name in names]
        questions = [quantity.question(params) for quantity in asked]
        intervals = bounds(outcome._kept, questions, entry.level, "two-sided", entry.interval)
        for name, quantity, ends in zip(names, asked, intervals, strict=True):
            lower, upper = map(jnp.log, ends) if quantity.logged else ends
            true = quantity.of(draws.truth)
            held = {"lower_coverage": lower <= true, "upper_coverage": true <= upper}
            found = ~jnp.isnan(lower)
            measures[name, "coverage"] = _where(found, (lower <= true) & (true <= upper))
            measures[name, "length"] = upper - lower
            measures |= {(name, x): _where(found, held[x]) for x in metrics if x in held}
    return measures


def _errors(params: Family, draws: Draws, names: Any, metrics: tuple[str, ...]) -> Measures:
    measures: Measures = {}
    ok = jnp.isfinite(_per_replicate(params.location + params.spread, "A parameter"))
    for name in names:
        quantity = _Quantity.parse(name)
        error = _where(ok, quantity.of(params) - quantity.of(draws.truth))
        values = {"bias": error, "mse": error * error, "variance": error}
        measures |= {(name, metric): values[metric] for metric in metrics if metric in values}
    if "kl" in metrics and all(isinstance(x, Weibull | LogNormal) for x in (params, draws.truth)):
        scheme = draws.declared if isinstance(draws.declared, TypeI) else "auto"
        measures["", "kl"] = _where(ok, kl_divergence(draws.truth, params, scheme))
    return measures


def _where(ok: Array, value: Array) -> Array:
    return jnp.where(ok, jnp.asarray(value, np.float64), jnp.nan)


def _per_replicate(value: Array, name: str) -> Array:
    if value.ndim != 1:
        raise ValueError(f"{name} must be one number per sample, not shape {value.shape[1:]}.")
    return value.astype(np.float64)


class _Quantity(NamedTuple):
    """A parameter, ``mean`` or a B-life such as ``B10``, optionally after ``log``."""

    name: str
    fraction: float | None
    logged: bool

    @classmethod
    def parse(cls, text: str) -> "_Quantity":
        name = text.removeprefix("log ")
        life = re.fullmatch(r"B(\d+(\.\d+)?)", name)
        return cls(name, float(life[1]) / 100 if life else None, name != text)

    def of(self, params: Family) -> Array:
        if self.fraction is not None:
            value = params.quantile(self.fraction)
        elif self.name == "mean":
            value = params.mean()
        else:
            known = [*params.to_dict(), "location", "spread", "mean", "B10 (any percentage)"]
            value = getattr(
                params, choice(self.name, f"quantity for the {params.name} family:", known)
            )
        return jnp.log(value) if self.logged else value

    def question(self, params: Family) -> Question:
        if self.fraction is None:
            return about(params, self.name)
        return Question(Quantile, probability(self.fraction, "A B-life's fraction"))
