"""Derivatives of an elementwise function of a few coordinates, each held as an array of its own.

XLA fuses these into a few passes over memory, where ``vmap`` over directions or a reverse pass
takes many. They cost more to compile, which only many lanes repay.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .reductions import column_sums
from .shapes import Vector
from .small_matrices import symmetric
from .vector_newton import Expansion

# It is given the coordinates as a list, so that a slope in one need not carry zeros for the rest.
Elementwise = Callable[[Any], Array]

_MOST_COORDINATES, _FEWEST_LANES = 5, 16


def unrolling_pays(point: Vector) -> bool:
    return len(point) <= _MOST_COORDINATES and point[0].size >= _FEWEST_LANES


class Derivatives(NamedTuple):
    value: Array
    first: list[Array]
    second: dict[tuple[int, int], Array]  # for each pair of coordinates, in rising order

    @classmethod
    def of(cls, function: Elementwise, point: Vector) -> "Derivatives":
        # Each jit is there so that a function is traced once.
        function, coordinates = jax.jit(function), list(point)
        slopes = [jax.jit(functools.partial(_slope, function, i)) for i in range(len(point))]
        pairs = [(i, j) for j in range(len(point)) for i in range(j + 1)]
        second = {(i, j): _slope(slopes[i], j, coordinates) for i, j in pairs}
        return cls(function(coordinates), [slope(coordinates) for slope in slopes], second)

    def summed(self) -> Expansion:
        """The sums over the first axis."""
        value, first, second = column_sums(self)
        return Expansion(value, jnp.stack(first), symmetric(second, len(first)))


def _slope(function: Elementwise, place: int, coordinates: Sequence[Array]) -> Array:
    def of_one(x: Array) -> Array:
        return function([*coordinates[:place], x, *coordinates[place + 1 :]])

    return jax.jvp(of_one, (coordinates[place],), (jnp.ones_like(coordinates[place]),))[1]
