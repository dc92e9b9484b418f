"""Find a regression's minimum for a block of datasets, or the reason that there is none."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.families.base import Family
from ..._model.families.weibull import Exponential
from ..._model.priors import Prior
from ..._model.regression.codelength import constant_cost, effects_cost, precision_cost
from ..._model.regression.design import Design
from ..._model.regression.information import Watch
from ..._model.regression.likelihood import expanded_misfit, left_out, misfit
from ..._moved import moved
from ..._numerics.elementary import log
from ..._numerics.shapes import Columns, Each, Vector
from ..._numerics.small_matrices import diagonal, places, restricted, swept
from ..._numerics.vector_newton import Expansion, VectorMinimum, largest_last, minimise
from ..._observations.sample import Sample
from ..._observations.status import Status, first_fault, unless_failed
from ..existence import obstacles
from ..problem import Problem, Settings
from .recession import recession

# A step this long that gains nothing is along a ridge that rises for ever.
_FLAT_STEP = 0.03
_LEAST_SHAPE = 1e-4
# Far up a tail, Newton's steps are short.
_HIGHEST_START = 6
# A long dataset starts from the estimate for a part of it.
_MANY_ROWS, _THINNING = 2**15, 13


@dataclasses.dataclass(frozen=True)
class RegressionPlan:
    """The choices that shape the compiled program."""

    family: type[Family]
    method: str = "ml"

    @property
    def known_spread(self) -> bool:
        return self.family is Exponential


class Diagnosis(NamedTuple):
    status: Each
    column: Each  # the one to blame, if any is

    def unless_failed(self, fault: Status, columns: Vector) -> "Diagnosis":
        """Give ``fault`` to each sound dataset that has marked ``columns``, and blame the first."""
        if not len(columns):
            return self
        fresh = (self.status == 0) & jnp.any(columns, 0)
        column = jnp.where(fresh, jnp.argmax(columns, 0).astype(np.int32), self.column)
        return Diagnosis(unless_failed(self.status, (fresh, fault)), column)


class Found(NamedTuple):
    point: Vector
    value: Each  # of the criterion
    log_likelihood: Each
    iterations: Each
    verdict: Diagnosis


def screened(sample: Sample, x: Columns) -> Diagnosis:
    missing = jnp.any(~jnp.isfinite(x) & (sample.count > 0)[None], 1)
    return Diagnosis(sample.status, jnp.zeros_like(sample.status)).unless_failed(
        Status.INVALID_COVARIATE, missing
    )


def tolerance_for(design: Design) -> Each:
    return design.sample.failures * (1e-12 if design.scale.dtype == np.float64 else 1e-6)


def search(
    model: RegressionPlan,
    design: Design,
    watch: Watch | None,
    prior: Prior | None,
    verdict: Diagnosis,
) -> Found:
    """The minimum of the model's criterion, for the datasets that ``verdict`` has not failed.

    It is not differentiable: ``implicit.solve`` is. A failed dataset's values mean nothing, except
    that where a likelihood only nears its highest value, that value is given.
    """
    start, verdict, one_age_each = _start(model, design, verdict)
    sample, known = design.sample, jnp.ones_like(design.sample.n) if model.known_spread else None
    # What leaves no minimum without covariates leaves none with them, but for a lack of trend.
    faults = obstacles(
        Settings(model.family, model.method), Problem(sample, prior, known), sample.failures
    )
    status = unless_failed(verdict.status, *(x for x in faults if x[1] != Status.NO_TREND))
    verdict = verdict._replace(status=_renamed_if_unidentified(status, one_age_each))
    descend = functools.partial(minimise, free=design.free, active=verdict.status == 0)
    tolerance = tolerance_for(design)
    likelihood = functools.partial(expanded_misfit, model.family, design)
    if len(design.sample.time) >= _MANY_ROWS:
        part = design.thinned(_THINNING)
        objective = functools.partial(expanded_misfit, model.family, part)
        pilot = descend(objective, start, tolerance=1e4 * tolerance, max_evaluations=12)
        sound = pilot.converged & (jnp.max(jnp.abs(pilot.step), 0) < _FLAT_STEP)
        w = design.standardised(pilot.point)
        start = jnp.where((sound & (jnp.max(w, 0) < _HIGHEST_START))[None], pilot.point, start)
    if model.method == "ml":
        best = descend(likelihood, start, tolerance=tolerance)
        value = best.value + left_out(design)
        verdict = _judged(model, design, best, _unless_receding(design, verdict))
        verdict = verdict._replace(status=_renamed_if_unidentified(verdict.status, one_age_each))
        return Found(best.point, value, -value, best.iterations, verdict)
    assert prior is not None and watch is not None

    def penalised(point: Vector) -> Expansion:
        return likelihood(point).plus(effects_cost(design, point))

    def remainder(point: Vector) -> tuple[Each, Vector]:
        cost = functools.partial(precision_cost, model.family, design, watch, prior)
        value, back = jax.vjp(functools.partial(cost, model.known_spread), point)
        return value, jnp.where(design.free, back(jnp.ones_like(value))[0], 0)

    # Cheap steps first. They are few, since without the remainder there may be no minimum.
    rough = descend(penalised, start, tolerance=jnp.full_like(tolerance, 4), max_evaluations=8)
    best = descend(penalised, rough.point, tolerance=tolerance, remainder=remainder)
    verdict = _judged(model, design, best, verdict)
    return Found(
        best.point,
        best.value + left_out(design) + constant_cost(design, model.known_spread),
        -misfit(model.family, design, best.point),
        rough.iterations + best.iterations,
        verdict._replace(status=_renamed_if_unidentified(verdict.status, one_age_each)),
    )


def has_a_limit(model: RegressionPlan, design: Design, status: Each) -> Each:
    """Whether ML failed only because no single point has the likelihood's finite supremum."""
    # An exact failure's density grows without bound as the spread falls.
    without_density = ~jnp.any(design.sample.exact > 0, 0)
    of_spread = among(status, Status.EXACT_FIT, Status.UNIDENTIFIED_SPREAD, Status.NO_TREND)
    limit = among(status, Status.UNBOUNDED_COEFFICIENT) | of_spread & without_density
    return limit & (model.method == "ml")


def among(status: Each, *faults: Status) -> Each:
    return functools.reduce(jnp.logical_or, (status == x.value for x in faults))


def _renamed_if_unidentified(status: Each, one_age_each: Each) -> Each:
    """``status``, with each fault of the spread as ``UNIDENTIFIED_SPREAD`` where ``one_age_each``.

    If the covariates give the age at inspection, that is the cause of them all.
    """
    of_spread = (Status.SEPARATED, Status.NO_TREND, Status.EXACT_FIT, Status.NOT_CONVERGED)
    named = among(status, *of_spread)
    return jnp.where(named & one_age_each, Status.UNIDENTIFIED_SPREAD.value, status)


def _unless_receding(design: Design, verdict: Diagnosis) -> Diagnosis:
    spread, direction = recession(design, verdict.status == 0)
    moves = jnp.abs(direction[1:-1])
    verdict = verdict.unless_failed(Status.EXACT_FIT, spread[None] & _last_in_use(design))
    return verdict.unless_failed(Status.UNBOUNDED_COEFFICIENT, _largest(moves) & (moves > 0))


def _largest(values: Vector) -> Vector:
    return values == jnp.max(values, 0, initial=0)[None]


def _last_in_use(design: Design) -> Vector:
    return _largest(jnp.where(design.free, places(design.free), 0)[1:-1])


def _start(
    model: RegressionPlan, design: Design, verdict: Diagnosis
) -> tuple[Vector, Diagnosis, Each]:
    """A start, by least squares on every row's time, and the columns that it shows to be at fault.

    Last comes whether each unit was inspected once, at a log age that is linear in the covariates.
    """
    sample, used, eps = design.sample, design.free[1:-1], np.finfo(design.scale.dtype).eps
    is_last = places(design.free) == len(design.free) - 1
    products = restricted(design.products, design.free | is_last)
    # A floor under the residual, which an exact line would not leave.
    floor = 1e-4 * products[-1:, -1:] + eps
    inverse, pivots = swept(products + jnp.where(is_last[None] & is_last[:, None], floor, 0))
    one_age_each = sample.inspected_once & (not model.known_spread)
    one_age_each &= pivots[-1] - floor[0, 0] <= eps ** (2 / 3) * products[-1, -1]
    variances = diagonal(products)[1:-1]
    flat = jnp.sqrt(variances) * design.scale[:-1] <= 8 * eps * jnp.abs(design.centre[:-1])
    counted = jnp.cumsum(used.astype(variances.dtype), 0)
    for fault, columns in [
        (Status.CONSTANT_COVARIATE, flat),
        (Status.TOO_MANY_COVARIATES, counted >= sample.failures[None]),
        (Status.COLLINEAR_COVARIATES, pivots[1:-1] < eps ** (2 / 3) * variances),
    ]:
        verdict = verdict.unless_failed(fault, used & columns)
    line = inverse[-1] / inverse[-1, -1][None]
    if not model.known_spread:
        failing = sample.failures / sample.n
        line *= (jnp.sqrt(inverse[-1, -1]) * (0.4 + 0.8 * failing))[None]
    w = design.standardised(line)
    line /= jnp.maximum(jnp.max(jnp.abs(w), 0) / _HIGHEST_START, 1)[None] ** jnp.where(
        is_last & model.known_spread, 0, 1
    ).astype(line.dtype)
    shift = jnp.zeros_like(line[0])
    if model.family.proportional_hazards or not sample.complete:
        w = jnp.where(sample.count > 0, design.standardised(line), -jnp.inf)
        top = jnp.max(w, 0)
        shift = top + log(jnp.sum(sample.count * jnp.exp(w - top[None]), 0) / sample.failures)
        shift *= 1 if model.family.proportional_hazards else 0.4
    return jnp.concatenate([line[:1] + shift[None], line[1:]]), verdict, one_age_each


def _judged(
    model: RegressionPlan, design: Design, best: VectorMinimum, verdict: Diagnosis
) -> Diagnosis:
    """``verdict``, with the further faults that show in how the search ended."""
    sample, shape = design.sample, best.point[-1]
    late, moves = sample.entry is not None, jnp.abs(best.step)
    # Effects grow with the shape, and do not then run away on their own.
    flat = best.converged & (jnp.max(moves, 0) > _FLAT_STEP * jnp.maximum(1, shape / 100))
    flat &= model.method == "ml"
    sharpening = (shape >= largest_last(shape.dtype)) | (flat & (best.step[-1] > 1e-3 * shape))
    status = first_fault(
        (sharpening, Status.EXACT_FIT),
        (shape < _LEAST_SHAPE, Status.RUNS_AWAY if late else Status.NO_TREND),
        (~best.converged, Status.RUNS_AWAY if late else Status.NOT_CONVERGED),
    )
    last = jnp.argmax(_last_in_use(design), 0).astype(np.int32)
    verdict = Diagnosis(
        unless_failed(verdict.status, (status != 0, status)),
        jnp.where(verdict.status == 0, last, verdict.column),
    )
    effects = moves[1:-1]
    running = _largest(effects) & (effects > 1e-3 * moves[:1])
    verdict = verdict.unless_failed(Status.UNBOUNDED_COEFFICIENT, flat[None] & running)
    return verdict._replace(status=unless_failed(verdict.status, (flat, Status.RUNS_AWAY)))


def __getattr__(name: str) -> object:
    return moved(__name__, name)
