"""The lognormal family, with a normal hazard that stays accurate in both tails."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ..._numerics.elementary import log, log1p, log_one_minus_exp, rationals
from ..._numerics.jitted_jvp import JittedJvp
from ..._numerics.overflow import finite
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.shapes import Numeric
from ..._observations.labels import require_same_order
from .base import Family, Information, checked_location
from .coefficients import NORMAL_LEFT, NORMAL_PIVOT, NORMAL_RIGHT, NORMAL_SATURATION, NORMAL_SLOPE
from .distribution import parameter

_LOG_PEAK = -math.log(2 * math.pi) / 2


def _half_line(y: Array) -> tuple[Array, Array]:
    """``y >= 0`` mapped onto [-1, 1) for the rational approximations, and ``1 / (y + pivot)``."""
    inverse = 1 / (y + NORMAL_PIVOT)
    return 1 - 2 * NORMAL_PIVOT * inverse, inverse


@jax.jit
def _upper_tail(w: Array) -> tuple[Array, Array, Array]:
    """The hazard and its log slope at ``|w|``, and the density."""
    y = jnp.abs(w)
    z, inverse = _half_line(y)
    slope = rationals(z, NORMAL_SLOPE)[0] * inverse
    return y + slope, slope, jnp.exp(_LOG_PEAK - w * w / 2)


@JittedJvp
def _hazard_and_slope(w: Array) -> tuple[Array, Array]:
    hazard, slope, density = _upper_tail(w)
    lower = density * hazard / (hazard - density)
    return jnp.where(w < 0, lower, hazard), jnp.where(w < 0, lower - w, slope)


@_hazard_and_slope.defjvp
def _hazard_and_slope_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    hazard, slope = _hazard_and_slope(*primals)
    rise = hazard * slope
    return (hazard, slope), (rise * tangents[0], (rise - 1) * tangents[0])


# jax.scipy.special.log_ndtr is not used: its second derivative is wrong far in the tail.
@JittedJvp
def _log_survival(w: Array) -> Array:
    hazard, _, density = _upper_tail(w)
    logarithm = log1p(jnp.where(w < 0, -density / hazard, hazard - 1))
    return jnp.where(w < 0, logarithm, _LOG_PEAK - w * w / 2 - logarithm)


_log_survival.defjvps(lambda tangent, _, w: -_hazard_and_slope(w)[0] * tangent)


@JittedJvp
def _log_hazard(w: Array) -> Array:
    return jnp.where(w < 0, _LOG_PEAK - w * w / 2 - _log_survival(w), log(_upper_tail(w)[0]))


_log_hazard.defjvps(lambda tangent, _, w: _hazard_and_slope(w)[1] * tangent)


class LogNormal(Family):
    """The lognormal distribution: log time is normal with mean ``mu`` and deviation ``sigma``.

    It has the methods of ``Distribution`` and ``Family``.

    Args:
        mu: the mean of the natural log of time, so ``exp(mu)`` is the median life.
        sigma: the standard deviation of that log; positive.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.LogNormal(mu=0.0, sigma=1.0).mean():.4f}")
        1.6487
    """

    mu: Numeric
    sigma: Numeric

    name: ClassVar[str] = "lognormal"
    saturation: ClassVar[float] = NORMAL_SATURATION
    # Tuned, so that a choice between this and the Weibull does not drift with the shape.
    shape_offset: ClassVar[float] = 0.2

    def __init__(self, mu: Numeric, sigma: Numeric) -> None:
        require_same_order({"mu": mu, "sigma": sigma})
        self.mu = checked_location(mu, "mu")
        self.sigma = parameter(sigma, "sigma")

    @property
    def location(self) -> Numeric:
        return self.mu

    @property
    def spread(self) -> Numeric:
        return self.sigma

    @classmethod
    def from_location_spread(cls, location: Array, spread: Array) -> Self:
        return cls(location, spread)

    @staticmethod
    def standard_log_pdf(w: Array) -> Array:
        return _LOG_PEAK - w * w / 2

    @staticmethod
    def standard_log_survival(w: Array) -> Array:
        return _log_survival(w)

    @staticmethod
    def standard_quantile(p: Array) -> Array:
        return ndtri(p)

    @classmethod
    def standard_log_cdf(cls, w: Array) -> Array:
        return _log_survival(-w)

    @classmethod
    def standard_log_hazard(cls, w: Array) -> Array:
        return _log_hazard(w)

    @classmethod
    def log_surviving_between(cls, start: Array, end: Array, width: Array) -> Array:
        # On the right, survival is the density over the hazard, and the squares are subtracted
        # before they can cancel or overflow.
        ends, right = jnp.stack(jnp.broadcast_arrays(start, end)), start > 0
        before, after = jnp.where(right[None], -_log_hazard(ends), _log_survival(ends))
        return after - before - jnp.where(right, width * (start / 2 + end / 2), 0)

    @classmethod
    def log_failing_between(cls, w: Array, width: Array) -> Array:
        narrow = width * (1 + jnp.abs(w)) < 0.2
        # A narrow interval's ends would cancel, so its density is integrated instead.
        nodes, weights = gauss_legendre(4, w)
        short, long = jnp.where(narrow, width, 0), jnp.where(narrow, 1, width)
        step = short[None] * nodes
        mean = jnp.sum(weights * jnp.exp(-step * (w[None] + step / 2)), 0)
        # Otherwise an interval on the left is reflected, to take the difference in its own tail.
        left, end = w < 0, finite(w + long)
        near, far = jnp.where(left, -end, w), jnp.where(left, -w, end)
        share = log_one_minus_exp(-cls.log_surviving_between(near, far, long))
        reflected, alive = _log_survival(jnp.where(left[None], jnp.stack([near, w]), 0))
        return jnp.where(narrow, log(width * mean) + _log_hazard(w), share + reflected - alive)

    @classmethod
    def hazard_slope(cls, w: Array) -> Array:
        return _hazard_and_slope(w)[1]

    @classmethod
    def censored_information(cls, u: Array) -> Information:
        left = u < 0
        z, inverse = _half_line(jnp.where(left, -u, jnp.minimum(u, cls.saturation)))
        aa, ab, bb = rationals(z, NORMAL_LEFT, NORMAL_RIGHT, first=left)
        centre = jnp.where(left, u, 0.0)
        aa = jnp.where(left, aa * (NORMAL_PIVOT - u), aa)
        bb = jnp.where(left, bb * inverse, bb)
        return Information(-centre * centre / 2, centre, aa, ab, bb)

    @classmethod
    def complete_information(cls, like: Array) -> Information:
        return Information(*(jnp.full_like(like, entry) for entry in (0, 0, 1, 0, 2)))

    @staticmethod
    def log_cauchy_location(z: Array) -> Array:
        """The Cauchy log density of ``z``: Makalic and Schmidt put that law on ``mu`` itself."""
        return -math.log(math.pi) - log1p(z * z)

    @classmethod
    def log_standard_mean(cls, spread: Array) -> Array:
        return spread * spread / 2

    @classmethod
    def log_remaining_ratio(cls, w: Array, spread: Array) -> Array:
        # E[T | T > age] / age = hazard(w) / hazard(w - spread). For a small spread the
        # difference of the logs cancels, so their slope is integrated instead.
        w, spread = jnp.broadcast_arrays(w, spread)
        nodes, weights = gauss_legendre(8, w)
        integral = spread * jnp.sum(weights * cls.hazard_slope(w[None] - spread[None] * nodes), 0)
        small = (spread < 0.5) | (spread < w / 8)
        rise = jnp.where(small, integral, _log_hazard(w) - _log_hazard(w - spread))
        return rise + jnp.log(-jnp.expm1(-rise))

    def to_scipy(self) -> Any:
        from scipy import stats

        return stats.lognorm(np.asarray(self.sigma), scale=np.exp(np.asarray(self.mu)))
