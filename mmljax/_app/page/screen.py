"""Which richer laws could beat a plain family, found without compiling their fits.

Each law is taken to the peak of its posterior, by differences of values that NumPy computes. It
is dropped if its likelihood there cannot pay for its name and its parameters. Otherwise it goes
on to the minimum of its codelength, and is dropped if that is plainly too long.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._fitting.general.one_law import rough_cost
from ..._fitting.general.starts import sketch_of
from ..._inference.fit.entry import fit
from ..._inference.fit.result import FitResult
from ..._inference.selection.entry import FEW_FAILURES
from ..._model.families.by_name import OTHER_LAWS
from ..._model.families.chosen import with_chosen_family, without_its_family
from ..._model.families.distribution import Blueprint
from ..._model.families.threshold import Threshold
from ..._model.general.codelength import assertion, misfit
from ..._model.general.information import watched_cells
from ..._model.priors import PRIORS
from ..._numerics.differences import minimise_by_differences
from ..._numerics.grids import over_nodes
from ..._observations.data import Data
from ..._observations.status import DataError
from ..._runtime.padding import padded_length
from ..._runtime.precision import evaluate
from ..._runtime.small_programs import never_compiling

# By kind of law: less than its parameters were ever seen to cost beyond a plain family's, in nats.
_LEAST_COSTS = {
    "Gamma": -0.1,
    "GeneralizedGamma": 0.2,
    "Cure": 0.0,
    "Mixture": 2.0,
    "Competing": -0.6,
    "Threshold": 1.9,
}
# What the full fit might yet gain on a minimum that was found here, in nats.
_SLACK = 0.03
# The gaps between a threshold and the first failure that are tried, as shares of that failure.
_GAPS = (0.7, 0.4, 0.15, 0.04, 0.005)
# Up to so many rows, NumPy ends the screen before XLA would have compiled it.
_FEW_ROWS = 4096
# Each row goes through every richer law many times, so padding is dear.
_ROW_COST = 1024


def hopes_of(data: Data, plain: FitResult) -> dict[str, float]:
    """For each richer law, the most nats by which it could beat the ``plain`` fit, or NaN."""
    rows = padded_length(len(data.time), least=32, cost=_ROW_COST)
    padded, hopes = data.padded(rows, np.dtype(float)), {}
    for name, law in OTHER_LAWS.items():
        naming = law.kind.naming_cost * (1 + FEW_FAILURES / data.failed.sum())
        needed = plain.log_likelihood + naming + _LEAST_COSTS[law.kind.__name__]
        if law.kind is Threshold:
            hopes[name] = _shifted_peak(data, law.base.name) - needed
            continue
        with never_compiling(rows <= _FEW_ROWS):
            hopes[name] = _hope(law, padded, needed, plain.codelength - naming)
    return hopes


def _hope(law: Blueprint, data: Data, log_likelihood: float, codelength: float) -> float:
    """The law needs at least this ``log_likelihood``, and at most this ``codelength``."""
    shared, place = without_its_family(law)

    def of(function: Callable, *others: Any) -> Any:
        return evaluate(function, *others, data, place, law=shared)

    peaks = minimise_by_differences(lambda x: np.add(*of(_misfit_and_prior, x)), of(_starts))[0]
    gains = -np.nan_to_num(of(_misfit_and_prior, _filled(peaks))[0], nan=np.inf) - log_likelihood
    gains = gains[: len(peaks)]
    if not gains.max() > 0:
        return gains.max() if np.isfinite(gains).any() else np.nan
    distinct = np.unique(gains.round(1), return_index=True)[1]

    def lengths(points: np.ndarray) -> np.ndarray:
        return of(_codelengths, points, PRIORS["exposure"])

    found = [minimise_by_differences(lengths, peaks[[i]]) for i in distinct if gains[i] > 0]
    _, values, settled = map(np.concatenate, zip(*found, strict=True))
    return codelength - values.min() + _SLACK if settled.all() else np.nan


def _filled(points: np.ndarray) -> np.ndarray:
    """As many as the search evaluates at once, so that its trace serves."""
    size = points.shape[1]
    return np.tile(points, (1 + size * (size + 3) // 2, 1))


def _shifted_peak(data: Data, family: str) -> float:
    """About the highest log likelihood of the family with a threshold."""
    ends = data.time if data.upper is None else data.upper
    first, found = ends[data.failed > 0].min(), []
    for gap in _GAPS:
        ages = {name: getattr(data, name) for name in ("time", "upper", "entry")}
        shifted = jax.tree.map(lambda x, gap=gap: np.maximum(x - first * (1 - gap), 0), ages)
        shifted["count"] = np.where((shifted["time"] > 0) | (data.failed > 0), data.count, 0)
        with contextlib.suppress(DataError):
            result = fit(**shifted, event=data.event, family=family, prior="exposure")
            found.append(result.log_likelihood)
    return max(found, default=np.nan)


def _starts(data: Data, place: Array | None, *, law: Blueprint) -> Array:
    return with_chosen_family(law, place).starts(sketch_of(data.screen()))


def _misfit_and_prior(points: Array, data: Data, place: Array | None, *, law: Blueprint) -> tuple:
    law, sample = with_chosen_family(law, place), data.screen()
    return over_nodes(
        lambda x: (misfit(law, sample, x), rough_cost(law, x)), points, len(data.time)
    )


def _codelengths(
    points: Array, prior: Any, data: Data, place: Array | None, *, law: Blueprint
) -> Array:
    law, sample = with_chosen_family(law, place), data.screen()
    cells = watched_cells(sample)

    def length(x: Array) -> Array:
        return misfit(law, sample, x) + assertion(law, sample, cells, prior, x) + len(x) / 2

    return over_nodes(length, points, 64 * len(data.time))
