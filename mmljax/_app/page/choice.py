"""The choice among all the laws, without compiling the fits of those that could not win.

A richer law is first taken to the peak of its posterior, which needs only its likelihood. It is
fitted in full unless its likelihood there is too low to pay for its name and its parameters.
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._fitting.general.search import penalised_misfit, sketch_of
from ..._inference.fit.entry import fit, plan_of
from ..._inference.fit.result import FitResult
from ..._inference.fit.several import fit_each
from ..._inference.selection.entry import FEW_FAILURES, compare
from ..._inference.selection.result import Selection
from ..._model.families.by_name import OTHER_LAWS
from ..._model.families.chosen import CHOICES, with_chosen_family, without_its_family
from ..._model.families.distribution import Blueprint
from ..._model.families.threshold import Threshold
from ..._model.general.codelength import misfit
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import DataError
from ..._runtime.compiler import compile_with
from ..._runtime.precision import Precision, evaluate
from ..._runtime.threads import run_in_threads
from ..._runtime.waiting import waiting_for
from ..analysis import for_each_family
from ..reading.lifetimes import Lifetimes

PLAIN = tuple(family.name for family in CHOICES)
# Beyond so many rows, the richer laws and the slower methods of bounds would take minutes.
MANY_ROWS = 20_000
# By kind of law: less than its parameters were ever seen to cost beyond a plain family's, in nats.
LEAST_COSTS = {
    "Gamma": -0.1,
    "GeneralizedGamma": 0.2,
    "Cure": 0.1,
    "Mixture": 2.0,
    "Competing": -0.6,
    "Threshold": 1.9,
}
_ROW_STEP = 32
# The gaps between a threshold and the first failure that are tried, as shares of that failure.
_GAPS = (0.7, 0.4, 0.15, 0.04, 0.005)


def choose(data: Lifetimes) -> Selection:
    """As ``select(families="all")``, among the laws that could win."""
    observed = Data.of(**data.observed)
    fits = for_each_family(lambda x: _fit(data.observed, x), PLAIN, data.time)
    usable = [x for x in fits if isinstance(x, FitResult)]
    if not usable:
        raise fits[0]
    if len(data.time) <= MANY_ROWS:
        shortest = min(usable, key=lambda x: x.codelength)
        with waiting_for("screening the richer laws"):
            hopes = hopes_of(observed, shortest)
        plans = [plan_of(name, "mml") for name, hope in hopes.items() if not hope <= 0]
        usable += fit_each(observed, plans, "exposure")
    found = compare(usable, "mml", "exposure")
    raise_for_status(found.status, observed)
    return found


def _fit(observed: dict[str, Any], family: str) -> FitResult | DataError:
    try:
        return fit(**observed, family=family, prior="exposure")
    except DataError as error:
        return error


def hopes_of(data: Data, plain: FitResult) -> dict[str, float]:
    """For each richer law, the most nats by which it could beat the ``plain`` fit."""
    by_kind: dict[type, list[Blueprint]] = {}
    for law in OTHER_LAWS.values():
        by_kind.setdefault(law.kind, []).append(law)

    def hopes(laws: list[Blueprint]) -> dict[str, float]:
        kind = laws[0].kind
        cost = kind.naming_cost * (1 + FEW_FAILURES / data.failed.sum())
        cost += LEAST_COSTS[kind.__name__] + plain.log_likelihood
        if kind is Threshold:
            return {law.name: _shifted_peak(data, law.base.name) - cost for law in laws}
        return {law.name: _peak(law, data) - cost for law in laws}

    return functools.reduce(dict.__or__, run_in_threads(hopes, list(by_kind.values())))


def _shifted_peak(data: Data, family: str) -> float:
    """About the highest log likelihood of the family with a threshold."""
    ends = data.time if data.upper is None else data.upper
    first, found = ends[data.failed > 0].min(), []
    for gap in _GAPS:
        ages = {name: getattr(data, name) for name in ("time", "upper", "entry")}
        shifted = jax.tree.map(lambda x, gap=gap: np.maximum(x - first * (1 - gap), 0), ages)
        shifted["count"] = np.where((shifted["time"] > 0) | (data.failed > 0), data.count, 0)
        with contextlib.suppress(DataError):
            found.append(
                fit(**shifted, event=data.event, family=family, prior="exposure").log_likelihood
            )
    return max(found, default=np.nan)


def _peak(law: Blueprint, observed: Data) -> float:
    """The highest log likelihood at any peak of the posterior that the law's starts lead to."""
    from scipy.optimize import minimize  # slow to import

    shared, place = without_its_family(law)
    precision = Precision.of(observed)
    # Padding lets one program serve datasets of many lengths.
    padded = observed.padded(-len(observed.time) // _ROW_STEP * -_ROW_STEP, precision.dtype)
    given = (padded, None if place is None else np.float64(place))
    starts = evaluate(_starts, *given, law=shared)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope, _ = map(np.asarray, _program()(shared, point, *given))
        return (value, slope) if np.isfinite(value + slope.sum()) else (1e30, np.zeros_like(point))

    with precision.scope(), np.errstate(all="ignore"):
        peaks = [minimize(objective, x, jac=True, method="BFGS", tol=0.02).x for x in starts]
        found = np.array([_program()(shared, x, *given)[2] for x in peaks])
    return float(np.max(-found[np.isfinite(found)])) if np.isfinite(found).any() else np.nan


def _starts(data: Data, place: Array | None, *, law: Blueprint) -> Array:
    return with_chosen_family(law, place).starts(sketch_of(data.screen()))


def _misfits(law: Blueprint, point: Array, data: Data, place: Array | None) -> tuple:
    """With the prior, its gradient, and without the prior."""
    law, sample = with_chosen_family(law, place), data.screen()
    value, slope = jax.value_and_grad(functools.partial(penalised_misfit, law, sample))(point)
    return value, slope, jnp.asarray(misfit(law, sample, point))


@functools.cache
def _program() -> Any:
    return compile_with(_misfits, quick=True, statics=1)
