"""What the families with a shape and a scale share."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log, log_ratio
from ..._numerics.overflow import exp, reciprocal
from ..._numerics.shapes import Numeric
from ..._observations.labels import require_same_order
from ..._runtime.precision import evaluate, is_traced
from .base import Family, checked_location
from .distribution import parameter
from .placement import Coordinates, remember, remembered


class ShapeScale(Family):
    """``w = shape * log(time / scale)``, with a density that starts as ``exp(w)``."""

    shape: Numeric
    scale: Numeric

    def __init__(self, shape: Numeric, scale: Numeric) -> None:
        require_same_order({"shape": shape, "scale": scale})
        self.shape = parameter(shape, "shape")
        self.scale = parameter(scale, "scale")

    @property
    def location(self) -> Numeric:
        if (coordinates := remembered(self)) is not None:
            return coordinates.location
        return log(self.scale) if isinstance(self.scale, Array) else np.log(self.scale)

    @property
    def spread(self) -> Numeric:
        return 1 / self.shape

    @classmethod
    def from_location_spread(cls, location: Array, spread: Array) -> Self:
        given = (checked_location(location, "location"), parameter(spread, "spread"))
        if all(map(is_traced, given)):
            return remember(*_with_coordinates(*given, family=cls))
        # Under this trace, the constructor lets a scale that overflows through.
        return remember(*evaluate(_with_coordinates, *given, family=cls))

    @classmethod
    def _from_shape_scale(cls, shape: Array, scale: Array) -> Self:
        return cls(shape, scale)

    def standardise(self, time: Array) -> Array:
        return self.shape * log_ratio(time, self.scale)

    def representable(self) -> Array:
        scale = (self.scale >= np.finfo(self.scale.dtype).tiny) & (self.scale < jnp.inf)
        return scale & (self.shape > 0) & (self.shape < jnp.inf)

    @property
    def _log_spread(self) -> Array:
        return -jnp.log(self.shape)

    @staticmethod
    def _log_hazard_at_zero(location: Array, log_spread: Array) -> Array:
        return jnp.where(log_spread == 0, -location, jnp.where(log_spread > 0, jnp.inf, -jnp.inf))


def _with_coordinates(
    location: Array, spread: Array, *, family: type[ShapeScale]
) -> tuple[Any, Coordinates]:
    params = family._from_shape_scale(reciprocal(spread), exp(location))
    fixed = isinstance(params.shape, float)
    return params, Coordinates(location, params.spread if fixed else spread)
