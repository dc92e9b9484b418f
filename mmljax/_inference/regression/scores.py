"""How unlikely each value of a quantity is, as a normal score, and where that reaches a bound."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._numerics.elementary import log, slope_of
from ..._numerics.roots import moving_with, search_for_root
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import dot, places, stacked, times
from .modified_root import Correction
from .peak import Peak, Plane
from .quantities import RegressionQuantity

# Beyond this score only the side matters, and a slope would be rounding's.
_FAR = 1e3


class _Trial(NamedTuple):
    """What was found at one value of the quantity."""

    value: Each
    point: Vector  # the best with that value
    converged: Each
    score: Each
    correction: Each  # the part of the score that is not the likelihood's signed root
    penalised: Each  # whether it is the peak's faint penalties that set the score


class Scorer(NamedTuple):
    """Finds the value of a quantity at which its normal score reaches a target.

    The score is the signed root of the likelihood ratio, plus Skovgaard's ``correction`` if given.
    """

    peak: Peak
    lowest: Each  # the misfit there
    covariance: Matrix
    correction: Correction | None

    def bound(
        self, quantity: RegressionQuantity, estimate: Each, error: Each, target: Each, endless: Each
    ) -> Each:
        """The value whose score is ``target``, or an infinite one if the data set none."""
        peak, one = self.peak._replace(active=self.peak.active & ~endless), jnp.ones_like(error)
        step = jnp.minimum(error, 5 * quantity.pick(1 / jnp.maximum(peak.point[-1], 0.1), one, one))
        # Without a maximum, the estimate may lie any distance from a bound.
        start = jnp.where(peak.ridge > 0, jnp.clip(estimate, -10, 10), estimate + target * step)
        # The likelihood is taken to be level beyond this, where rounding rules it.
        horizon = step * np.finfo(step.dtype).eps ** -0.4

        def attempt(wanted: Each, last: _Trial) -> tuple[Each, Each, _Trial]:
            value = jnp.clip(wanted, start - horizon, start + horizon)
            near = last.converged & (jnp.abs(value - last.value) < step)
            plane = quantity.plane(value)
            origin = peak._replace(point=jnp.where(near[None], last.point, peak.point))
            found = peak.best(_start_on(plane, origin, self.covariance), plane)
            trial, slope = self._trial(quantity, estimate, value, *found)
            # The correction changes slowly, so a secant serves for its slope.
            drift = (trial.correction - last.correction) / (value - last.value)
            slope += jnp.where(near & (jnp.abs(drift) < slope / 2), drift, 0)
            slope = jnp.where((value == wanted) & (jnp.abs(trial.score) < _FAR), slope, 0)
            excess = jnp.where(peak.active, jnp.arcsinh(trial.score) - jnp.arcsinh(target), jnp.nan)
            return excess, slope / jnp.sqrt(1 + trial.score**2), trial

        nothing = _Trial(start, peak.point, one < 0, one, one, one < 0)
        tolerance = 1e-6 if step.dtype == np.float64 else 2e-4
        value, last = search_for_root(attempt, start, step, tolerance, nothing)

        def score(value: Each) -> Each:
            point = peak.settled(last.point, quantity.plane(value))
            return self._trial(quantity, estimate, value, point, last.converged)[0].score - target

        reach = jnp.abs(value - start) / step
        sound = (jnp.abs(last.score - target) < 0.01) | (jnp.abs(target) < 0.5)
        endless |= (reach == jnp.inf) | jnp.where(sound, last.penalised, reach > 1e3)
        value = moving_with(score, value, jnp.where(peak.active, last.value, 0))
        value = jnp.where(peak.has_infinite_mean(last.point), jnp.inf, value)
        return jnp.where(endless, jnp.sign(target) * jnp.inf, jnp.where(sound, value, jnp.nan))

    def _trial(
        self,
        quantity: RegressionQuantity,
        estimate: Each,
        value: Each,
        point: Vector,
        converged: Each,
    ) -> tuple[_Trial, Each]:
        """The score of ``value``, and the slope there of the likelihood's signed root.

        ``point`` is the likeliest one at which the quantity has this value.
        """
        peak, side = self.peak, jnp.sign(value - estimate)
        (normal, _), (turn, rise) = slope_of(quantity.plane, value)
        here, normal = peak.misfit(point), jnp.where(peak.design.free, normal, 0)
        root = jnp.sqrt(2 * jnp.maximum(here.value - self.lowest, 1e-30))
        correction = jnp.zeros_like(root)
        if self.correction is not None:
            excess = self.correction.log_departure(point, here.hessian, normal) - log(root)
            usable = (root > 0.02) & (peak.ridge == 0) & jnp.isfinite(excess)
            correction = jnp.where(usable, excess, 0) / jnp.where(usable, root, 1)
        pull = jnp.abs(dot(normal, here.gradient)) / dot(normal, normal)
        push = peak.ridge * dot(peak.plain(point), peak.plain(point)) + peak.barrier
        grip = pull * quantity.pick(point[-1], 1 + 0 * pull, point[-1]) * (1 + jnp.abs(value))
        score = root + correction
        score = side * jnp.where(converged & (jnp.abs(score) < _FAR), score, _FAR)
        trial = _Trial(value, point, converged, score, side * correction, push > 0.05 * grip)
        return trial, pull * jnp.abs(rise - dot(turn, point)) / root


def _start_on(plane: Plane, peak: Peak, covariance: Matrix) -> Vector:
    """The plane's best point if the log likelihood were quadratic about ``peak``."""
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
