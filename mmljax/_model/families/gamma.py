"""The gamma and generalised gamma laws."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log
from ..._numerics.log_gamma_law import log_density, log_mean_power, log_survival
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked
from .distribution import Distribution, Sketch, parameter

# The prior of q is normal, and lies evenly about the lognormal and the Weibull.
_Q_CENTRE, _Q_DEVIATION = 0.5, 1.2


class _LogGamma(Distribution):
    """Log time is ``location + spread * w``, where ``w`` has the log-gamma law of skew ``q``."""

    _row_cost: ClassVar[int] = 16  # its survival is a quadrature

    def _standard(self) -> tuple[Array, Array, Array]:
        """The location, the spread and ``q``."""
        raise NotImplementedError

    def logpdf(self, time: Array) -> Array:
        (location, spread, q), x = self._standard(), log(time)
        return log_density((x - location) / spread, q) - log(spread) - x

    def logsf(self, time: Array) -> Array:
        location, spread, q = self._standard()
        return log_survival((log(time) - location) / spread, q)

    def anchor(self) -> tuple[Array, Array]:
        location, log_spread, *_ = self.coordinates()
        return location, log_spread

    def _mean(self) -> Array:
        location, spread, q = jnp.broadcast_arrays(*self._standard())
        return jnp.exp(location + log_mean_power(spread, q))

    def _log_never(self) -> Array:
        return jnp.full_like(self._standard()[0], -jnp.inf)


class Gamma(_LogGamma):
    """The gamma distribution, with density proportional to ``t^(shape - 1) exp(-t / scale)``.

    Its mean is ``shape * scale``. It has the methods of ``Distribution``.

    Args:
        shape: positive. The hazard falls with age below 1, and rises above 1.
        scale: positive, in the unit of time.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.Gamma(shape=2.0, scale=10.0).survival(10.0):.4f}")
        0.7358
    """

    shape: Numeric
    scale: Numeric

    name: ClassVar[str] = "gamma"

    def __init__(self, shape: Numeric, scale: Numeric) -> None:
        self.shape = parameter(shape, "shape")
        self.scale = parameter(scale, "scale")

    def _standard(self) -> tuple[Array, Array, Array]:
        shape, scale = jnp.broadcast_arrays(self.shape, self.scale)
        spread = 1 / jnp.sqrt(shape)
        return log(shape * scale), spread, spread

    def coordinates(self) -> tuple[Array, Array]:
        location, spread, _ = self._standard()
        return location, log(spread)

    @classmethod
    def from_coordinates(cls, *values: Array) -> Self:
        location, log_spread = values
        return cls(jnp.exp(-2 * log_spread), jnp.exp(location + 2 * log_spread))

    @classmethod
    def start(cls, location: Array, spread: Array) -> Self:
        return cls.from_coordinates(location, log(spread) * 0.75)

    def log_prior(self) -> Array:
        return jnp.zeros_like(self.shape)

    def prior_precision(self) -> Array:
        return jnp.zeros((2, 2), self.shape.dtype)

    def to_scipy(self) -> Any:
        from scipy import stats

        return stats.gamma(np.asarray(self.shape), scale=np.asarray(self.scale))


class GeneralizedGamma(_LogGamma):
    """The generalised gamma distribution, in Prentice's parameters.

    Log time is ``mu + sigma * log(q^2 G) / q``, for a gamma variable ``G`` of shape ``1 / q^2`` and
    scale 1. It has the methods of ``Distribution``.

    Args:
        mu: the location of log time, which is its mode.
        sigma: the spread of log time; positive.
        q: any finite number. The law is the lognormal at 0, the Weibull at 1 and the gamma at
            ``sigma``.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.GeneralizedGamma(mu=0.0, sigma=0.5, q=1.0).survival(1.0):.4f}")
        0.3679
    """

    mu: Numeric
    sigma: Numeric
    q: Numeric

    name: ClassVar[str] = "generalized_gamma"
    naming_cost: ClassVar[float] = math.log(2)
    # As q runs to either infinity the law ends abruptly at a failure, which can beat any maximum.
    _scouts: ClassVar[int] = 2

    def __init__(self, mu: Numeric, sigma: Numeric, q: Numeric) -> None:
        self.mu = checked(mu, "mu", lambda x: ~np.isinf(x), "finite")
        self.sigma = parameter(sigma, "sigma")
        self.q = checked(q, "q", lambda x: ~np.isinf(x), "finite")

    def _standard(self) -> tuple[Array, Array, Array]:
        return self.mu, self.sigma, self.q

    def coordinates(self) -> tuple[Array, Array, Array]:
        return self.mu, log(self.sigma), self.q

    @classmethod
    def from_coordinates(cls, *values: Array) -> Self:
        location, log_spread, q = values
        return cls(location, jnp.exp(log_spread), q)

    @classmethod
    def start(cls, location: Array, spread: Array) -> Self:
        return cls(location, spread, jnp.ones_like(spread))

    @classmethod
    def starts(cls, sketch: Sketch, *settings: Any) -> Array:
        """The Weibull, and a skew far to each side of it, where there can be another maximum."""
        early = sketch.log_failure_time(np.array(0.15, sketch.spread.dtype))
        late, one = sketch.location + sketch.spread / 2, jnp.ones_like(sketch.spread)
        sides = [[late, log(sketch.spread / 3), 4 * one], [early, log(sketch.spread / 2), -2 * one]]
        return jnp.concatenate([super().starts(sketch), jnp.array(sides)])

    def log_prior(self) -> Array:
        z = (self.q - _Q_CENTRE) / _Q_DEVIATION
        return -z * z / 2 - math.log(_Q_DEVIATION * math.sqrt(2 * math.pi))

    def prior_precision(self) -> Array:
        return jnp.diag(jnp.array([0, 0, _Q_DEVIATION**-2], self.q.dtype))

    def to_scipy(self) -> Any:
        from scipy import stats

        mu, sigma, q = map(np.asarray, (self.mu, self.sigma, self.q))
        with np.errstate(all="ignore"):
            scale = np.exp(mu + sigma * np.log(q * q) / q)
        if np.any((scale == 0) | ~np.isfinite(scale)):
            raise ValueError("SciPy's gengamma cannot hold a q so near 0. Use a LogNormal.")
        return stats.gengamma(q**-2.0, q / sigma, scale=scale)
