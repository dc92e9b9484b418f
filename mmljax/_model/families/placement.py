"""A distribution's location and spread, safe from the overflow of its own parameters.

A Weibull's scale overflows at a location of 88.7 in single precision. So a distribution that
was made from coordinates remembers them beside its fields. They are no part of its pytree:
whatever rebuilds it from its leaves drops them, so they can never contradict those leaves.
"""

import weakref
from operator import attrgetter
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log_ratio
from ..._numerics.overflow import finite, largest, times_exp, with_finite_slopes
from ..._numerics.shapes import Numeric

Law = TypeVar("Law")


class Coordinates(eqx.Module):
    """A location, with either the spread or its logarithm."""

    location: Numeric
    spread: Numeric = None
    log_spread: Numeric = None

    @property
    def _log_spread(self) -> Array:
        return self.log_spread if self.spread is None else jnp.log(self.spread)


# By the identity of each living distribution. Equinox gives an object with an extra attribute
# another tree structure.
_made_from: dict[int, Coordinates] = {}


def remember(params: Law, coordinates: Coordinates) -> Law:
    """Note the coordinates that the new ``params`` were made from."""
    _made_from[id(params)] = coordinates
    weakref.finalize(params, _made_from.pop, id(params), None).atexit = False
    return params


def remembered(params: Any) -> Coordinates | None:
    return _made_from.get(id(params))


class Placement(eqx.Module):
    """A family with a location and a spread, as the formulas read them.

    ``source`` is the ``Coordinates`` that the distribution was made from, or else the distribution.
    """

    family: Any = eqx.field(static=True)
    source: Any

    @classmethod
    def of(cls, params: Any) -> "Placement":
        return cls(type(params), remembered(params) or params)

    @property
    def location(self) -> Array:
        if isinstance(self.source, Coordinates):
            return self.source.location
        return with_finite_slopes(attrgetter("location"), self.source)

    @property
    def log_spread(self) -> Array:
        """The log spread, with a floor that keeps it finite even for a spread of 0.

        Its size is too small to make up for a ``w`` that overflowed.
        """
        value = finite(with_finite_slopes(attrgetter("_log_spread"), self.source))
        return jnp.maximum(value, -1e-6 * largest(value))

    @property
    def spread(self) -> Array:
        """The spread, held far enough inside the range of floats to be computed with."""
        limits = np.finfo(self.location.dtype)
        spread = jnp.exp(self.log_spread) if self.source.spread is None else self.source.spread
        return jnp.clip(spread, 4 * float(limits.tiny), float(limits.max) / 256)

    @property
    def defined(self) -> Array:
        """False for NaN parameters and for negative ones."""
        return ~(jnp.isnan(self.source.location) | jnp.isnan(self.source._log_spread))

    def standardise(self, time: Array) -> Array:
        """``w`` for positive, finite times. It is finite, and so are its derivatives."""
        return finite(with_finite_slopes(_standardise, self.source, time))


def _standardise(source: Any, time: Array) -> Array:
    gap = log_ratio(time, jnp.ones((), time.dtype)) - source.location
    w = times_exp(gap, -source._log_spread)
    if isinstance(source, Coordinates):
        return w
    # The family's own form keeps more digits, as long as its fields have not overflowed.
    return jnp.where(source.representable(), source.standardise(time), w)
