"""Makalic and Schmidt (2022), with their half-Cauchy prior."""

import math
from typing import Any

from ..._model.families.lognormal import LogNormal
from ..._model.families.weibull import Weibull
from ..._observations.schemes import TypeI, TypeII
from ..measures import Estimator, Selector
from ..monte_carlo import monte_carlo
from ..study_result import StudyResult, describe_scheme
from .comparison import Figure, Line, Reproduction, published

REPLICATES = 100_000
ESTIMATORS = {"ml": "ml", "yang_xie": "yang_xie", "mml": Estimator("mml", prior="half_cauchy")}
_SELECTORS = {"mml": Selector("mml", "half_cauchy"), "bic": Selector("bic"), "si": Selector("si")}
_TRUTHS = [Weibull(1.0, 1.0), LogNormal(0.0, 1.0)]
FRACTIONS = (0.3, 0.5, 0.7, 0.9)

_HEAVY_TAIL = (
    "Samples with two or three failures give this estimate a heavy tail, so its mean squared "
    "error does not settle and the standard error understates the noise."
)
_SAMPLE_DEVIATION = (
    "The published BIC and SI figures are reproduced if the lognormal's sigma is the sample "
    "standard deviation, with n - 1. We use the ML estimate, as both criteria are defined."
)
_SI_OVERFLOW = (
    "The published SI collapses to one family when many units are censored. Computed in logs, "
    "it does not."
)


def _shape_figures(
    cell: StudyResult, metrics: tuple[str, ...], heavy_tailed: bool = False
) -> dict[str, Figure]:
    return {
        f"{metric}_{name}": Figure.of(
            cell.row(estimator=name, metric=metric),
            REPLICATES,
            note=_HEAVY_TAIL if heavy_tailed and metric == "mse" and name != "mml" else "",
        )
        for metric in metrics
        for name in ESTIMATORS
    }


def table_1(**run: Any) -> Reproduction:
    metrics = ("bias", "mse")
    truths = [Weibull(shape, 1.0) for shape in (0.5, 1, 5, 10)]
    study = monte_carlo(
        truths, [10, 20, 50], ESTIMATORS, quantities=["shape"], metrics=metrics, **run
    )
    lines = []
    for printed in published("makalic-1"):
        keys = {"n": int(printed["n"]), "shape": float(printed["shape"])}
        lines.append(Line(keys, _shape_figures(study.where(**keys), metrics), printed))
    return Reproduction("Makalic and Schmidt, table 1: the Weibull shape from complete data", lines)


def table_2(**run: Any) -> Reproduction:
    metrics = ("bias", "mse", "kl")
    study = monte_carlo(
        Weibull(0.5, 1.0),
        [20, 30, 40],
        ESTIMATORS,
        censoring=[TypeI(fraction=p) for p in FRACTIONS],
        quantities=["shape"],
        metrics=metrics,
        min_failures=2,
        min_survivors=1,
        **run,
    )
    lines = []
    for printed in published("makalic-2"):
        n, fraction = int(printed["n"]), float(printed["uncensored"])
        cell = study.where(n=n, censoring=describe_scheme(TypeI(fraction=fraction)))
        keys = {"n": n, "shape": 0.5, "uncensored": fraction}
        lines.append(Line(keys, _shape_figures(cell, metrics, n * fraction <= 10), printed))
    return Reproduction(
        "Makalic and Schmidt, table 2: the Weibull shape under type I censoring", lines
    )


def type_2(**run: Any) -> Reproduction:
    metrics, lines = ("bias", "mse", "kl"), []
    truths = [Weibull(shape, 1.0) for shape in (0.5, 1, 5, 10)]
    for n in (20, 30, 40):
        schemes = [TypeII(round(n * p)) for p in FRACTIONS]
        study = monte_carlo(
            truths, n, ESTIMATORS, censoring=schemes, quantities=["shape"], metrics=metrics, **run
        )
        for truth in truths:
            for scheme in schemes:
                cell = study.where(shape=truth.shape, censoring=describe_scheme(scheme))
                keys = {"n": n, "shape": float(truth.shape), "failures": int(scheme.failures)}
                lines.append(Line(keys, _shape_figures(cell, metrics), {}))
    return Reproduction("Table 2's design under type II censoring; KL is for complete data", lines)


def _accuracy_figures(cell: StudyResult, notes: dict[str, str]) -> dict[str, Figure]:
    figures = {
        f"{truth.name}_{name}": Figure.of(
            cell.row(family=truth.name, estimator=name),
            REPLICATES,
            note=notes.get(name, ""),
        )
        for truth in _TRUTHS
        for name in _SELECTORS
    }
    for name in _SELECTORS:
        a, b = figures[f"weibull_{name}"], figures[f"lognormal_{name}"]
        errors = (math.hypot(a.se, b.se) / 2, math.hypot(a.their_se, b.their_se) / 2)
        figures[f"average_{name}"] = Figure((a.value + b.value) / 2, *errors, a.note)
    return figures


def table_3(**run: Any) -> Reproduction:
    study = monte_carlo(_TRUTHS, [10, 25, 50, 100, 200], _SELECTORS, **run)
    notes = dict.fromkeys(("bic", "si"), _SAMPLE_DEVIATION)
    lines = [
        Line(
            {"n": int(printed["n"])},
            _accuracy_figures(study.where(n=int(printed["n"])), notes),
            printed,
        )
        for printed in published("makalic-3")
    ]
    return Reproduction(
        "Makalic and Schmidt, table 3: choosing the family from complete data", lines
    )


def table_4(**run: Any) -> Reproduction:
    schemes = {p: TypeI(fraction=1 - p) for p in (0.1, 0.3, 0.5, 0.75)}
    study = monte_carlo(
        _TRUTHS,
        [25, 50, 100, 200],
        _SELECTORS,
        censoring=list(schemes.values()),
        min_failures=2,
        **run,
    )
    lines = []
    for printed in published("makalic-4"):
        n, censored = int(printed["n"]), float(printed["censored"])
        cell = study.where(n=n, censoring=describe_scheme(schemes[censored]))
        figures = _accuracy_figures(cell, {"si": _SI_OVERFLOW} if n * censored >= 25 else {})
        lines.append(Line({"n": n, "censored": censored}, figures, printed))
    return Reproduction(
        "Makalic and Schmidt, table 4: choosing the family under type I censoring", lines
    )
