"""Inside a compiled program, datasets go through in blocks.

A block is the datasets that are computed side by side: as many as stay in the CPU's cache. For an
accelerator, see ``device_blocks.py``.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.backend import on_cpu
from .device_blocks import rows_that_fit
from .staging import staged
from .tangents import jvp_of_moving


class Batch(Protocol):
    """A pytree of datasets, whose first leaf has a last axis of points."""

    def padded(self, length: int, dtype: np.dtype) -> Self:
        """The same datasets with so many points each, the new ones counting for nothing."""


def points_of(data: Batch) -> Any:
    return jax.tree.leaves(data)[0]


# function(static, data, each, shared): `data` and `each` hold a block of datasets on their
# first axis, and so does every array returned.
BlockFunction = Callable[[Any, Any, Any, Any], Any]

CPU_BLOCK_POINTS = 12_000
ACCELERATOR_BLOCK_POINTS = 2**23


class Packed(int):
    """The cost of work that packs its own lanes, so that a block is only their queue.

    Such work is dear to compile and too dear for NumPy, so its blocks have only a few sizes.
    """


def is_small(data: Batch, cost: int) -> bool:
    """Whether there is one dataset, or so few that they take less than a CPU's block."""
    *batch, n = points_of(data).shape
    rows = math.prod(batch)
    return not jax.export.is_symbolic_dim(rows) and (
        rows == 1 or rows * n * cost <= CPU_BLOCK_POINTS
    )


def block_rows(n: int, cost: int = 1) -> int:
    """How many datasets go through at once, if each point takes ``cost`` values of memory."""
    points = CPU_BLOCK_POINTS if on_cpu() else ACCELERATOR_BLOCK_POINTS
    rows = 2 ** max(0, int(math.log2(points / (n * cost)) + 0.5))
    # Rows a power of two apart compete for the same cache sets.
    return rows + 16 if rows >= 128 and on_cpu() else rows


def cost_if_many(data: Batch, cost: int) -> int:
    """``cost`` for a large batch and 1 for a small one, for work that smaller blocks only speed up.

    A few datasets then stay together, and uncompiled.
    """
    points = points_of(data).size
    return cost if jax.export.is_symbolic_dim(points) or points > 2 * CPU_BLOCK_POINTS else 1


def in_blocks(
    function: BlockFunction, static: Hashable, cost: int, data: Batch, each: Any, shared: Any
) -> Any:
    """``function`` over all datasets, a block at a time, inside a trace.

    ``data`` and ``each`` have one leading axis of datasets.
    """
    rows, n = points_of(data).shape
    size, symbolic = block_rows(n, cost), jax.export.is_symbolic_dim(rows)
    if not on_cpu() and not is_small(data, cost):
        most = block_rows(n) if symbolic else min(rows, block_rows(n))
        size = rows_that_fit(function, static, most, (data, each), shared)
    if symbolic:
        # Whatever the batch will be, the formulas see blocks of one known size.
        return _stacked(functools.partial(function, static), size, data, each, shared)
    if rows <= size:
        return function(static, data, each, shared)
    return _in_place(functools.partial(function, static), size, data, each, shared)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_place(function: Callable, size: int, data: Batch, each: Any, shared: Any) -> Any:
    """``function`` over blocks, in one loop that reads the input where it lies.

    The last block overlaps the one before.
    """
    rows = len(points_of(data))

    def block(start: Any) -> Any:
        parts = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), (data, each))
        return (staged(function) if on_cpu() else function)(*parts, shared)

    def joined(x: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [x[:-1].reshape((len(x) - 1) * size, *x.shape[2:]), x[-1, -rows % size :]]
        )

    starts = np.minimum(np.arange(0, rows, size), rows - size).astype(np.int32)
    return jax.tree.map(joined, lax.map(block, starts))


def _stacked(function: Callable, size: int, data: Batch, each: Any, shared: Any) -> Any:
    """``function`` over the blocks of a padded copy of the input.

    In reverse mode, each slice that ``_in_place`` takes would cost as much as the whole.
    """
    rows = points_of(data).shape[0]
    blocks = (rows + size - 1) // size

    def split(x: jax.Array) -> jax.Array:
        if jax.export.is_symbolic_dim(rows):
            places = jnp.arange(blocks * size).reshape(blocks, size)
            return jnp.take(x, places, 0, mode="clip")
        padding = [(0, blocks * size - rows)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(blocks, size, *x.shape[1:])

    parts = lax.map(lambda x: function(*x, shared), jax.tree.map(split, (data, each)))

    def joined(x: jax.Array) -> jax.Array:
        whole = x.reshape(blocks * size, *x.shape[2:])
        return whole[jnp.arange(rows)] if jax.export.is_symbolic_dim(rows) else whole[:rows]

    return jax.tree.map(joined, parts)


_in_place.defjvp(
    lambda function, size, *x: jvp_of_moving(functools.partial(_stacked, function, size), *x),
    symbolic_zeros=True,
)
