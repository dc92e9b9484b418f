"""The kinds of work that ``kinds_of_work`` times: their data, their calls and their checks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mmljax as mml
from benchmarks.speed import answer_checks as checks
from benchmarks.speed import law_peers
from benchmarks.speed.workloads import N, in_double
from tests.oracles.laws import Burr


class Row(NamedTuple):
    data: str  # a key of draw_data's
    datasets: int
    work: Callable[[dict], Any]
    check: Callable[[Any, dict], float]
    tolerance: float = 1e-8
    peers: law_peers.Peers | None = None
    most_unanswered: float = 0.05


def draw_data() -> dict[str, dict[str, np.ndarray]]:
    """The arguments for each kind of data. Lives are Weibull with shape 2 and scale 1."""
    rng = np.random.default_rng(0)
    life = rng.weibull(2.0, (2**17, N))
    ends, gaps, entry = (rng.uniform(*x, life.shape) for x in [(0.01, 1.7), (0.15, 0.4), (0, 0.6)])
    covariates = rng.normal(size=(2**14, N, 2))
    never_fails = rng.random(life.shape) < 0.4

    def censored(life: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
        kept = np.count_nonzero(life < ends, axis=1) >= 5
        return {"time": np.minimum(life, ends)[kept], "event": (life < ends)[kept]}

    field, last_seen = censored(life, ends), gaps * np.floor(life / gaps)
    return {
        "complete": {"time": life},
        "field": field,
        # At shape 2, the hazard met after entry is the difference of the squares.
        "late": {"time": np.hypot(entry, life), "entry": entry},
        "inspected": {"time": last_seen, "upper": last_seen + gaps},
        "covariates": field | {"x": covariates},
        "shifted": {"time": 1 + life},
        "cured": censored(np.where(never_fails, np.inf, life), ends + 1.5),
    }


def _fit(family: str) -> Callable:
    return lambda data: mml.fit(**data, family=family, prior="exposure")


_weibull = _fit("weibull")


def _own_law(data: dict, method: str = "mml") -> mml.FitResult:
    return mml.fit(**data, family=Burr, method=method)


def _forecast(data: dict) -> np.ndarray:
    found = _weibull(data).forecast(0.5)
    return np.array([found.expected, found.upper])


def _check_forecast(found: np.ndarray, data: dict) -> float:
    """Against a few of the datasets alone."""
    rows = checks.spread_rows(np.isfinite(found).all(0))
    alone = [_forecast({name: x[row] for name, x in data.items()}) for row in rows]
    return np.abs(found.T[rows] - alone).max()


def _regress(data: dict) -> Any:
    return mml.regress(**data)


def _regression_values(result: Any) -> list:
    return [result.intercept, *result.coefficients.T, np.log(result.spread)]


def _threshold(data: dict) -> Any:
    return mml.fit_threshold(**data)


def _threshold_values(result: Any) -> list:
    return [result.threshold, result.codelength, *np.log(list(result.params.to_dict().values()))]


def _mixture(data: dict) -> Any:
    return mml.fit_mixture(**data, max_components=2)


def _bounds(data: str, datasets: int, fit: Callable, *question: Any) -> Row:
    def work(data: dict) -> tuple:
        return fit(data).quantile_interval(*question)

    return Row(data, datasets, work, checks.bounds_from_alone(work), 1e-6)


@jax.jit
@jax.grad
def _shapes_in_times(time: jax.Array, event: jax.Array) -> jax.Array:
    return _weibull({"time": time, "event": event}).params.shape.sum()


def _check_in_times(gradient: jax.Array, data: dict) -> float:
    """As each dataset's first time is stretched."""
    time, first = data["time"], np.arange(N) == 0
    # Where two times change places, the estimate of the censoring law jumps.
    apart = np.abs(time[:, 1:] / time[:, :1] - 1).min(1) > 1e-4

    def shapes(stretch: float) -> np.ndarray:
        return _weibull(data | {"time": time * (1 + stretch * first)}).params.shape[apart]

    return checks.from_differences((np.asarray(gradient) * time)[apart, 0], shapes)


def _total_codelength(centre: Any, data: dict) -> Any:
    """Under a prior that is lognormal in the shape, about ``centre``."""

    def log_prior(law: mml.Weibull) -> jax.Array:
        return -(jnp.log(law.shape / centre) ** 2) / 2 - jnp.log(law.shape * law.scale)

    return mml.fit(**data, prior=log_prior).codelength.sum()


_codelength_in_prior = functools.partial(in_double, jax.jit(jax.grad(_total_codelength)), 2.0)


def _check_in_prior(slope: jax.Array, data: dict) -> float:
    total = functools.partial(in_double, jax.jit(_total_codelength))
    return checks.from_differences(float(slope), lambda x: float(total(2.0 + x, data)), 1e-4)


# The looser limits are those of the checks: differences, and a general law's quadrature.
ROWS = {
    "weibull field": Row("field", 2**16, _weibull, checks.from_oracles_minimum),
    "lognormal field": Row("field", 2**16, _fit("lognormal"), checks.from_oracles_minimum),
    "loglogistic field": Row("field", 2**14, _fit("loglogistic"), checks.from_plain_minimum),
    "late entry": Row("late", 2**11, _weibull, checks.from_plain_minimum),
    "own inspections": Row("inspected", 2**11, _weibull, checks.from_plain_minimum),
    "regression": Row(
        "covariates", 2**14, _regress, checks.from_alone(_regress, _regression_values)
    ),
    "weibull B10 bounds": _bounds("field", 2**14, _weibull, 0.1),
    "weibull B1 bounds": _bounds("field", 2**12, _weibull, 0.01),
    "lognormal B10 bounds": _bounds("field", 2**11, _fit("lognormal"), 0.1),
    "regression B10 bounds": _bounds("covariates", 2**11, _regress, 0.1, np.zeros(2)),
    "gradient in times": Row(
        "field",
        2**15,
        lambda data: in_double(_shapes_in_times, data["time"], data["event"]),
        _check_in_times,
        1e-6,
    ),
    "gradient in prior": Row("field", 2**15, _codelength_in_prior, _check_in_prior, 1e-6),
    "threshold": Row(
        "shifted", 2**10, _threshold, checks.from_alone(_threshold, _threshold_values)
    ),
    "weibull forecast": Row("field", 2**10, _forecast, _check_forecast),
    "own law": Row(
        "field",
        2**13,
        _own_law,
        functools.partial(checks.from_plain_minimum, prior="invariant"),
        1e-6,
    ),
    # Over half of these samples have no maximum.
    "own law, ML": Row(
        "field",
        2**14,
        functools.partial(_own_law, method="ml"),
        checks.from_plain_minimum,
        1e-6,
        most_unanswered=0.65,
    ),
    "own law's bounds": _bounds("field", 2**7, _own_law, 0.1),
    "mixture": Row(
        "complete", 2**9, _mixture, checks.from_alone(_mixture, lambda x: x.codelengths.T), 1e-6
    ),
    "cure": Row(
        "cured", 2**13, _fit("weibull_cure"), checks.from_plain_minimum, 1e-6, law_peers.CURE
    ),
    "gamma": Row("field", 2**11, _fit("gamma"), checks.from_plain_minimum, 1e-6, law_peers.GAMMA),
    "select all": Row(
        "field",
        2**8,
        lambda data: mml.select(**data, families="all"),
        checks.from_oracles_scores,
        peers=law_peers.CHOICE,
    ),
}
