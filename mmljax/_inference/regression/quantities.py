"""What a regression's bounds can be about. Fixing any of these confines the point to a plane."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._fitting.regression.recession import nearest_direction
from ..._model.regression.design import Design
from ..._numerics.elementary import log
from ..._numerics.shapes import Each, Vector
from ..._numerics.small_matrices import dot, places, stacked
from .peak import Plane


class Kind(enum.IntEnum):
    """What a question is about, on a scale where it has no limits."""

    LIFE = 0  # the log of the life at which w is the argument
    COEFFICIENTS = 1  # the product of x and the coefficients
    SURVIVAL = 2  # minus w, at the log time that is the argument
    LOG_SPREAD = 3


class RegressionQuantity(NamedTuple):
    """A quantity as a function of the point. In the user's units it is ``origin + unit * value``.

    ``lead`` is the features, but for the time, of the covariates that are asked about.
    """

    kind: Array
    lead: Vector
    argument: Each
    origin: Each
    unit: Each

    @classmethod
    def of(cls, design: Design, kind: Array, x: Vector, argument: Each) -> "RegressionQuantity":
        whole = (kind != Kind.COEFFICIENTS.value).astype(x.dtype)
        z = (x - whole * design.centre[:-1]) / design.scale[:-1]
        lead = -stacked([whole + 0 * argument, z], x)
        lead = jnp.where(design.free[:-1] & (kind != Kind.LOG_SPREAD.value), lead, 0)
        origin, unit = design.time_origin, design.scale[-1]
        argument = jnp.where(kind == Kind.SURVIVAL.value, (argument - origin) / unit, argument)
        origin = jnp.where(kind == Kind.LOG_SPREAD.value, log(unit), origin * whole)
        origin = jnp.where(kind == Kind.SURVIVAL.value, 0, origin)
        return cls(kind, lead, argument, origin, jnp.where(kind < Kind.SURVIVAL.value, unit, 1))

    def pick(self, life: Each, survival: Each, spread: Each) -> Each:
        other = jnp.where(self.kind == Kind.SURVIVAL.value, survival, spread)
        return jnp.where(self.kind < Kind.SURVIVAL.value, life, other)

    def value(self, point: Vector) -> Each:
        rest, shape = dot(self.lead, point[:-1]), point[-1]
        return self.pick((self.argument - rest) / shape, -rest - shape * self.argument, -log(shape))

    def plane(self, value: Each) -> Plane:
        """The points that have this value."""
        last = self.pick(value, self.argument, jnp.ones_like(value))
        level = self.pick(self.argument, -value, jnp.exp(-jnp.clip(value, -60, 60)))
        return stacked([self.lead, last], self.lead), level

    def recedes(self, design: Design, side: Array, active: Each) -> Each:
        """Whether the value can go for ever towards ``side``, 1 or -1, at no cost in likelihood."""
        one = jnp.ones_like(self.argument)
        gradient = -stacked([self.lead, self.pick(0 * one, self.argument, one)], self.lead)
        # A life is a ratio to the shape, and so stays finite if the shape grows too.
        held = (places(gradient) == len(gradient) - 1) & (self.kind < Kind.SURVIVAL.value)
        design, target = lax.stop_gradient((design, side * gradient))
        return jnp.any(nearest_direction(design, target, design.free & ~held, active) != 0, 0)
