"""Run the fits that ``mmljax fit`` was asked for."""

import argparse
import functools
from typing import Any, NamedTuple

import numpy as np

from .._inference.fit import fit
from .._inference.methods import METHODS
from .._inference.rank_regression import RankRegression
from .._inference.result import FitResult
from .._inference.select import Selection, compare
from .._model.censoring import RandomCensoring, TypeI, TypeII
from .._model.family import Family
from .._model.precision import Precision, checked, positive
from .._model.priors import HalfCauchyPrior
from .._solvers.classical import SOLVERS as CLASSICAL_SOLVERS
from .._solvers.execution import compile_with, run_in_threads

# An estimate, followed by its lower and upper bounds if they were asked for.
Estimate = tuple[Any, ...]


class Analysis(NamedTuple):
    fits: dict[str, FitResult]
    estimates: dict[str, dict[str, Estimate]]  # by family, then by quantity
    selection: Selection | None


def _families(arguments: argparse.Namespace) -> list[str]:
    if arguments.family:
        return list(dict.fromkeys(arguments.family))
    weibull_only = (
        not METHODS[arguments.method].other_families
        or arguments.shape is not None
        or arguments.censoring == "random"
        or arguments.solver in CLASSICAL_SOLVERS
    )
    return ["weibull"] if weibull_only else ["weibull", "lognormal"]


def _censoring(arguments: argparse.Namespace) -> Any:
    if arguments.censoring_time is not None and arguments.censoring in ("auto", "type1"):
        return TypeI(arguments.censoring_time)
    if arguments.censoring == "type1" or arguments.censoring_time is not None:
        raise ValueError("--censoring type1 and --censoring-time go together.")
    return {"auto": "auto", "type2": TypeII(), "random": RandomCensoring()}[arguments.censoring]


def prior_of(arguments: argparse.Namespace) -> Any:
    if arguments.time_unit is None:
        return arguments.prior or "invariant"
    if arguments.prior not in (None, "half_cauchy"):
        raise ValueError("--time-unit belongs to --prior half_cauchy.")
    return HalfCauchyPrior(arguments.time_unit)


def _method(arguments: argparse.Namespace) -> Any:
    if arguments.method == "rank_regression":
        return RankRegression(arguments.regress_on or "x", arguments.positions or "median")
    if arguments.regress_on or arguments.positions:
        raise ValueError("--regress-on and --positions belong to --method rank_regression.")
    return arguments.method


def analyse(
    arguments: argparse.Namespace, time: np.ndarray, event: Any, count: np.ndarray
) -> Analysis:
    families = _families(arguments)
    shared = {
        "count": count,
        "prior": prior_of(arguments),
        "censoring": _censoring(arguments),
        "shape": arguments.shape,
    }
    own = {name: getattr(arguments, name) for name in ("solver", "start", "tolerance")}
    own["method"] = _method(arguments)
    criterion = arguments.criterion or ("bic" if arguments.method == "ml" else "mml")
    judged_by = "mml" if criterion == "mml" else "ml"

    def one(family: str) -> tuple[FitResult, dict[str, Estimate], FitResult]:
        result = judged = fit(time, event, family=family, **shared, **own)
        if len(families) > 1 and arguments.method != judged_by:
            judged = fit(time, event, family=family, method=judged_by, **shared)
        return result, _estimates(result, arguments), judged

    # Side by side, so that one family is traced while another compiles.
    fits, estimates, judged = zip(*run_in_threads(one, families), strict=True)
    selection = compare(judged, criterion, shared["prior"]) if len(families) > 1 else None
    return Analysis(
        dict(zip(families, fits, strict=True)),
        dict(zip(families, estimates, strict=True)),
        selection,
    )


@functools.partial(compile_with, quick=True, storable=True)
def _predictions(params: Family, fractions: list, ages: list) -> tuple:
    at_ages = [(params.survival(age), params.mean_remaining_life(age)) for age in ages]
    return params.mean(), [params.quantile(p) for p in fractions], at_ages


def _estimates(result: FitResult, arguments: argparse.Namespace) -> dict[str, Estimate]:
    percents, ages = arguments.b_life or [10.0], arguments.at
    checked(percents, "--b-life", lambda x: (x > 0) & (x < 100), "a percentage between 0 and 100")
    positive(ages, "--at")
    inputs = (result.params, [x / 100 for x in percents], ages)
    precision = Precision.of(inputs)
    with precision.scope():
        mean, lives, at_ages = precision.deliver(_predictions(*precision.cast(inputs)))
    asked: dict[str, tuple] = {
        name: (x, result.interval, name) for name, x in result.params.to_dict().items()
    }
    for percent, life in zip(percents, lives, strict=True):
        asked[f"B{percent:.12g} life"] = (life, result.quantile_interval, percent / 100)
    asked["mean life"] = (mean, result.interval, "mean")
    for age, (survival, remaining) in zip(ages, at_ages, strict=True):
        asked[f"survival at {age:.12g}"] = (survival, result.survival_interval, age)
        asked[f"remaining life at {age:.12g}"] = (remaining, result.remaining_life_interval, age)
    if arguments.intervals is None:
        return {name: (value,) for name, (value, _, _) in asked.items()}
    options = {"level": arguments.level, "side": arguments.side, "method": arguments.intervals}
    return {
        name: (value, *bounds(about, **options)) for name, (value, bounds, about) in asked.items()
    }
