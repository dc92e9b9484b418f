"""A population in which some units never fail."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.elementary import log, log1p
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked
from .ages import spread_over
from .base import Family
from .composite import Composite, require_parts
from .distribution import Sketch

# The precision of the logit of a fraction whose prior is about uniform.
LOGIT_PRECISION = 0.3


class Cure(Composite):
    """A cure model: a fraction of the units fails as ``law`` says, and the rest never do.

    ``survival(t) = 1 - susceptible * law.cdf(t)``. A B-life beyond that fraction is infinite, and
    so is the mean. ``fit`` gives one for a family such as ``"weibull_cure"``. It has the methods of
    ``Distribution``.

    Args:
        law: the life of the units that can fail, of any ``Family`` but the exponential. Its
            parameters are also attributes, such as ``shape``.
        susceptible: the fraction that can fail, above 0 and at most 1.

    Examples:
        >>> import mmljax as mml
        >>> life = mml.Cure(mml.Weibull(2.0, 100.0), susceptible=0.04)
        >>> print(f"{life.quantile(0.01):.1f} {life.quantile(0.1)}")
        53.6 inf
    """

    law: Family
    susceptible: Numeric

    structure: ClassVar[str] = "cure"
    naming_cost: ClassVar[float] = 1.3

    def __init__(self, law: Family, susceptible: Numeric) -> None:
        (self.law,) = require_parts([law], "law")
        self.susceptible = checked(
            susceptible, "susceptible", lambda x: ~((x <= 0) | (x > 1)), "above 0 and at most 1"
        )

    @property
    def parts(self) -> tuple[Family, ...]:
        return (self.law,)

    def logpdf(self, time: Array) -> Array:
        return log(self.susceptible) + self._terms(time)[0][0]

    def logsf(self, time: Array) -> Array:
        log_alive, share = self._terms(time)[1][0], self.susceptible
        lost = share * jnp.expm1(log_alive)
        early = lost > -0.5
        late = log(1 - share + share * jnp.exp(log_alive))
        return jnp.where(early, log1p(jnp.where(early, lost, 0)), late)

    def coordinates(self) -> tuple[Array, ...]:
        return *self.law.coordinates(), log(self.susceptible) - log1p(-self.susceptible)

    @classmethod
    def built(cls, values: Sequence[Array], *settings: Any) -> Self:
        return cls(settings[0].from_coordinates(*values[:2]), lax.logistic(values[2]))

    @classmethod
    def starts(cls, sketch: Sketch, *settings: Any) -> Array:
        """Two starts: one with few units immune, and one whose failures have nearly stopped."""
        low, high = sketch.log_failure_time(jnp.array([0.15, 0.7], sketch.spread.dtype))
        spread = jnp.maximum((high - low) / 2, sketch.spread / 8)
        share = jnp.minimum(1.1 * sketch.failing, 0.9)
        plain = (sketch.location, log(sketch.spread), jnp.full_like(share, 1.5))
        stopped = (high, log(spread), log(share / (1 - share)))
        return jnp.stack([jnp.stack(plain), jnp.stack(stopped)])

    def log_prior(self) -> Array:
        # With the exposure prior's power of the failing fraction, this is Beta(1.65, 1).
        return math.log(1.65) + log1p(-self.susceptible)

    def log_prior_given(self, log_failing: Array) -> Array:
        # Otherwise every smaller fraction, failing that much sooner, would count in its favour.
        return self.log_prior() + log_failing - log(self.susceptible)

    def prior_precision(self) -> Array:
        return jnp.diag(jnp.array([0, 0, LOGIT_PRECISION], self.susceptible.dtype))

    def to_dict(self) -> dict[str, Numeric]:
        return self.law.to_dict() | {"susceptible": self.susceptible}

    def time_at_hazard(self, hazard: Array) -> Array:
        return self._quantile(-jnp.expm1(-hazard))

    def _quantile(self, p: Array) -> Array:
        law, p = spread_over(self, p)
        never = p >= law.susceptible
        life = law.law.quantile(jnp.where(never, 0.5, p / law.susceptible))
        return jnp.where(never, jnp.inf, life)

    def _mean_remaining_life(self, age: Array) -> Array:
        law, age = spread_over(self, age)
        return jnp.where(law.susceptible < 1, jnp.inf, law.law.mean_remaining_life(age))

    def _log_never(self) -> Array:
        return log1p(-self.susceptible)
