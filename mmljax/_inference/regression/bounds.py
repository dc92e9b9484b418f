"""Standard errors and bounds from a regression's likelihood, for a block of datasets.

Fixing any quantity that is asked about confines the point to a plane. A bound is where the best
point of that plane is just too unlikely. docs/covariates.md gives the formulas.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._fitting.regression.recession import nearest_direction
from ..._fitting.regression.search import Model
from ..._model.regression.design import Design
from ..._numerics.elementary import log
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import dot, places, stacked, times
from ..._observations.cases import Cases
from ..._observations.status import Status, unless_failed
from .modified_root import Correction
from .peak import Basis, Peak, Plane, peak_of


class Kind(enum.IntEnum):
    """What a question is about, on a scale where it has no limits."""

    LIFE = 0  # the log of the life at which w is the argument
    COEFFICIENTS = 1  # the product of x and the coefficients
    SURVIVAL = 2  # minus w, at the log time that is the argument
    LOG_SPREAD = 3


@dataclasses.dataclass(frozen=True)
class Request:
    model: Model
    method: str
    of_mean: bool  # every question is then of the life at w = 0, which stands for the mean


class _Question(NamedTuple):
    """A quantity as a function of the point. In the user's units it is ``origin + unit * value``.

    ``lead`` is the features, but for the time, of the covariates that are asked about.
    """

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

    def plane(self, value: Each) -> Plane:
        """The points that have this value."""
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


def _start_on(plane: Plane, peak: Peak, covariance: Matrix) -> Vector:
    """The plane's best point if the log likelihood were quadratic."""
    normal, level = plane
    across = times(covariance, normal)
    point = peak.moved(
        across * ((level - dot(normal, peak.point)) / dot(normal, across))[None], plane
    )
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
    peak, basis, (status, column) = peak_of(request.model, cases, used)
    peak = peak.about_the_mean() if request.of_mean else peak
    x, arguments = benign_unless(peak.active, (x, arguments))
    design, lowest = peak.design, peak.misfit(peak.point)
    covariance, log_determinant = peak.covariance(lowest.hessian)
    z = -ndtri(tail)
    matching = request.method == "matching"
    correction = Correction.of(peak, log_determinant) if matching else None
    # The chance of no failure is the likelihood ratio itself, and half of it counts as the tail.
    wide_z = jnp.where(tail < 0.5, jnp.sqrt(-2 * jnp.log(2 * jnp.minimum(tail, 0.5))), z)
    widened = matching & (basis == Basis.NO_FAILURES.value)

    def signed_root(
        question: _Question, estimate: Each, value: Each, wanted: Each
    ) -> tuple[Each, Each, Each]:
        """A standard normal score for ``value``.

        Then whether it is the penalties that set it, and whether the mean is infinite there.
        """
        plane = question.plane(value)
        point, converged = peak._replace(active=wanted).settled(
            _start_on(plane, peak, covariance), plane
        )
        here, side = peak.misfit(point), jnp.sign(value - estimate)
        root = jnp.sqrt(2 * jnp.maximum(here.value - lowest.value, 1e-30))
        normal = jnp.where(design.free, plane[0], 0)
        if correction is not None:
            excess = correction.log_departure(point, here.hessian, normal) - log(root)
            usable = (root > 0.02) & (peak.ridge == 0) & jnp.isfinite(excess)
            root += jnp.where(usable, excess, 0) / jnp.where(usable, root, 1)
        slope = jnp.abs(dot(normal, here.gradient)) / dot(normal, normal)
        slope *= question._pick(point[-1], 1 + 0 * slope, point[-1])
        push = peak.ridge * dot(peak.plain(point), peak.plain(point)) + peak.barrier
        # So far out, only the side matters, and a slope would be rounding's.
        root = side * jnp.where(converged & (jnp.abs(root) < 1e3), root, 1e3)
        return root, push > 0.05 * slope * (1 + jnp.abs(value)), peak.has_infinite_mean(point)

    def bound(
        question: _Question, estimate: Each, error: Each, target: Each, endless: Each
    ) -> Each:
        """The value whose score is ``target``, or an infinite one if the data set none."""
        wanted, spread = peak.active & ~endless, 1 / jnp.maximum(peak.point[-1], 0.1)
        step = jnp.minimum(error, 5 * question._pick(spread, 1 + 0 * error, 1 + 0 * error))
        # Without a maximum, the estimate may lie any distance from a bound.
        start = jnp.where(peak.ridge > 0, jnp.clip(estimate, -10, 10), estimate + target * step)
        # The likelihood is taken to be level beyond this, where rounding rules it.
        horizon = step * np.finfo(step.dtype).eps ** -0.4

        def scored(value: Each) -> tuple[Each, Each, Each]:
            value = jnp.clip(value, start - horizon, start + horizon)
            return signed_root(question, estimate, value, wanted)

        def excess(value: Each) -> Each:
            return jnp.where(wanted, jnp.arcsinh(scored(value)[0]) - jnp.arcsinh(target), jnp.nan)

        value = find_root(excess, start, step)
        root, penalised, infinite = lax.stop_gradient(scored(value))
        reach = jnp.abs(value - start) / step
        sound = (jnp.abs(root - target) < 0.01) | (jnp.abs(target) < 0.5)
        endless |= (reach == jnp.inf) | jnp.where(sound, penalised, reach > 1e3)
        value = jnp.where(infinite, jnp.inf, value)
        return jnp.where(endless, jnp.sign(target) * jnp.inf, jnp.where(sound, value, jnp.nan))

    def both_bounds(question: _Question, estimate: Each, error: Each) -> Array:
        sides = np.array([-1, 1], error.dtype)
        endless = lax.map(
            lambda x: question.recedes(design, x * jnp.sign(z), peak.ridge > 0), sides
        )
        targets = sides[:, None] * jnp.where(widened[None] & endless[::-1], wide_z, z)
        return lax.map(lambda x: bound(question, estimate, error, *x), (targets, endless))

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
        vague |= peak.has_infinite_mean(peak.point)
        if request.method == "wald":
            half = z * jnp.where(vague, jnp.inf, error)
            ends = jnp.stack([estimate - half, estimate + half])
        else:
            ends = both_bounds(question, estimate, error)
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
