"""Host datasets as a program takes them: in flat buffers, read a block at a time.

A chunk is the blocks that one thread hands to a compiled program in one call.
"""

import dataclasses
import math
import threading
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .cache_blocks import BlockFunction

CHUNK_POINTS = 2**20
# JAX's CPU backend reads a buffer in place if it starts at a multiple of so many bytes.
_ALIGNMENT = 64
_kept = threading.local()


@dataclasses.dataclass(frozen=True)
class ChunkLayout:
    """The shapes and dtypes of one block's arrays, and how many blocks a chunk has room for."""

    structure: Any  # of the arrays, as a tree
    forms: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each array's, for one block
    blocks: int

    def lengths(self) -> list[int]:
        """Each buffer's length. Those for several blocks leave room for an aligned start."""
        spare = _ALIGNMENT if self.blocks > 1 else 0
        return [self.blocks * math.prod(shape) + spare for shape, _ in self.forms]

    def buffers(self, leaves: list, batch: tuple[int, ...], start: int, stop: int) -> tuple:
        """Flat buffers that hold datasets ``start`` to ``stop``, and where in each they begin."""
        found, skips = [], np.zeros(len(leaves), np.int32)
        for i, (leaf, (shape, dtype), length) in enumerate(
            zip(leaves, self.forms, self.lengths(), strict=True)
        ):
            first = start * math.prod(shape[1:])
            if leaf.dtype == dtype and leaf.flags.c_contiguous and leaf.flags.aligned:
                skip = (leaf.ctypes.data + first * leaf.itemsize) % _ALIGNMENT // leaf.itemsize
                room = length - self.blocks * math.prod(shape)
                if skip <= min(first, room) and first - skip + length <= leaf.size:
                    # The caller's own memory serves, and a copy would add a fifth to a fit.
                    found.append(leaf.reshape(-1)[first - skip : first - skip + length])
                    skips[i] = skip
                    continue
            found.append(self._own_buffer(i))
            rows = -(-(stop - start) // shape[0]) * shape[0]
            filled = found[-1][: rows * math.prod(shape[1:])].reshape(rows, *shape[1:])
            _copy_rows(leaf, batch, start, stop, filled)
        return found, skips

    def _own_buffer(self, place: int) -> np.ndarray:
        """This thread's buffer for one array. One of a chunk's size is kept for its next call."""
        if getattr(_kept, "layout", None) != self:
            _kept.layout, _kept.buffers = self, {}
        buffer, length = _kept.buffers.get(place), self.lengths()[place]
        if buffer is None:
            buffer = aligned_zeros((length,), self.forms[place][1])
        if self.blocks > 1:
            _kept.buffers[place] = buffer
        return buffer


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A buffer that JAX's CPU backend reads in place."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _copy_rows(
    x: np.ndarray, batch: tuple[int, ...], start: int, stop: int, out: np.ndarray
) -> None:
    """Fill ``out`` with these datasets, and then with repeats of the last."""
    if len(batch) <= 1 or x.flags.c_contiguous:
        out[: stop - start] = x.reshape(math.prod(batch), *out.shape[1:])[start:stop]
    else:
        out[: stop - start] = x[np.unravel_index(np.arange(start, stop), batch)]
    out[stop - start :] = out[stop - start - 1]


def in_first_blocks(
    function: BlockFunction,
    static: Hashable,
    layout: ChunkLayout,
    buffers: list,
    skips: Any,
    shared: Any,
    used: Any,
) -> Any:
    """``function`` of each of the first ``used`` blocks, with the results stacked."""

    def of(flat: list, shared: Any) -> Any:
        leaves = [x.reshape(shape) for x, (shape, _) in zip(flat, layout.forms, strict=True)]
        data, each = jax.tree.unflatten(layout.structure, leaves)
        return function(static, data, each, shared)

    if layout.blocks == 1:
        return jax.tree.map(lambda x: x[None], of(buffers, shared))

    @jax.jit
    def run(index: Any, buffers: list, skips: Any, shared: Any) -> Any:
        sizes = [math.prod(shape) for shape, _ in layout.forms]
        flat = [
            lax.dynamic_slice_in_dim(x, skip + index * size, size, allow_negative_indices=False)
            for x, skip, size in zip(buffers, skips, sizes, strict=True)
        ]
        return of(flat, shared)

    def advance(index: Any, results: Any) -> Any:
        part = run(index, buffers, skips, shared)
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), results, part
        )

    shapes = run.eval_shape(used, buffers, skips, shared)
    empty = jax.tree.map(lambda x: jnp.zeros((layout.blocks, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(used), used, advance, empty)
