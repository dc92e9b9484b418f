"""The kinds of work that are planned, each with its cap on launches."""

import functools
import time as clock
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import Array

import mmljax as mml
from benchmarks.gpu import h100
from benchmarks.gpu.plan import Plan, plan_of
from mmljax._studies import kernel

DATASETS, UNITS = 2**18, 20
MOST_GIBIBYTES = 4
# The most launches for a search, and for work that has many draws or searches for each dataset.
_SEARCH, _SAMPLED = 30_000, 500_000


class Work(NamedTuple):
    most_launches: int
    plan: Callable[[], Plan]


def _batch(most_launches: int, function: Callable[[Array, Array], Any]) -> Work:
    """``function`` of a batch's times, and of numbers that are positive for its failures."""
    form = jax.ShapeDtypeStruct((DATASETS, UNITS), np.float64)
    return Work(most_launches, lambda: plan_of(h100.compiled(function, form, form)))


def _fitted(most_launches: int, family: str, question: Callable[[mml.FitResult], Any]) -> Work:
    return _batch(most_launches, lambda time, mark: question(_field_fit(time, mark, family)))


def _field_fit(time: Array, mark: Array, family: str = "weibull") -> mml.FitResult:
    return mml.fit(time, mark > 0, family=family, prior="exposure")


def _estimates(result: mml.FitResult) -> Any:
    return result.params


def _b10_bounds(result: mml.FitResult) -> Any:
    return result.quantile_interval(0.1)


class _TaskReachedError(Exception):
    """Stops a study at its first task, and carries that task's arguments."""


def _study_plan(*arguments: Any, **options: Any) -> Plan:
    """The plan of all of a study's tasks together."""

    def stop(*task: Any) -> None:
        raise _TaskReachedError(*task)

    try:
        with mock.patch.object(kernel, "_program", return_value=stop):
            mml.monte_carlo(*arguments, replicates=DATASETS, workers=1, progress=False, **options)
    except _TaskReachedError as reached:
        shape, *inputs = reached.args
    task_size = int(inputs[-1]) - int(inputs[-2])
    program = h100.compiled(functools.partial(kernel._tally, shape), *inputs)
    task, tasks = plan_of(program, -(-task_size // shape.rows)), -(-DATASETS // task_size)
    return task._replace(launches=tasks * task.launches, waits=tasks * task.waits)


def _study(most_launches: int, *arguments: Any, **options: Any) -> Work:
    return Work(most_launches, functools.partial(_study_plan, *arguments, **options))


_WEIBULL, _HALF_FAIL = mml.Weibull(2.0, 1.0), mml.TypeI(fraction=0.5)
WORKS = {
    "complete": _batch(_SEARCH, lambda time, _: mml.fit(time).params),
    "field": _fitted(_SEARCH, "weibull", _estimates),
    "gradient": _batch(_SEARCH, jax.grad(lambda *data: _field_fit(*data).params.shape.sum())),
    "B10 bounds": _fitted(_SEARCH, "weibull", _b10_bounds),
    "lognormal bounds": _fitted(_SEARCH, "lognormal", _b10_bounds),
    "regression": _batch(
        _SEARCH, lambda time, mark: mml.regress(time, mark > 0, x=mark[..., None]).coefficients
    ),
    "threshold": _fitted(_SEARCH, "weibull_threshold", _estimates),
    "cure": _fitted(_SEARCH, "weibull_cure", _estimates),
    "gamma": _fitted(_SEARCH, "gamma", _estimates),
    "mixture": _fitted(_SAMPLED, "weibull_mixture", _estimates),
    "forecast": _fitted(_SAMPLED, "weibull", lambda result: result.forecast(1.0).upper),
    "cure bounds": _fitted(_SAMPLED, "weibull_cure", _b10_bounds),
    "study": _study(_SEARCH, _WEIBULL, UNITS, ["ml", "mml"], censoring=_HALF_FAIL),
    "gamma study": _study(_SEARCH, mml.Gamma(2.0, 1.0), UNITS, "mml", censoring=_HALF_FAIL),
    "pool": _batch(_SAMPLED, lambda time, mark: mml.pool(time, mark > 0).params),
    "evidence": _batch(_SAMPLED, lambda time, mark: mml.log_evidence(time, mark > 0)),
    "test of fit": _fitted(_SAMPLED, "weibull", lambda result: result.goodness_of_fit().p_value),
}


def planned(name: str) -> tuple[Plan, float]:
    """The plan of one of ``WORKS``, and the CPU seconds that it took to make."""
    start = clock.process_time()
    with h100.as_default_device():
        return WORKS[name].plan(), clock.process_time() - start
