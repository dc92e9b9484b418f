"""How an estimate moves with the times, where only the likelihood depends on them.

This restates the rule in ``implicit`` for speed. It needs six numbers from each dataset and one
pass over the points, in whatever layout they have.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.families.base import Family
from .._numerics.elementary import log, log_ratio
from .._numerics.jet import Jet, derivatives
from .._numerics.shapes import Each
from .charts import Totals, View, best_chart
from .problem import Problem, Settings
from .search import penalty_of


class Curvature(NamedTuple):
    """In a shift of ``w`` and the log shape: the inverse Hessian, and the misfit's gradient."""

    pp: Each
    pq: Each
    qq: Each
    misfit_p: Each
    misfit_q: Each


def covariance(misfit: Jet, known_shape: bool) -> tuple[Array, Array, Array]:
    """The inverse of the Hessian: its upper triangle, by rows."""
    hpp, hpq, hqq = misfit.hessian
    if known_shape:
        return 1 / hpp, jnp.zeros_like(hpp), jnp.zeros_like(hpp)
    scale = 1 / (hpp * hqq - hpq * hpq)
    return hqq * scale, -hpq * scale, hpp * scale


def curvature_at(
    settings: Settings, problem: Problem, location: Each, log_spread: Each
) -> Curvature:
    """The criterion's curvature at an estimate, which is all that ``slopes`` needs of the fit."""
    sample, known = problem.sample, problem.shape is not None
    totals = Totals.of(sample, sample.log_time)
    chart = best_chart(settings.family, sample, sample.log_time, totals, lump=False)[0]
    centre, zero = location - log(sample.largest), jnp.zeros_like(location)

    def shift(view: View) -> Jet:
        """Of ``w`` at the estimated location. It is linear in a chart's first coordinate."""
        return view.offset - view.shape * centre

    away = shift(chart.view((zero, -log_spread)))
    view = chart.view((-away.value / away.gradient[0], -log_spread))
    penalty = penalty_of(settings, problem, sample.log_time, totals, False)
    pp, pq, qq = covariance(view.misfit if penalty is None else view.misfit + penalty(view), known)
    (a, b), (by_p, by_q) = shift(view).gradient, view.misfit.gradient
    mixed = a * pq + b * qq
    return Curvature(a * (a * pp + b * pq) + b * mixed, mixed, qq, by_p / a, by_q - by_p * b / a)


class Slopes(NamedTuple):
    """The derivatives of the estimates, the criterion and the log likelihood in each time."""

    location: Array
    log_spread: Array
    value: Array
    log_likelihood: Array


def slopes(
    family: type[Family],
    time: Array,
    failed: Array,
    count: Array,
    location: Array,
    spread: Array,
    curvature: Curvature,
) -> Slopes:
    """How a fit moves with each of its times. The arguments broadcast against each other."""
    shape = 1 / spread
    w = (log_ratio(time, jnp.ones((), time.dtype)) - location) * shape

    def misfit(w: Array) -> Array:
        if family.proportional_hazards:
            return count * jnp.exp(w) - failed * w
        return (failed - count) * family.standard_log_survival(
            w
        ) - failed * family.standard_log_pdf(w)

    _, slope, bend = derivatives(misfit, w)
    by_p, by_q, rate = bend, -bend * w - slope, shape / time
    p = (curvature.pp * by_p + curvature.pq * by_q) * rate
    q = (curvature.pq * by_p + curvature.qq * by_q) * rate
    value = slope * rate + failed / time
    return Slopes(p * spread, -q, value, -value - curvature.misfit_p * p - curvature.misfit_q * q)
