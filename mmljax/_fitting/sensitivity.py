"""How an estimate moves with its times and with the prior.

This restates the rule in ``implicit`` for speed. A ``Response`` holds a few numbers from each
dataset. From those the rest takes one pass over the points, in whatever layout they have.

Derivatives are in ``p``, a shift of ``w`` at the estimated location, and ``q``, the log shape.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.families.base import Family
from .._model.priors import Exposure, Prior
from .._model.running_information import score_products
from .._numerics.elementary import log, log_ratio, slope_of
from .._numerics.jet import Jet, as_jet, derivatives
from .._numerics.shapes import Each
from .charts import Totals, View, best_chart
from .inspected import tallied
from .penalty import CensoringEnds, MessagePenalty, PenaltyFrame
from .points import held_below
from .problem import Problem, Settings
from .search import penalty_of


class Linear(NamedTuple):
    """A value with its derivatives in ``p`` and ``q``."""

    value: Each
    by_p: Each
    by_q: Each


class Censoring(NamedTuple):
    """How the penalty depends on the times at which tests end."""

    mass: Array  # of the censoring law at each row, with the rows on the last axis
    frame: PenaltyFrame
    pulls: list[Linear]  # the penalty's derivative in each of its sums


class Response(NamedTuple):
    covariance: tuple[Each, Each, Each]  # the criterion's inverse Hessian
    misfit: Linear
    exposure: Exposure | None  # of ``Linear`` values
    censoring: Censoring | None


class Changes(NamedTuple):
    """Changes in the estimates, the criterion and the log likelihood."""

    location: Array
    log_spread: Array
    value: Array
    log_likelihood: Array


def covariance(misfit: Jet, known_shape: bool) -> tuple[Array, Array, Array]:
    """The inverse of the Hessian: its upper triangle, by rows."""
    hpp, hpq, hqq = misfit.hessian
    if known_shape:
        return 1 / hpp, jnp.zeros_like(hpp), jnp.zeros_like(hpp)
    scale = 1 / (hpp * hqq - hpq * hpq)
    return hqq * scale, -hpq * scale, hpp * scale


def response_at(settings: Settings, problem: Problem, location: Each, log_spread: Each) -> Response:
    """The ``Response`` at an estimate: all that ``by_times`` and ``prior_cost`` need of the fit."""
    sample, known = tallied(problem.sample), problem.shape is not None
    log_time = sample.log_age
    totals = Totals.of(sample, log_time)
    chart = best_chart(settings.family, sample, log_time, totals, lump=False)[0]
    centre, zero = location - log(sample.largest), jnp.zeros_like(location)

    def shift(view: View) -> Jet:
        """``p``, which is linear in a chart's first coordinate."""
        return view.offset - view.shape * centre

    away = shift(chart.view((zero, -log_spread)))
    view = chart.view((-away.value / away.gradient[0], -log_spread))
    a, b = shift(view).gradient

    def linear(x: Any) -> Linear:
        value, first, second = (y + zero for y in (as_jet(x).value, *as_jet(x).gradient))
        return Linear(value, first / a, second - first * b / a)

    penalty = penalty_of(settings, problem._replace(sample=sample), log_time, totals, False)
    criterion, exposure, censoring = view.misfit, None, None
    if isinstance(penalty, MessagePenalty):
        if isinstance(penalty.design, CensoringEnds):
            frame, sums = penalty.sums(view, penalty.design)
            pulls = [linear(x) for x in _pulls(penalty, view, frame, sums)]
            censoring = Censoring(penalty.design.points.weight.T, frame, pulls)
            expected = penalty.expected_from(frame, sums)
        else:
            expected = penalty.expected(view)
        criterion += penalty.stated(view, expected)
        exposure = jax.tree.map(linear, expected.exposure)
    elif penalty is not None:
        criterion += penalty(view)
    pp, pq, qq = covariance(criterion, known)
    mixed = a * pq + b * qq
    inverse = (a * (a * pp + b * pq) + b * mixed, mixed, qq)
    return Response(inverse, linear(view.misfit), exposure, censoring)


def _pulls(penalty: MessagePenalty, view: View, frame: PenaltyFrame, sums: list[Jet]) -> list[Jet]:
    def pull(place: int) -> Jet:
        def nudged(nudge: Each) -> list[Each]:
            moved = [x + nudge if i == place else x for i, x in enumerate(sums)]
            found = penalty.stated(view, penalty.expected_from(frame, moved))
            return [found.value, *found.gradient]

        value, *gradient = slope_of(nudged, jnp.zeros_like(frame.top))[1]
        return Jet(value, tuple(gradient))

    return [pull(place) for place in range(len(sums))]


def changes_from(response: Response, spread: Array, criterion: Linear, misfit: Any) -> Changes:
    """The fit's ``Changes``, from those in the criterion and the misfit at a fixed estimate."""
    pp, pq, qq = response.covariance
    p = -(pp * criterion.by_p + pq * criterion.by_q)
    q = -(pq * criterion.by_p + qq * criterion.by_q)
    lost = misfit + response.misfit.by_p * p + response.misfit.by_q * q
    return Changes(p * spread, -q, criterion.value, -lost)


def by_times(
    family: type[Family],
    time: Array,
    failed: Array,
    count: Array,
    location: Array,
    spread: Array,
    response: Response,
) -> Changes:
    """The derivatives of a fit's results in each time. The arguments broadcast together."""
    shape = 1 / spread
    w = (log_ratio(time, jnp.ones((), time.dtype)) - location) * shape

    def misfit(w: Array) -> Array:
        if family.proportional_hazards:
            return count * jnp.exp(w) - failed * w
        surviving = (count - failed) * family.standard_log_survival(w)
        return -surviving - failed * family.standard_log_pdf(w)

    _, own_slope, bend = derivatives(misfit, w)
    slope, by_p, by_q = own_slope, 0.0, 0.0
    if response.censoring is not None:
        mass, frame, pulls = response.censoring

        def integrands(w: Array) -> list[Array]:
            density = mass * jnp.exp(family.standard_log_pdf(w) - frame.log_unit)
            return [*score_products(family, w, frame.centre, density), density][: len(pulls)]

        def pulled(part: int, terms: list[Array]) -> Any:
            return sum(pull[part] * x for pull, x in zip(pulls, terms, strict=True))

        terms, steepness = slope_of(integrands, held_below(w, frame.top))
        slope, bend = slope + pulled(0, terms), bend + pulled(0, steepness)
        by_p, by_q = pulled(1, terms), pulled(2, terms)
    rate, constant = shape / time, failed / time
    criterion = Linear(
        slope * rate + constant, (by_p - bend) * rate, (by_q + bend * w + slope) * rate
    )
    return changes_from(response, spread, criterion, own_slope * rate + constant)


def prior_cost(
    family: type[Family],
    prior: Prior,
    known_spread: bool,
    location: Each,
    spread: Each,
    response: Response,
) -> Linear:
    """Minus the log prior, whose change is the criterion's when the prior moves."""

    def cost(p: Each, q: Each) -> Each:
        exposure = jax.tree.map(
            lambda x: x.value + x.by_p * p + x.by_q * q,
            response.exposure,
            is_leaf=lambda x: isinstance(x, Linear),
        )
        moved = (location + p * spread, log(spread) - q)
        return jnp.zeros_like(p) - prior.log_density(family, *moved, known_spread, exposure)

    zero = jnp.zeros_like(location)
    value, back = jax.vjp(cost, zero, zero)
    return Linear(value, *back(jnp.ones_like(value)))
