"""Weighted sums over points of functions of ``w = shape * log_time - offset``, as jets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model.reductions import HEAVY, reduce_rows
from .jet import Jet, chain_two

# Maps w to a list of functions, each as (value, slope, curvature).
Functions = Callable[[Array], Sequence[tuple[Array, Array, Array]]]


class Points(NamedTuple):
    """``lumped`` is true when, throughout the block, all the weight stands at log time 0."""

    log_time: Array
    weight: Array
    lumped: Array | None = None
    total: Array | None = None


def _moments(
    x: Array, weight: Array, value: Array, slope: Array, curvature: Array
) -> tuple[Array, ...]:
    slope, curvature = weight * slope, weight * curvature
    return weight * value, slope * x, slope, curvature * x * x, curvature * x, curvature


def sum_over(points: Points, functions: Functions, shape: Jet, offset: Jet) -> list[Jet]:
    def spread_out() -> list[tuple[Array, ...]]:
        x, weight = points.log_time, points.weight
        # A point without weight must not overflow, or it would give NaN.
        w = jnp.where(weight > 0, shape.value[None] * x - offset.value[None], 0)
        return [reduce_rows(_moments, (x, weight, *f), fold=HEAVY) for f in functions(w)]

    def at_zero() -> list[tuple[Array, ...]]:
        total, zero = points.total, jnp.zeros_like(offset.value)
        assert total is not None
        return [
            _moments(zero, total, *f) for f in functions(jnp.where(total > 0, -offset.value, 0))
        ]

    sums = spread_out() if points.lumped is None else lax.cond(points.lumped, at_zero, spread_out)
    return [
        chain_two(shape, offset, value, (by_shape, -slope), (by_shape_twice, -mixed, curvature))
        for value, by_shape, slope, by_shape_twice, mixed, curvature in sums
    ]
