"""The Weibull family, and the exponential within it."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ..._numerics.elementary import log, log1p, log_one_minus_exp, rationals
from ..._numerics.overflow import times_exp
from ..._numerics.shapes import Numeric
from ..._numerics.special import log_power_excess
from ..._runtime.precision import library_of
from .base import Information
from .coefficients import WEIBULL, WEIBULL_SATURATION
from .distribution import parameter
from .shape_scale import ShapeScale


class Weibull(ShapeScale):
    """The Weibull distribution: ``survival(t) = exp(-(t / scale) ** shape)``.

    It has the methods of ``Distribution`` and ``Family``.

    Args:
        shape: positive. The hazard falls with age below 1, is constant at 1, and rises above 1.
        scale: the characteristic life, by which 63.2% of units have failed.

    Examples:
        >>> import mmljax as mml
        >>> life = mml.Weibull(shape=2.0, scale=1000.0)
        >>> print(f"{life.quantile(0.1):.1f} {life.survival(500.0):.4f} {life.mean():.1f}")
        324.6 0.7788 886.2
    """

    name: ClassVar[str] = "weibull"
    saturation: ClassVar[float] = WEIBULL_SATURATION
    proportional_hazards: ClassVar[bool] = True

    @staticmethod
    def standard_log_pdf(w: Array) -> Array:
        return w - jnp.exp(w)

    @staticmethod
    def standard_log_survival(w: Array) -> Array:
        return -jnp.exp(w)

    @staticmethod
    def standard_quantile(p: Array) -> Array:
        return log(-lax.optimization_barrier(log1p(-p)))

    @classmethod
    def standard_log_cdf(cls, w: Array) -> Array:
        # Outside this range the cdf is exp(w) or 1, to rounding.
        safe = jnp.clip(w, -40, 8)
        return log_one_minus_exp(jnp.exp(safe)) + jnp.where(w < 0, w - safe, 0)

    @classmethod
    def log_surviving_between(cls, start: Array, end: Array, width: Array) -> Array:
        return times_exp(jnp.expm1(-width), end)

    @classmethod
    def log_failing_between(cls, w: Array, width: Array) -> Array:
        return cls.standard_log_cdf(w + width + log_one_minus_exp(width))

    @classmethod
    def standard_log_hazard(cls, w: Array) -> Array:
        return w

    @classmethod
    def standard_at_hazard(cls, hazard: Array) -> Array:
        return log(hazard)

    @classmethod
    def censored_information(cls, u: Array) -> Information:
        top = jnp.minimum(u, cls.saturation)
        return Information(top, 1 + top, *rationals(jnp.exp(top), WEIBULL))

    @classmethod
    def complete_information(cls, like: Array) -> Information:
        entries = (0, 1 - np.euler_gamma, 1, 0, math.pi**2 / 6)
        return Information(*(jnp.full_like(like, entry) for entry in entries))

    @classmethod
    def log_standard_mean(cls, spread: Array) -> Array:
        return gammaln(1 + spread)

    @classmethod
    def log_remaining_ratio(cls, w: Array, spread: Array) -> Array:
        w, spread = jnp.broadcast_arrays(w, spread)
        return log_power_excess(spread, w)

    def to_scipy(self) -> Any:
        from scipy import stats

        return stats.weibull_min(np.asarray(self.shape), scale=np.asarray(self.scale))


class Exponential(Weibull):
    """The exponential distribution: ``survival(t) = exp(-t / scale)``.

    It is the ``Weibull`` with its shape fixed at 1, and has the same methods.

    Args:
        scale: the mean life, which is 1 over the failure rate.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.Exponential(200.0).hazard(50.0):.4f}")
        0.0050
    """

    shape: float = eqx.field(static=True)

    name: ClassVar[str] = "exponential"

    def __init__(self, scale: Numeric) -> None:
        self.shape = 1.0
        self.scale = parameter(scale, "scale")

    @property
    def spread(self) -> Numeric:
        return library_of(self.scale).ones_like(self.scale)

    @property
    def _log_spread(self) -> Array:
        return jnp.zeros_like(self.scale)

    @classmethod
    def _from_shape_scale(cls, shape: Array, scale: Array) -> Self:
        return cls(scale)
