"""The log-logistic family."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log, log1p, log_one_minus_exp, rationals, softplus
from ..._numerics.quadrature import gauss_legendre
from .base import Information
from .coefficients import LOGISTIC_LEFT, LOGISTIC_RIGHT
from .shape_scale import ShapeScale

_COMPLETE = (1 / 3, 0, (math.pi**2 + 3) / 9)
# This far from 0, the survival function is 1 or exp(-w) to rounding.
_REACH = 36.0


class LogLogistic(ShapeScale):
    """The log-logistic distribution: ``survival(t) = 1 / (1 + (t / scale) ** shape)``.

    It has the methods of ``Distribution`` and ``Family``.

    Args:
        shape: positive. The mean is infinite at shapes up to 1.
        scale: the median life.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.LogLogistic(shape=2.0, scale=10.0).mean():.4f}")
        15.7080
        >>> print(mml.LogLogistic(1, 10).mean())
        inf
    """

    name: ClassVar[str] = "loglogistic"
    saturation: ClassVar[float] = _REACH

    @staticmethod
    def standard_log_pdf(w: Array) -> Array:
        return w - softplus(w) - softplus(w)

    @staticmethod
    def standard_log_survival(w: Array) -> Array:
        return -softplus(w)

    @staticmethod
    def standard_quantile(p: Array) -> Array:
        return log(p) - log1p(-p)

    @classmethod
    def standard_log_cdf(cls, w: Array) -> Array:
        return -softplus(-w)

    @classmethod
    def standard_log_hazard(cls, w: Array) -> Array:
        return -softplus(-w)

    @classmethod
    def log_surviving_between(cls, start: Array, end: Array, width: Array) -> Array:
        # On the right, softplus(w) is w + softplus(-w), and the width is the difference in w.
        right = start > 0
        before, after = (softplus(jnp.where(right, -w, w)) for w in (start, end))
        return before - after - jnp.where(right, width, 0)

    @classmethod
    def log_failing_between(cls, w: Array, width: Array) -> Array:
        return cls.standard_log_cdf(w + width) + log_one_minus_exp(width)

    @classmethod
    def standard_at_hazard(cls, hazard: Array) -> Array:
        return hazard + log_one_minus_exp(hazard)

    @classmethod
    def hazard_slope(cls, w: Array) -> Array:
        return lax.logistic(-w)

    @classmethod
    def censored_information(cls, u: Array) -> Information:
        left, u = u < 0, jnp.minimum(u, cls.saturation)
        odds = jnp.exp(jnp.where(left, u, -u))
        aa, ab, bb = rationals(odds, LOGISTIC_LEFT, LOGISTIC_RIGHT, first=left)
        # On the right the kernels give what censoring loses, about the centre u.
        lost = Information(u, u, aa * odds**3, ab * odds**2, bb * odds).about(jnp.zeros_like(u))
        centre = jnp.where(left, u, 0.0)
        entries = zip((aa, ab, bb), _COMPLETE, lost, strict=True)
        return Information(centre, centre, *(jnp.where(left, x, y - z) for x, y, z in entries))

    @classmethod
    def complete_information(cls, like: Array) -> Information:
        return Information(*(jnp.full_like(like, entry) for entry in (0, 0, *_COMPLETE)))

    @classmethod
    def log_standard_mean(cls, spread: Array) -> Array:
        finite = jnp.where(spread < 1, spread, 0.5)
        sine = jnp.sin(math.pi * jnp.where(finite < 0.5, finite, 1 - finite))
        return jnp.where(spread >= 1, jnp.inf, jnp.log(math.pi * finite / sine))

    @classmethod
    def log_remaining_ratio(cls, w: Array, spread: Array) -> Array:
        # The ratio is the integral over v > w of spread * exp(spread (v - w)) S(v) / S(w).
        w, spread = jnp.broadcast_arrays(jnp.minimum(w, _REACH), spread)
        finite = jnp.where(spread < 1, spread, 0.5)
        knee, low = jnp.where(w < 0, 0, w), jnp.where(w < -_REACH, -_REACH, w)
        nodes, weights = gauss_legendre(48, w)

        def height(v: Array) -> Array:
            return jnp.exp(finite[None] * (v - knee[None]) + softplus(knee)[None] - softplus(v))

        def panel(length: Array) -> Array:
            v = knee[None] + length[None] * nodes**2
            return length * jnp.sum(2 * nodes * weights * height(v), 0)

        body = panel(jnp.full_like(w, _REACH)) - panel(low - knee)
        before = -height(low[None])[0] * jnp.expm1(finite * (w - low))
        beyond = height(knee[None] + _REACH)[0] / (1 - finite)
        ratio = jnp.log(finite * (body + beyond) + before) + finite * (knee - w)
        return jnp.where(spread >= 1, jnp.inf, ratio + softplus(w) - softplus(knee))

    def to_scipy(self) -> Any:
        from scipy import stats

        return stats.fisk(np.asarray(self.shape), scale=np.asarray(self.scale))
