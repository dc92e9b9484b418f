"""What the families with a shape and a scale share."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log, log_ratio
from ..._numerics.shapes import Numeric
from .base import Family, parameter


class ShapeScale(Family):
    """``w = shape * log(time / scale)``, with a density that starts as ``exp(w)``."""

    shape: Numeric
    scale: Numeric

    def __init__(self, shape: Numeric, scale: Numeric) -> None:
        self.shape = parameter(shape, "shape")
        self.scale = parameter(scale, "scale")

    @property
    def location(self) -> Numeric:
        return log(self.scale) if isinstance(self.scale, Array) else np.log(self.scale)

    @property
    def spread(self) -> Numeric:
        return 1 / self.shape

    @classmethod
    def from_location_spread(cls, location: Array, spread: Array) -> Self:
        return cls(1 / spread, jnp.exp(location))

    def standardise(self, time: Array) -> Array:
        return self.shape * log_ratio(time, self.scale)

    def representable(self) -> Array:
        scale = (self.scale >= np.finfo(self.scale.dtype).tiny) & (self.scale < jnp.inf)
        return scale & (self.shape > 0) & (self.shape < jnp.inf)

    def _log_hazard_at_zero(self) -> Array:
        limit = jnp.where(self.shape < 1, jnp.inf, -jnp.inf)
        return jnp.where(self.shape == 1, -jnp.log(self.scale), limit)
