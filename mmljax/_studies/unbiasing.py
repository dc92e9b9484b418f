"""Factors that remove the bias of a Weibull shape estimate."""

import math
from typing import Any

from .._inference.fit.rank_regression import RankRegression
from .._model.families.weibull import Weibull
from .._observations.arguments import choice, positive, whole_number
from .._observations.schemes import TypeII
from .monte_carlo import monte_carlo

# The methods whose estimate over the true shape has the same law at every shape.
_PIVOTAL = ("ml", "rank_regression", "menon", "yang_xie", "ross")


def unbiasing_factor(
    n: int,
    method: str | RankRegression = "ml",
    *,
    shape: float | None = None,
    estimate: float | None = None,
    failures: int | None = None,
    replicates: int = 200_000,
    seed: int = 0,
) -> float:
    """The true Weibull shape over the mean of its estimate, by simulation.

    The relative standard error is about ``1 / sqrt(failures * replicates)``, and larger below 6
    failures.

    Args:
        n: the number of units.
        method: ``"ml"``, ``"rank_regression"``, ``"menon"``, ``"yang_xie"``, ``"ross"``, ``"kls"``
            or a ``RankRegression``.
        shape: the true shape, on which the factor depends for ``"kls"`` alone.
        estimate: instead of ``shape``, your KLS estimate. The factor is then for the shape whose
            mean estimate equals yours.
        failures: the failure at which a type II test stops. Default: complete data.
        replicates: how many samples are simulated.
        seed: fixes the samples.

    Returns:
        The number by which to multiply an estimate of the shape to remove its bias.

    Raises:
        ValueError: with under 4 failures, if some samples have no estimate, or if ``"kls"`` has not
            exactly one of ``shape`` and ``estimate``, or no shape gives that estimate.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.unbiasing_factor(10, 'ml', replicates=20_000):.2f}")
        0.86
    """
    n = whole_number(n, "n")
    if (n if failures is None else whole_number(failures, "failures")) < 4:
        raise ValueError("With under 4 failures the estimate has no finite variance to average.")
    if not isinstance(method, RankRegression):
        choice(method, "method", (*_PIVOTAL, "kls"))

    def factor_at(shape: float) -> float:
        censoring: Any = "complete" if failures is None else TypeII(failures)
        study = monte_carlo(
            Weibull(shape, 1.0),
            n,
            {"estimate": method},
            censoring=censoring,
            replicates=replicates,
            seed=seed,
            quantities=["shape"],
            metrics=["bias"],
            progress=False,
        )
        (row,) = study.rows
        if row["failed"]:
            raise ValueError(f"{row['failed']} samples at shape {shape:g} had no estimate.")
        return shape / (shape + row["value"])

    if method != "kls":
        return factor_at(1.0)
    if (shape is None) == (estimate is None):
        raise ValueError("The KLS factor depends on the true shape: give shape= or estimate=.")
    if shape is not None:
        return factor_at(float(positive(shape, "shape")))
    observed, factor = float(positive(estimate, "estimate")), 1.0
    for _ in range(50):
        # The same draws serve every pass, so the iteration is smooth.
        previous, factor = factor, factor_at(observed * factor)
        if math.isclose(factor, previous, rel_tol=1e-5):
            return factor
    raise ValueError(f"No true shape gives a mean KLS estimate as low as {observed:g} at n={n}.")
