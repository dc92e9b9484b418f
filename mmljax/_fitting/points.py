"""Weighted sums over points of functions of ``w = shape * log_time - offset``, as jets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.jet import Jet, chain_two
from .._numerics.reductions import HEAVY, reduce_rows
from .._numerics.shapes import Each, Rows

# Maps w to a list of functions, each as (value, slope, curvature).
Functions = Callable[[Array], Sequence[tuple[Array, Array, Array]]]


class Points(NamedTuple):
    """Log times with weights, over which a function of ``w`` is to be summed.

    ``lumped`` is true when, throughout the block, all the weight stands at log time 0, the largest
    time. A sum is then one term, whose weight is ``total``.
    """

    log_time: Rows
    weight: Rows
    lumped: Array | None = None
    total: Each | None = None


def held_below(w: Array, top: Array) -> Array:
    """``minimum(w, top)``, except that a point which rounding put just past ``top`` still moves."""
    return jnp.where(w < top + 1e-3, w, top)


def _moments(
    x: Array, weight: Rows, value: Array, slope: Array, curvature: Array
) -> tuple[Array, ...]:
    slope, curvature = weight * slope, weight * curvature
    return weight * value, slope * x, slope, curvature * x * x, curvature * x, curvature


def _weighted_sums(
    points: Points, functions: Callable, terms: Callable, shape: Each, offset: Each
) -> list[tuple[Array, ...]]:
    def spread_out() -> list[tuple[Array, ...]]:
        x, weight = points.log_time, points.weight
        # A point without weight must not overflow, or it would give NaN.
        w = jnp.where(weight > 0, shape[None] * x - offset[None], 0)
        return [reduce_rows(terms, (x, weight, *f), fold=HEAVY) for f in functions(w)]

    def at_zero() -> list[tuple[Array, ...]]:
        total, zero = points.total, jnp.zeros_like(offset)
        assert total is not None
        total = jnp.broadcast_to(total, offset.shape)
        return [terms(zero, total, *f) for f in functions(jnp.where(total > 0, -offset, 0))]

    return spread_out() if points.lumped is None else lax.cond(points.lumped, at_zero, spread_out)


def sum_over(points: Points, functions: Functions, shape: Jet, offset: Jet) -> list[Jet]:
    """The weighted sum over the points of each of ``functions``, with its derivatives."""
    sums = _weighted_sums(points, functions, _moments, shape.value, offset.value)
    return [
        chain_two(shape, offset, value, (by_shape, -slope), (by_shape_twice, -mixed, curvature))
        for value, by_shape, slope, by_shape_twice, mixed, curvature in sums
    ]


def total_over(
    points: Points, function: Callable[[Array], Array], shape: Each, offset: Each
) -> Array:
    """The value alone of ``sum_over``, for one function."""
    return _weighted_sums(
        points, lambda w: [(function(w),)], lambda _, weight, x: (weight * x,), shape, offset
    )[0][0]
