"""Find the minimum for a block of datasets, or the reason that there is none."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.elementary import log
from .._model.jet import Jet
from .._model.priors import Prior
from .._model.status import Status, unless_failed
from . import classical, lbfgs, newton
from .charts import CentredChart, Chart, Pair, Totals, View, WeibullChart, best_chart, centred_chart
from .penalty import ShapePenalty, message_penalty
from .problem import Problem, Settings, Solution, plain_objective, source_of, yang_xie_power
from .rival_minima import PATIENCE, lowest_minimum

Penalty = Callable[[View], Jet] | None

# From this many points in a block, shortcuts that lengthen compilation repay it.
TUNED_POINTS = 4096


def search(settings: Settings, problem: Problem) -> Solution:
    """Not differentiable: ``implicit.solve`` is. Failed datasets' values mean nothing."""
    sample, known = problem.sample, problem.shape is not None
    tuned = sample.time.size >= TUNED_POINTS and settings.solver == "newton"
    log_time = sample.log_time
    totals = Totals.of(sample, log_time)
    status = unless_failed(sample.status, *_obstacles(settings, problem, totals.failures))
    active = status == 0
    chart, start = best_chart(settings.family, sample, log_time, totals, tuned)
    if problem.shape is not None:
        start = (start[0], log(problem.shape))
    penalty: Penalty = None
    if settings.criterion == "yang_xie":
        penalty = ShapePenalty(yang_xie_power(sample))
    elif settings.criterion == "mml":
        assert problem.prior is not None
        penalty = message_penalty(
            settings.family, problem.prior, sample, log_time, totals, known, tuned
        )

    attraction = None if problem.prior is None or known else problem.prior.attraction()

    def centred() -> CentredChart:
        return centred_chart(settings.family, sample, log_time, totals, lump=False)

    def descend(chart: CentredChart, start: Pair, active: Array) -> newton.Minimum:
        if settings.solver == "lbfgs":
            return _by_lbfgs(settings, problem, chart, penalty, start, active)
        return _by_newton(chart, penalty, start, active, known)

    if settings.solver in classical.SOLVERS:
        assert isinstance(chart, WeibullChart)
        best = _by_classical(settings, problem, chart, centred().variance, active)
    elif settings.solver == "lbfgs":
        other = centred()
        start = other.locate(chart.view(start).offset.value, start[1])
        best = descend(other, start, active)
    else:
        limit = newton.MAX_EVALUATIONS if attraction is None else PATIENCE
        best = _by_newton(chart, penalty, start, active, known, tuned, limit)
    log_unit = log(sample.largest)
    if attraction is not None:
        best = lowest_minimum(best, attraction - log_unit, totals, centred, descend, active)
    misfit, offset = best.extras
    failure_log_times = totals.failures * (totals.mean + log_unit)
    return Solution(
        offset * jnp.exp(-best.point[1]) + log_unit,
        -best.point[1],
        best.value + failure_log_times,
        -misfit - failure_log_times,
        best.iterations,
        unless_failed(status, (~best.converged, Status.NOT_CONVERGED)),
    )


def _obstacles(settings: Settings, problem: Problem, failures: Array) -> list[tuple[Array, Status]]:
    """The cases in which no minimum exists; docs/methods.md derives them."""
    sample, prior = problem.sample, problem.prior
    settings_given = [problem.shape, problem.start, *(prior.positive_settings() if prior else [])]
    obstacles = [
        (~((value > 0) & (value < jnp.inf)), Status.INVALID_SETTING)
        for value in settings_given
        if value is not None
    ]
    tied = sample.tied
    if settings.criterion == "yang_xie":
        obstacles.append((failures <= yang_xie_power(sample), Status.TOO_FEW_FAILURES))
    elif settings.criterion == "mml":
        assert prior is not None
        obstacles.append(
            (prior.too_few(failures, problem.shape is not None), Status.TOO_FEW_FAILURES)
        )
        tied &= prior.yields_to_ties(failures)
    if problem.shape is None:
        obstacles.append((tied, Status.NO_SPREAD))
    return obstacles


def _objective(chart: Chart, penalty: Penalty, point: Pair) -> tuple[Jet, tuple[Jet, ...]]:
    view = chart.view(point)
    total = view.misfit if penalty is None else view.misfit + penalty(view)
    return total, (view.misfit, view.offset)


def _by_newton(
    chart: Chart,
    penalty: Penalty,
    start: Pair,
    active: Array,
    known: bool,
    tuned: bool = False,
    limit: int = newton.MAX_EVALUATIONS,
) -> newton.Minimum:
    steps: Any = 0
    if tuned and start[0].dtype == np.float64:
        single = jax.tree.map(_to_single, (chart, penalty), is_leaf=lambda x: isinstance(x, Prior))
        rough = functools.partial(_objective, *single)
        start, steps = newton.warm_up(rough, start, active, known, chart.bend)
    best = newton.minimise(
        functools.partial(_objective, chart, penalty),
        2,
        start,
        active,
        known,
        max_evaluations=limit,
    )
    return best._replace(iterations=best.iterations + steps)


def _to_single(leaf: Prior | Array) -> Prior | Array:
    if isinstance(leaf, Prior):
        return leaf.in_single_precision()
    return leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf


def _by_lbfgs(
    settings: Settings,
    problem: Problem,
    chart: CentredChart,
    penalty: Penalty,
    start: Pair,
    active: Array,
) -> newton.Minimum:
    known = problem.shape is not None

    def objective(point: Array, arguments: tuple) -> Array:
        one, source, centre, totals, fixed = arguments
        log_spread = -(fixed if known else point[1])
        location = centre + point[0] * jnp.exp(log_spread)
        one = one._replace(prior=problem.prior)
        value = plain_objective(settings, one, source, location, log_spread)[0]
        return value / totals.failures

    source = source_of(settings, problem.sample)
    arguments = (problem._replace(prior=None), source, chart.centre, chart.totals, start[1])
    point, steps = lbfgs.descend(objective, jnp.stack(start), arguments, active)
    # The answer counts only if one Newton step from it is negligible.
    best = newton.minimise(
        functools.partial(_objective, chart, penalty),
        2,
        (point[0], point[1]),
        active,
        known,
        tolerance=10 * newton.step_tolerance(point.dtype),
        max_evaluations=1,
    )
    return best._replace(iterations=steps)


def _by_classical(
    settings: Settings, problem: Problem, chart: WeibullChart, variance: Array, active: Array
) -> newton.Minimum:
    start = problem.start
    if start is None:
        failures = chart.totals.failures
        menon = np.pi / jnp.sqrt(6 * variance * failures / (failures - 1))
        # Menon's estimate needs two distinct failures.
        start = jnp.where(problem.sample.tied | ~(menon < 1e15), -1 / chart.totals.mean, menon)
    shape, steps, converged = classical.iterate(
        settings.solver, chart, start, settings.tolerance, active
    )
    point = (jnp.zeros_like(shape), log(shape))
    view = chart.view(point)
    misfit = view.misfit.value
    return newton.Minimum(point, misfit, (misfit, view.offset.value), converged, steps)
