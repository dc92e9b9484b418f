"""The recommended analysis of one dataset with failures."""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inference.fit.entry import fit
from ..._inference.intervals import block, entry
from ..._inference.regression.entry import regress
from ..._inference.selection.entry import compare
from ..._inference.selection.result import Selection
from ..._model.families.base import Family
from ..._observations.explain import advising
from ..._observations.status import DataError, Status
from ..analysis import for_each_family, quantities_of
from ..reading.lifetimes import Lifetimes
from ..regressions import bounds_at, compare_regressions, condition_of
from ..voice import NOT_IN_A_REPORT

FAMILIES = ("weibull", "lognormal")
LEVEL = 0.95
# Beyond so many rows or failures, slower methods would take minutes and add nothing.
MANY_ROWS, _MANY_FAILURES = 20_000, 2_000


class Figures(NamedTuple):
    mml: float
    lower: float = np.nan
    upper: float = np.nan
    ml: float = np.nan


class Candidate(NamedTuple):
    result: Any
    law: Family  # at the condition, if there are covariates
    parameters: dict[str, Figures]
    lives: dict[str, Figures]
    scores: dict[str, Figures]
    method: str | None  # of the bounds
    trouble: list[DataError]


@dataclasses.dataclass
class Findings:
    data: Lifetimes
    condition: dict[str, Any]
    candidates: dict[str, Candidate]
    selection: Selection
    p_value: float
    tested_units: float

    @property
    def best(self) -> Candidate:
        return self.candidates[self.selection.best]

    @property
    def winner(self) -> str:
        return self.selection.best.replace("weibull", "Weibull")


def asked_of(data: Lifetimes, arguments: argparse.Namespace) -> argparse.Namespace:
    """The user's B-lives and ages, with the usual ones."""
    last = data.last_age
    # Rounded down, so that they stay within the data.
    ages = [
        x // (step := 10 ** np.floor(np.log10(x) - 1)) * step
        for x in (last / 4, last / 2, last)
        if x > 0
    ]
    ages = arguments.at or [float(f"{age:.2g}") for age in ages]
    return argparse.Namespace(
        b_life=sorted({1, 10, 50, *(arguments.b_life or ())}), at=ages, remaining=bool(arguments.at)
    )


@advising(NOT_IN_A_REPORT)
def findings_of(data: Lifetimes, arguments: argparse.Namespace) -> Findings:
    condition, asked = condition_of(arguments.condition, data), asked_of(data, arguments)
    fitter: Callable = functools.partial(regress, x=data.covariates) if condition else fit
    fitter = functools.partial(fitter, **data.observed, prior="exposure")
    results = for_each_family(lambda family: fitter(family=family), FAMILIES, data.time)
    if condition and not arguments.at:
        # The test's own ages may be nothing beside a life at the condition.
        life = results[0].at(condition).quantile(np.array([0.05, 0.3]))
        asked.at = [float(f"{age:.1g}") for age in life if 0 < age < np.inf]

    def candidate(family: str) -> Candidate:
        by_ml = functools.partial(fitter, family=family, method="ml")
        return _candidate(data, results[FAMILIES.index(family)], by_ml, condition, asked)

    candidates = dict(zip(FAMILIES, for_each_family(candidate, FAMILIES, data.time), strict=True))
    selection = (
        compare_regressions(results, "mml", condition)
        if condition
        else compare(results, "mml", "exposure")
    )
    return Findings(
        data, condition, candidates, selection, *_test_of_fit(data, candidates[selection.best])
    )


def _candidate(
    data: Lifetimes, result: Any, by_ml: Callable, condition: dict, asked: argparse.Namespace
) -> Candidate:
    """One family's figures: MML's ``result`` with its bounds, and ML's if it has an estimate."""
    ml, trouble = None, []
    try:
        with advising(NOT_IN_A_REPORT):
            ml = by_ml()
    except DataError as error:
        trouble.append(error)

    def values(one: Any) -> tuple[Family, dict[str, Any], dict[str, tuple]]:
        law = one.at(condition) if condition else one.params
        found = quantities_of(law, asked)
        lives = {
            k: x
            for k, x in found.items()
            if k not in law.to_dict() and (asked.remaining or "remaining" not in k)
        }
        own = {k: x[0] for k, x in one._table(0, None)[0].items()} if condition else law.to_dict()
        return law, own | {k: x for k, (x, _) in lives.items()}, found

    law, estimates, found = values(result)
    rivals, ends, method = {} if ml is None else values(ml)[1], dict[str, Any](), None
    for trial in _methods(data):
        with contextlib.suppress(DataError):
            ends, method = _bounds(result, found, list(estimates), condition, trial)
            break
    figures = {
        k: Figures(x, *ends.get(k, ()))._replace(ml=rivals.get(k, np.nan))
        for k, x in estimates.items()
    }  # type: ignore[call-arg]
    lives = {k: figures.pop(k) for k in list(figures) if k in found and k not in law.to_dict()}
    scores = {
        "log likelihood": Figures(
            result.log_likelihood, ml=np.nan if ml is None else ml.log_likelihood
        ),
        "codelength (nats)": Figures(result.codelength),
    }
    return Candidate(result, law, figures, lives, scores, method, trouble)


def _methods(data: Lifetimes) -> list[str]:
    """The methods of bounds to try, in turn."""
    if data.failed.sum() > _MANY_FAILURES:
        return ["wald"]
    return ["profile"] if len(data.time) > MANY_ROWS else ["auto", "profile"]


def _bounds(
    result: Any, found: dict[str, tuple], names: list[str], condition: dict, method: str
) -> tuple[dict, str | None]:
    if not condition:
        ends = entry.bounds(result._kept, [found[x][1] for x in names], LEVEL, "two-sided", method)
        return dict(zip(names, ends, strict=True)), block.method_used(method, result._kept)
    rows, used = result._table((1 - LEVEL) / 2, method)
    if used == block.NO_METHOD:
        return {}, None
    table = {name: x[2:] for name, x in rows.items()}
    lives = {
        x: bounds_at(result, found[x][1], condition, LEVEL, method=method)
        for x in names
        if x not in table
    }
    return table | lives, used


def _test_of_fit(data: Lifetimes, best: Candidate) -> tuple[float, float]:
    """The p-value, and the units that it rests on: a random part of them, if there are many."""
    if any(error.status == Status.UNIDENTIFIED_SPREAD for error in best.trouble):
        return np.nan, 0
    observed = data.observed
    if data.covariates:
        location = best.result.at(data.covariates).location
        factor = np.exp(location.mean() - location)
        observed |= {
            x: observed[x] * factor for x in ("time", "upper", "entry") if observed[x] is not None
        }
    share = min(1, _MANY_FAILURES / data.failed.sum(), MANY_ROWS / 4 / len(data.time))
    count = np.random.default_rng(0).binomial(data.count.astype(np.int64), share)
    observed = {
        k: None if x is None else x[count > 0] for k, x in (observed | {"count": count}).items()
    }
    try:
        return float(
            fit(**observed, family=best.law.name, method="ml").goodness_of_fit(0).p_value
        ), count.sum()
    except DataError:
        return np.nan, 0
