"""A family shifted by an age before which nothing fails."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked
from .ages import spread_over, with_first_axis
from .base import Family
from .composite import Composite, require_parts
from .distribution import Blueprint, Sketch


class Threshold(Composite):
    """A shifted law: nothing fails before ``threshold``, and the life beyond it follows ``law``.

    ``survival(t) = law.survival(t - threshold)``. With a ``Weibull`` this is the three-parameter
    Weibull. It has the methods of ``Distribution``.

    Args:
        law: the life beyond the threshold, of any ``Family`` but the exponential. Its parameters
            are also attributes, such as ``shape``.
        threshold: the age before which nothing fails. A negative one, which ML may give, counts
            some units as failed at age 0.

    Examples:
        >>> import mmljax as mml
        >>> life = mml.Threshold(mml.Weibull(2.0, 100.0), threshold=50.0)
        >>> print(f"{life.quantile(0.1):.1f} {life.survival(40.0)}")
        82.5 1.0
    """

    law: Family
    threshold: Numeric

    structure: ClassVar[str] = "threshold"
    # Its codelength already pays for a prior chance of 0.15.
    naming_cost: ClassVar[float] = 0.7

    def __init__(self, law: Family, threshold: Numeric) -> None:
        (self.law,) = require_parts([law], "law")
        self.threshold = checked(threshold, "threshold", lambda x: abs(x) != np.inf, "finite")

    @property
    def parts(self) -> tuple[Family, ...]:
        return (self.law,)

    def logpdf(self, time: Array) -> Array:
        past, lived = self._beyond(time)
        return jnp.where(past, self._terms(lived)[0][0], -jnp.inf)

    def logsf(self, time: Array) -> Array:
        past, lived = self._beyond(time)
        return jnp.where(past, self._terms(lived)[1][0], 0)

    def _beyond(self, time: Array) -> tuple[Array, Array]:
        """Whether the threshold has passed, and by how long; a typical life if it has not."""
        law, time = spread_over(self, time)
        past = ~(time <= law.threshold)
        return past, jnp.where(past, time - law.threshold, jnp.exp(law.law.location))

    def coordinates(self) -> tuple[Array, ...]:
        # In units of the scale, so that the location alone changes with the time unit.
        return *self.law.coordinates(), self.threshold * jnp.exp(-self.law.location)

    @classmethod
    def built(cls, values: Sequence[Array], *settings: Any) -> Self:
        return cls(settings[0].from_coordinates(*values[:2]), values[2] * jnp.exp(values[0]))

    @classmethod
    def starts(cls, sketch: Sketch, *settings: Any) -> Array:
        return jnp.stack([sketch.location, log(sketch.spread), 0 * sketch.spread])[None]

    def log_prior(self) -> Array:
        raise NotImplementedError("A threshold's prior depends on the first failure in the data.")

    def pieces(self) -> Any:
        return with_first_axis(spread_over(self, self.threshold)[0])

    def representable(self) -> Array:
        return self.law.representable() & jnp.isfinite(self.threshold)

    def to_dict(self) -> dict[str, Numeric]:
        return self.law.to_dict() | {"threshold": self.threshold}

    def to_scipy(self) -> Any:
        plain = self.law.to_scipy()
        return plain.dist(*plain.args, **plain.kwds | {"loc": np.asarray(self.threshold)})

    def time_at_hazard(self, hazard: Array) -> Array:
        law, hazard = spread_over(self, hazard)
        limit = (hazard == 0) | (hazard == jnp.inf)
        lived = law.law.time_at_hazard(jnp.where(limit, 1, hazard))
        return law.threshold + jnp.where(limit, hazard, lived)

    def _shifted(self, method: str, time: Array) -> Array:
        law, time = spread_over(self, time)
        return getattr(law.law, method)(time - law.threshold)

    def _log_prob(self, time: Array) -> Array:
        return self._shifted("log_prob", time)

    def _log_survival(self, time: Array) -> Array:
        return self._shifted("log_survival", time)

    def _hazard(self, time: Array) -> Array:
        return self._shifted("hazard", time)

    def _quantile(self, p: Array) -> Array:
        law, p = spread_over(self, p)
        return law.threshold + law.law.quantile(p)

    def _mean(self) -> Array:
        law = spread_over(self, self.threshold)[0]
        return law.threshold + law.law.mean()

    def _mean_remaining_life(self, age: Array) -> Array:
        law, age = spread_over(self, age)
        wait = jnp.maximum(law.threshold - age, 0)
        return wait + law.law.mean_remaining_life(jnp.maximum(age - law.threshold, 0))


def family_of(blueprint: Blueprint) -> Any:
    """The family that a threshold law shifts."""
    return blueprint.settings[0]
