"""A built-in family that is chosen when a program runs, so that one program serves them all."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import slope_of
from ..._numerics.jitted_jvp import JittedJvp
from .base import Family
from .distribution import Blueprint
from .loglogistic import LogLogistic
from .lognormal import LogNormal
from .weibull import Weibull

CHOICES: tuple[type[Family], ...] = (Weibull, LogNormal, LogLogistic)


@functools.partial(JittedJvp, statics=2)
def _standard(method: str, order: int, place: Array, w: Array) -> Array:
    """The ``order``-th derivative of the function named ``method`` of ``CHOICES[place]``."""

    def derivative(family: type[Family]) -> Callable[[Array], Array]:
        # Later than this no unit survives, and the hazard's derivatives could overflow.
        top = math.log(np.finfo(w.dtype).max) / 4 if family.proportional_hazards else np.inf
        function = getattr(family, method)
        for _ in range(order):
            function = functools.partial(lambda inner, w: slope_of(inner, w)[1], function)
        return lambda w: function(jnp.minimum(w, top))

    return lax.switch(place, [derivative(family) for family in CHOICES], w)


@_standard.defjvp
def _standard_jvp(method: str, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _standard(method, order, *primals), _standard(method, order + 1, *primals) * tangents[1]


def chosen_family(place: Array) -> type[Family]:
    """A family that acts as ``CHOICES[place]`` for a traced ``place``, within the current trace.

    It has only what a law made from a family needs.
    """
    index = place.astype(np.int32)

    class Chosen(Family):
        _location: Array
        _log_of_spread: Array

        name: ClassVar[str] = "chosen"
        shape_offset: ClassVar[Any] = jnp.asarray([x.shape_offset for x in CHOICES], place.dtype)[
            index
        ]
        location = property(lambda self: self._location)
        spread = property(lambda self: jnp.exp(self._log_of_spread))
        standard_log_pdf = staticmethod(functools.partial(_standard, "standard_log_pdf", 0, index))
        standard_log_survival = staticmethod(
            functools.partial(_standard, "standard_log_survival", 0, index)
        )
        standard_quantile = staticmethod(
            functools.partial(_standard, "standard_quantile", 0, index)
        )

        @classmethod
        def standard_at_hazard(cls, hazard: Array) -> Array:
            return lax.switch(index, [x.standard_at_hazard for x in CHOICES], hazard)

        @classmethod
        def from_location_spread(cls, location: Array, spread: Array) -> Self:
            return cls(location, jnp.log(spread))

        @classmethod
        def from_coordinates(cls, *values: Array) -> Self:
            return cls(*values)

        def coordinates(self) -> tuple[Array, Array]:
            return self._location, self._log_of_spread

        def standardise(self, time: Array) -> Array:
            return (jnp.log(time) - self._location) / self.spread

    return Chosen


def without_its_family(blueprint: Blueprint) -> tuple[Blueprint, int | None]:
    """The blueprint with its family set to the first of ``CHOICES``, and that family's own index.

    Laws that differ only in their family then share a program. Any other law is returned as it is,
    with ``None``.
    """
    if not blueprint.settings or blueprint.settings[0] not in CHOICES:
        return blueprint, None
    family, *rest = blueprint.settings
    return Blueprint(blueprint.kind, (CHOICES[0], *rest)), CHOICES.index(family)


def with_chosen_family(blueprint: Blueprint, place: Array | None) -> Blueprint:
    """The inverse of ``without_its_family``, within a trace."""
    if place is None:
        return blueprint
    return Blueprint(blueprint.kind, (chosen_family(place), *blueprint.settings[1:]))
