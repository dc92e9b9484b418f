"""Standard errors and bounds from a regression's likelihood, for a block of datasets.

Fixing any quantity that is asked about confines the point to a plane, where the likelihood is
still concave. docs/covariates.md gives the formulas.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._fitting.regression.implicit import benign_point
from ..._fitting.regression.recession import nearest_direction
from ..._fitting.regression.search import (
    Model,
    Verdict,
    among,
    has_a_limit,
    screened,
    search,
    tolerance_for,
)
from ..._model.regression.design import Design
from ..._model.regression.information import ends_of, unit_information
from ..._model.regression.likelihood import expanded_misfit
from ..._numerics.elementary import log
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import (
    dot,
    identity,
    inverse_and_log_determinant,
    outer,
    places,
    restricted,
    stacked,
    times,
    weighted_products,
)
from ..._numerics.vector_newton import Expansion, direction, minimise
from ..._observations.cases import Cases
from ..._observations.status import Status, first_fault, unless_failed
from ..intervals.likelihood_surface import NO_HAZARD
from ..intervals.posterior import matching_tilt, stopped_on_time
from .block import problem_of


class Kind(enum.IntEnum):
    LIFE = 0  # the log of the life at which w is the argument
    COEFFICIENTS = 1  # the product of x and the coefficients
    SURVIVAL = 2  # minus w, at the log time that is the argument
    LOG_SPREAD = 3


class Basis(enum.IntEnum):
    """What a dataset's bounds are measured from."""

    MAXIMUM = 0
    LIMIT = 1  # the likelihood's highest value, which no single point has
    NOTHING = 2  # so that every bound is the end of its quantity's range


@dataclasses.dataclass(frozen=True)
class Request:
    model: Model
    method: str


class _Question(NamedTuple):
    """In the design's coordinates. The quantity is ``origin + unit * value``."""

    kind: Array
    lead: Vector
    argument: Each
    origin: Each
    unit: Each

    @classmethod
    def of(cls, design: Design, kind: Array, x: Vector, argument: Each) -> "_Question":
        whole = (kind != Kind.COEFFICIENTS.value).astype(x.dtype)
        z = (x - whole * design.centre[:-1]) / design.scale[:-1]
        lead = -stacked([whole + 0 * argument, z], x)
        lead = jnp.where(design.free[:-1] & (kind != Kind.LOG_SPREAD.value), lead, 0)
        origin, unit = design.time_origin, design.scale[-1]
        argument = jnp.where(kind == Kind.SURVIVAL.value, (argument - origin) / unit, argument)
        origin = jnp.where(kind == Kind.LOG_SPREAD.value, log(unit), origin * whole)
        origin = jnp.where(kind == Kind.SURVIVAL.value, 0, origin)
        return cls(kind, lead, argument, origin, jnp.where(kind < Kind.SURVIVAL.value, unit, 1))

    def _pick(self, life: Each, survival: Each, spread: Each) -> Each:
        other = jnp.where(self.kind == Kind.SURVIVAL.value, survival, spread)
        return jnp.where(self.kind < Kind.SURVIVAL.value, life, other)

    def value(self, point: Vector) -> Each:
        rest, shape = dot(self.lead, point[:-1]), point[-1]
        return self._pick(
            (self.argument - rest) / shape, -rest - shape * self.argument, -log(shape)
        )

    def plane(self, value: Each) -> tuple[Vector, Each]:
        """The points with this value are those whose product with the normal is the level."""
        last = self._pick(value, self.argument, jnp.ones_like(value))
        level = self._pick(self.argument, -value, jnp.exp(-jnp.clip(value, -60, 60)))
        return stacked([self.lead, last], self.lead), level

    def recedes(self, design: Design, side: Array, active: Each) -> Each:
        """Whether the value can go for ever towards ``side``, 1 or -1, at no cost in likelihood."""
        one = jnp.ones_like(self.argument)
        gradient = -stacked([self.lead, self._pick(0 * one, self.argument, one)], self.lead)
        # A life is a ratio to the shape, and so stays finite if the shape grows too.
        held = (places(gradient) == len(gradient) - 1) & (self.kind < Kind.SURVIVAL.value)
        design, target = lax.stop_gradient((design, side * gradient))
        return jnp.any(nearest_direction(design, target, design.free & ~held, active) != 0, 0)


class _Peak(NamedTuple):
    """The likelihood about its maximum.

    Two faint penalties give a maximum to a likelihood that has only a limit: a ``ridge`` on the
    point's squared length, and a ``barrier`` on minus the log of its shape.
    """

    model: Model
    design: Design
    ridge: Each
    barrier: Each
    active: Each
    point: Vector

    def misfit(self, point: Vector) -> Expansion:
        """Minus the log likelihood, with the penalties."""
        is_last, shape = places(point) == len(point) - 1, point[-1]
        wall = jnp.where(is_last, (self.barrier / shape)[None], 0)
        penalties = Expansion(
            self.ridge * dot(point, point) / 2 - self.barrier * log(shape),
            self.ridge[None] * point - wall,
            identity(point) * (self.ridge[None] + wall / shape[None])[None],
        )
        return expanded_misfit(self.model.family, self.design, point).plus(penalties)

    def settled(
        self, start: Vector, plane: tuple[Vector, Each] | None = None
    ) -> tuple[Vector, Each]:
        """The best point, on the plane if given, with its derivative; and whether it was found."""
        design, normal = lax.stop_gradient((self.design, plane and plane[0]))
        faint = jnp.maximum(self.ridge, self.barrier)
        best = minimise(
            self._replace(design=design).misfit,
            lax.stop_gradient(start),
            design.free,
            self.active,
            jnp.where(faint > 0, faint / 100, tolerance_for(design)),
            normal=normal,
        )
        point = benign_point(best.converged, best.point)
        # A Newton step from the best point goes nowhere, but carries that point's derivative.
        here = self.misfit(point)
        gradient, hessian = here.gradient, lax.stop_gradient(here.hessian)
        if plane is not None:
            moving = jnp.where(design.free, plane[0], 0)
            normal = lax.stop_gradient(moving)
            size = dot(normal, normal)
            across = normal * ((plane[1] - dot(plane[0], point)) / size)[None]
            gradient -= moving * lax.stop_gradient(dot(normal, gradient) / size)[None]
            point, gradient = point + across, gradient + times(hessian, across)
        # The step is linear in the gradient, so its matrix is found apart from any derivative.
        columns = jax.vmap(lambda x: direction(x, hessian, design.free, normal)[0])(identity(start))
        return point + times(lax.stop_gradient(columns), gradient), best.converged

    def covariance(self, hessian: Matrix) -> tuple[Matrix, Each]:
        free = self.design.free & self.active[None]
        inverse, log_determinant = inverse_and_log_determinant(restricted(hessian, free))
        return jnp.where(free[None] & free[:, None], inverse, 0), log_determinant


def _peak(model: Model, cases: Cases, used: Array | None) -> tuple[_Peak, Each, Verdict]:
    """The peak, each dataset's ``Basis``, and what if anything is wrong with it."""
    problem = problem_of(cases, used, None)
    frozen = lax.stop_gradient(problem)
    design = frozen.prepared(model)[0]
    found = search(model, design, None, None, screened(frozen.sample, frozen.x))
    status = found.verdict.status
    limit = has_a_limit(model, design, status)
    if design.sample.entry is not None:
        # The likelihood is not concave, so a limit in the spread need not be its highest value.
        limit &= (status == Status.UNBOUNDED_COEFFICIENT.value) | ~jnp.any(
            design.sample.entry > 0, 0
        )
    of_spread = (Status.EXACT_FIT, Status.NO_SPREAD, Status.UNIDENTIFIED_SPREAD, Status.RUNS_AWAY)
    nothing = ~limit & among(status, *of_spread)
    ok, faint = (status == 0) | limit, np.finfo(found.value.dtype).eps ** 0.5
    # With one inspection each, the likelihood stays finite as the shape falls to 0.
    walled = ok & design.sample.inspected_once & (not model.known_spread)
    ridge, barrier = (faint * x.astype(found.value.dtype) for x in (limit, walled))
    design = problem.benign_unless(ok).prepared(model)[0]
    peak = _Peak(model, design, ridge, barrier, ok, found.point)
    point, converged = peak.settled(benign_point(status == 0, found.point))
    basis = first_fault((limit, Basis.LIMIT.value), (nothing, Basis.NOTHING.value))
    status = first_fault((~ok & ~nothing, status), (ok & ~converged, Status.NOT_CONVERGED))
    return peak._replace(point=point), basis, found.verdict._replace(status=status)


def _log_prior(peak: _Peak, point: Vector) -> Each:
    """The matching prior, as a density of the point."""
    design, family = peak.design, peak.model.family
    sample, on_time = design.sample, stopped_on_time(design.sample)
    tilt = matching_tilt(family, sample, design.standardised(peak.point))
    hazard_power, shape_power = (jnp.where(on_time, x, 0) for x in tilt)
    weight = sample.count if family.proportional_hazards else sample.survived
    w = jnp.where(weight > 0, design.standardised(point), 0)
    hazard = jnp.sum(weight * -family.standard_log_survival(w), 0) + NO_HAZARD
    power = shape_power - 2 - design.dimension * (1 - shape_power)
    # Jeffreys' prior for the effects: censoring hides more of a steep one.
    units = unit_information(family, design, ends_of(sample), point)
    spread = weighted_products(design.features, sample.count * units.aa)
    used = design.free & peak.active[None] & (places(point) < len(point) - 1)
    volume = inverse_and_log_determinant(restricted(spread / spread[:1, :1], used))[1]
    effects = jnp.where(on_time, volume / 2, 0)
    return hazard_power * log(hazard) + power * log(point[-1]) + effects


def _start_on(plane: tuple[Vector, Each], peak: _Peak, covariance: Matrix) -> Vector:
    normal, level = plane
    across = times(covariance, normal)
    point = peak.point + across * ((level - dot(normal, peak.point)) / dot(normal, across))[None]
    # Far from the peak that can overshoot the shape, and the other coordinates then make it up.
    lead = jnp.where(places(normal) < len(normal) - 1, normal, 0)
    size = dot(lead, lead)
    least = peak.point[-1] / (8 + 8 * jnp.abs(normal[-1]))
    point = stacked([point[:-1], jnp.where(size > 0, jnp.maximum(point[-1], least), level)], point)
    return point + lead * ((level - dot(normal, point)) / jnp.where(size > 0, size, 1))[None]


def bounds_block(request: Request, cases: Cases, each: tuple, shared: tuple) -> tuple:
    """For each question, its standard error and the bounds with ``tail`` probability outside.

    Only the first ``asked`` questions are answered, if that is given.
    """
    (used, x, arguments), (tail, kinds, asked) = each, shared
    peak, basis, (status, column) = _peak(request.model, cases, used)
    x, arguments = benign_unless(peak.active, (x, arguments))
    design, lowest = peak.design, peak.misfit(peak.point)
    covariance, log_determinant = peak.covariance(lowest.hessian)
    z = -ndtri(tail)
    log_prior = _log_prior(peak, peak.point) if request.method == "matching" else None

    def signed_root(
        question: _Question, estimate: Each, value: Each, wanted: Each
    ) -> tuple[Each, Each]:
        """A standard normal score for ``value``, and the penalties' share in setting it."""
        plane = question.plane(value)
        point, converged = peak._replace(active=wanted).settled(
            _start_on(plane, peak, covariance), plane
        )
        here, side = peak.misfit(point), jnp.sign(value - estimate)
        root = jnp.sqrt(2 * jnp.maximum(here.value - lowest.value, 1e-30))
        normal = jnp.where(design.free, plane[0], 0)
        size = dot(normal, normal)
        score = jnp.abs(dot(normal, here.gradient)) / size
        if log_prior is not None:
            stiff = outer(normal * lax.stop_gradient(lowest.hessian[0, 0] / size)[None], normal)
            inverse, volume = peak.covariance(here.hessian + stiff)
            volume += log(dot(normal, times(inverse, normal))) - log_determinant
            log_score = log(score + 1e-30) + volume / 2
            log_score += log_prior - _log_prior(peak, point)
            usable = (root > 0.02) & (peak.ridge == 0)
            root += jnp.where(usable, (log_score - log(root)) / jnp.where(usable, root, 1), 0)
        slope = score * question._pick(point[-1], 1 + 0 * score, point[-1])
        push = peak.ridge * dot(point, point) + peak.barrier
        share = push / (slope * (1 + jnp.abs(value)) + 1e-30)
        return side * jnp.where(converged & jnp.isfinite(root), root, 1e6), share

    def bound(question: _Question, estimate: Each, error: Each, target: Array) -> Each:
        endless = question.recedes(design, jnp.sign(target), peak.ridge > 0)
        wanted, spread = peak.active & ~endless, 1 / jnp.maximum(peak.point[-1], 0.1)
        step = jnp.minimum(error, 5 * question._pick(spread, 1 + 0 * error, 1 + 0 * error))
        # Without a maximum, the estimate may lie any distance from a bound.
        start = jnp.where(peak.ridge > 0, jnp.clip(estimate, -10, 10), estimate + target * step)
        # The likelihood is taken to be level beyond this, where rounding rules it.
        horizon = step * np.finfo(step.dtype).eps ** -0.4

        def scored(value: Each) -> tuple[Each, Each]:
            value = jnp.clip(value, start - horizon, start + horizon)
            return signed_root(question, estimate, value, wanted)

        def excess(value: Each) -> Each:
            return jnp.where(wanted, jnp.arcsinh(scored(value)[0]) - jnp.arcsinh(target), jnp.nan)

        value = find_root(excess, start, step)
        root, share = lax.stop_gradient(scored(value))
        reach = jnp.abs(value - start) / step
        sound = (jnp.abs(root - target) < 0.01) | (jnp.abs(target) < 0.5)
        endless |= (reach == jnp.inf) | jnp.where(sound, share > 0.05, reach > 1e3)
        return jnp.where(endless, jnp.sign(target) * jnp.inf, jnp.where(sound, value, jnp.nan))

    def answer(place: Array, found: Array) -> Array:
        kind, row, argument = (
            lax.dynamic_index_in_dim(y, place, 0, False)
            for y in (kinds, x.transpose(1, 2, 0), arguments.T)
        )
        question = _Question.of(design, kind.astype(np.int32), row, argument)
        estimate, back = jax.vjp(question.value, peak.point)
        slope = back(jnp.ones_like(estimate))[0]
        variance = dot(slope, times(covariance, slope))
        known = ~jnp.any(design.free & (slope != 0), 0)
        error = jnp.sqrt(jnp.where(variance <= 0, 1, variance))
        vague = variance * peak.ridge > 1e-4 * dot(slope, slope)
        vague |= covariance[-1, -1] * peak.barrier > 0.01 * peak.point[-1] ** 2
        if request.method == "wald":
            half = z * jnp.where(vague, jnp.inf, error)
            ends = jnp.stack([estimate - half, estimate + half])
        else:
            ends = lax.map(lambda x: bound(question, estimate, error, x), jnp.stack([-z, z]))
        unbounded = (basis == Basis.NOTHING.value) & ~known
        ends = jnp.where(unbounded[None], jnp.stack([-z, z])[:, None] * jnp.inf, ends)
        ends = question.origin[None] + question.unit[None] * jnp.where(
            known[None], estimate[None], ends
        )
        error = jnp.where(vague | unbounded, jnp.inf, jnp.where(known, 0, error * question.unit))
        return lax.dynamic_update_index_in_dim(found, stacked([ends, error], ends), place, 0)

    found = jnp.zeros((len(kinds), 3, len(status)), arguments.dtype)
    count = len(kinds) if asked is None else asked.astype(np.int32)
    found = jnp.moveaxis(lax.fori_loop(0, count, answer, found), -1, 0)
    status = unless_failed(status, (jnp.any(jnp.isnan(found), (1, 2)), Status.NOT_CONVERGED))
    return nan_unless(status == 0, found), basis, status, column
