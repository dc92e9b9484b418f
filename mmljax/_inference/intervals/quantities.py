"""What an interval can be about, each on a scale where it is unbounded.

With ``w = shape * log_time - offset`` and log times relative to the largest, every
quantity but the shape and the spread rises with ``offset``.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.families.by_name import FAMILIES
from ..._numerics.elementary import log_ratio
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Numeric
from ..._observations.arguments import choice


class Quantity(eqx.Module):
    argument: Each
    unit: Each  # the largest time
    family: type[Family] = eqx.field(static=True)

    limits: ClassVar[tuple[float, float]] = (0.0, math.inf)

    @abc.abstractmethod
    def value(self, offset: Array, shape: Array) -> Array: ...

    def offset_at(self, value: Array, shape: Array, near: Array) -> Array:
        """The inverse of ``value`` at each shape."""
        return find_root(lambda x: self.value(x, shape) - value, near, jnp.ones_like(near))

    def natural(self, value: Array) -> Array:
        return jnp.exp(value + jnp.log(self.unit))

    def either(self, of_shape: Callable[[], Array], otherwise: Callable[[], Array]) -> Array:
        """``of_shape()`` if this depends on the shape alone."""
        return otherwise()


class Shape(Quantity):
    def value(self, offset: Array, shape: Array) -> Array:
        return jnp.log(shape)

    def natural(self, value: Array) -> Array:
        return jnp.exp(value)

    def offset_at(self, value: Array, shape: Array, near: Array) -> Array:
        return jnp.full_like(near, jnp.nan)

    def either(self, of_shape: Callable[[], Array], otherwise: Callable[[], Array]) -> Array:
        return of_shape()


class Spread(Shape):
    def value(self, offset: Array, shape: Array) -> Array:
        return -jnp.log(shape)


class _LinearQuantity(Quantity):
    """A log time of ``offset / shape`` plus a function of the shape."""

    def offset_at(self, value: Array, shape: Array, near: Array) -> Array:
        return shape * (value - self.value(jnp.zeros_like(shape), shape))


class Scale(_LinearQuantity):
    def value(self, offset: Array, shape: Array) -> Array:
        return offset / shape


class Location(Scale):
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def natural(self, value: Array) -> Array:
        return value + jnp.log(self.unit)


class Quantile(_LinearQuantity):
    def value(self, offset: Array, shape: Array) -> Array:
        return (offset + self.family.standard_quantile(self.argument)) / shape


class Mean(_LinearQuantity):
    def value(self, offset: Array, shape: Array) -> Array:
        return offset / shape + self.family.log_standard_mean(1 / shape)


class Survival(Quantity):
    limits: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def value(self, offset: Array, shape: Array) -> Array:
        time = jnp.where(self.argument > 0, self.argument, self.unit)
        return offset - shape * log_ratio(time, self.unit)

    def offset_at(self, value: Array, shape: Array, near: Array) -> Array:
        return value - self.value(jnp.zeros_like(shape), shape)

    def natural(self, value: Array) -> Array:
        survival = jnp.exp(self.family.standard_log_survival(-jnp.clip(value, -1e3, 1e3)))
        return jnp.where((self.argument > 0) | jnp.isnan(value), survival, 1)


class RemainingLife(Quantity):
    def value(self, offset: Array, shape: Array) -> Array:
        aged = self.argument > 0
        age = log_ratio(jnp.where(aged, self.argument, self.unit), self.unit)
        remaining = age + self.family.log_remaining_ratio(shape * age - offset, 1 / shape)
        return jnp.where(aged, remaining, offset / shape + self.family.log_standard_mean(1 / shape))


class OneOf(Quantity):
    """The quantity ``kinds[index]``, so that one compiled program serves them all."""

    index: Array
    kinds: tuple[type[Quantity], ...] = eqx.field(static=True)

    def _chosen(self, method: str, *arguments: Array) -> Array:
        branches = [
            getattr(kind(self.argument, self.unit, self.family), method) for kind in self.kinds
        ]
        return lax.switch(
            self.index, [functools.partial(branch, *arguments) for branch in branches]
        )

    def value(self, offset: Array, shape: Array) -> Array:
        return self._chosen("value", offset, shape)

    def offset_at(self, value: Array, shape: Array, near: Array) -> Array:
        return self._chosen("offset_at", value, shape, near)

    def natural(self, value: Array) -> Array:
        return self._chosen("natural", value)

    def either(self, of_shape: Callable[[], Array], otherwise: Callable[[], Array]) -> Array:
        places = [i for i, kind in enumerate(self.kinds) if issubclass(kind, Shape)]
        if not places:
            return otherwise()
        return lax.cond(jnp.any(self.index == np.array(places, np.int32)), of_shape, otherwise)


class Question(NamedTuple):
    kind: type[Quantity]
    argument: Numeric = 1.0


_BY_NAME: dict[str, type[Quantity]] = {
    "shape": Shape,
    "scale": Scale,
    "mu": Location,
    "sigma": Spread,
    "location": Location,
    "spread": Spread,
    "mean": Mean,
}


def about(params: Family, name: str) -> Question:
    """The question about a parameter, or the mean life."""
    choice(name, "parameter", [*params.to_dict(), "location", "spread", "mean"])
    return Question(_BY_NAME[choice(name, "parameter", _BY_NAME)])


def prepared_with(
    kinds: tuple[type[Quantity], ...], family: type[Family], known_shape: bool
) -> tuple[type[Quantity], ...]:
    """``kinds`` with those that are cheap to prepare too, so that a next question has no wait."""
    common: list[type[Quantity]] = [Scale, Location, Quantile, Survival]
    common += [] if known_shape else [Shape, Spread]
    common += [Mean] if family in FAMILIES.values() else []
    return tuple(dict.fromkeys([*common, *kinds]))


# Gives a quantity's lower and upper bounds, on a new first axis and on its unbounded scale. Each
# fails with probability `tail`, so they cross if that is above a half.
Bounds = Callable[[Quantity], Array]


def crossed_if(crossed: Array, ends: Array) -> Array:
    return jnp.where(crossed, ends[::-1], ends)
