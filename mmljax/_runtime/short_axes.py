"""Sorts and running sums down the few rows of many datasets, in forms that vectorise on CPUs.

XLA works through one dataset at a time for these, at ten to fifty times the cost.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_ROWS, _LEAST_DATASETS = 128, 8


def suits(x: Array, axis: int) -> bool:
    return axis == 0 and 1 < len(x) <= _MOST_ROWS and x.size >= _LEAST_DATASETS * len(x)


def running_sum(x: Array, *, reverse: bool) -> Array:
    """``lax.cumsum`` along the first axis."""
    return lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(x[0]), x, reverse=reverse
    )[1]


def sorted_rows(*columns: Array, num_keys: int) -> list[Array]:
    """A stable ``lax.sort`` along the first axis, by comparing every pair of rows."""
    index = lax.broadcasted_iota(np.int32, columns[0].shape, 0)
    keys = lax.optimization_barrier([_as_integers(x) for x in columns[:num_keys]])

    def precedes(other_index: Array, *other_keys: Array) -> Array:
        earlier = other_index < index
        for own, other in zip(keys[::-1], other_keys[::-1], strict=True):
            earlier = (other < own) | ((other == own) & earlier)
        return earlier.astype(np.int32)

    place = _sum_over_rows(precedes, index, *keys)
    order = _sum_over_rows(lambda row, goes: jnp.where(goes == index, row, 0), index, place)
    return [jnp.take_along_axis(x, order, 0, mode="promise_in_bounds") for x in columns]


def _sum_over_rows(term: Callable[..., Array], *columns: Array) -> Array:
    def add(total: Array, row: tuple) -> tuple[Array, None]:
        return total + term(*(x[None] for x in row)), None

    length = len(columns[0])
    unroll = next(x for x in (5, 4, 3, 2, 1) if length % x == 0)
    return lax.scan(add, jnp.zeros(columns[0].shape, np.int32), columns, unroll=unroll)[0]


def _as_integers(key: Array) -> Array:
    """In the order that ``lax.sort`` gives floats: zeros are equal, and NaN comes last."""
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return key.astype(np.int32) if key.dtype == bool else key
    integer = np.dtype(f"int{8 * key.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(key), integer)
    return jnp.where(jnp.isnan(key), np.iinfo(integer).max, jnp.where(key < 0, -size, size))
