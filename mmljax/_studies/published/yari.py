"""Yari, Mirhabibi and Saghafi (2013): KLS against ML and regression, at shape 10."""

from typing import Any

from ..._inference.fit.rank_regression import RankRegression
from ..._model.families.weibull import Weibull
from ..monte_carlo import monte_carlo
from ..study_result import StudyResult
from .comparison import Figure, Line, Reproduction, published

REPLICATES = 100_000
_SHAPE = 10.0
_SIZES = range(10, 51, 5)
METHODS = {"kls": "kls", "ml": "ml", "regression": RankRegression(on="y", positions="hazen")}
_NOISE = (
    "The published factors scatter about a smooth curve by 0.002, the error of the 10,000 "
    "samples that the paper uses elsewhere, not of the 100,000 that it states for this table."
)


def _study(methods: Any, run: dict[str, Any]) -> StudyResult:
    return monte_carlo(Weibull(_SHAPE, 1.0), _SIZES, methods, metrics=("bias", "variance"), **run)


def _mean_ratio(row: dict, truth: float) -> Figure:
    bias = Figure.of(row, REPLICATES, 1 / truth)
    return bias._replace(value=1 + bias.value)


def table_1(**run: Any) -> Reproduction:
    study, lines = _study("kls", run), []
    for printed in published("yari-1"):
        n = int(printed["n"])
        ratio = _mean_ratio(study.row(n=n, quantity="shape", metric="bias"), _SHAPE)
        factor = Figure(1 / ratio.value, ratio.se / ratio.value**2, ratio.their_se / ratio.value**2)
        lines.append(Line({"n": n}, {"factor_kls": factor._replace(note=_NOISE)}, printed))
    return Reproduction(
        "Yari et al., table 1: unbiasing factors for the KLS shape, at shape 10", lines
    )


def figures(**run: Any) -> Reproduction:
    """The curves of figures 1, 2b and 3. Figure 2a is 1 by the factors' definition."""
    study, lines = _study(METHODS, run), []
    for n in _SIZES:
        curves: dict[str, Figure] = {}
        for name in METHODS:
            shape, scale = (
                study.where(n=n, estimator=name, quantity=x) for x in ("shape", "scale")
            )
            ratio = _mean_ratio(shape.row(metric="bias"), _SHAPE)
            curves |= {
                f"shape_ratio_{name}": ratio,
                f"shape_variance_{name}": Figure.of(shape.row(metric="variance"), REPLICATES),
                f"unbiased_mse_{name}": Figure.of(
                    shape.row(metric="variance"), REPLICATES, ratio.value**-2
                ),
                f"scale_ratio_{name}": _mean_ratio(scale.row(metric="bias"), 1.0),
                f"scale_variance_{name}": Figure.of(scale.row(metric="variance"), REPLICATES),
            }
        lines.append(Line({"n": n}, curves, {}))
    return Reproduction(
        "Yari et al., figures 1 to 3: the paper plots these and prints no values", lines
    )
