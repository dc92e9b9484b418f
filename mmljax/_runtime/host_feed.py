"""Host arrays, fed to compiled programs in chunks of a few fixed shapes.

That bounds both working memory and the number of compilations, and lets cores or devices
share the chunks.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from .._numerics.backend import on_cpu
from .cache_blocks import Batch, BlockFunction, Packed, block_rows, points_of
from .chunks import CHUNK_POINTS, ChunkLayout, in_first_blocks
from .compiler import compile_with
from .devices import without_mesh
from .keys import is_key
from .precision import Precision
from .small_programs import SMALL_POINTS, is_compiling_at_once, run_small
from .threads import run_in_threads, worker_count
from .waiting import waiting_for


@functools.cache
def _program(quick: bool) -> Callable:
    return compile_with(in_first_blocks, quick=quick, statics=3)


def _padded_length(n: int, rows: int) -> int:
    """``n`` rounded up to one of the few lengths that programs for small inputs are made for."""
    length = 128 if rows == 1 else 32
    while length < n:
        length *= 4 if length < 2**13 else 2
    return length if length <= 2**16 else length // 8 * -(-n // (length // 8))


def _off_device(x: Any) -> Any:
    return x if is_key(x) else np.asarray(x)


def from_host(
    function: BlockFunction,
    static: Hashable,
    cost: int,
    precision: Precision,
    data: Batch,
    each: Any,
    shared: Any,
    devices: list,
) -> Any:
    """``function`` over all of a batch of host datasets, with the results as NumPy arrays.

    The ``devices`` share the work. If there are none, JAX places it.
    """
    *axes, n = points_of(data).shape
    batch, rows = tuple(axes), math.prod(axes)
    data, each, shared = jax.tree.map(_off_device, (data, each, shared))
    packed = isinstance(cost, Packed)
    if not packed and (rows == 1 or rows * _padded_length(n, rows) * cost <= SMALL_POINTS):
        n = _padded_length(n, rows)
        data = data.padded(n, precision.dtype)
        block, blocks = 4 ** math.ceil(math.log2(rows) / 2), 1
    else:
        block = block_rows(n, cost)
        block = (
            block
            if rows >= block // 2 or (packed and on_cpu())
            else 2 ** math.ceil(math.log2(rows))
        )
        blocks = max(1, CHUNK_POINTS // (block * n * cost))
    light = block * n * cost <= 2**16 or is_compiling_at_once()
    compiled = _program(blocks == 1 and block * n < 2**12 and light)
    small = blocks == 1 and rows <= block and block * n <= SMALL_POINTS
    devices = devices if rows > block else devices[:1]
    # Chunks are made equal, and as many as the workers or a multiple, so that none idles.
    needed, workers = -(-rows // block), worker_count(len(devices))
    size = block * -(-needed // (workers * -(-needed // (workers * blocks))))
    leaves, structure = jax.tree.flatten((data, each))
    forms = tuple(
        ((block, *x.shape[len(batch) :]), x.dtype if x.dtype == bool else precision.dtype)
        for x in leaves
    )
    statics = (function, static, layout := ChunkLayout(structure, forms, blocks))
    placed = not small and jax.local_device_count() > 1 and bool(devices)
    results: list[Any] = []
    allocating = threading.Lock()

    def work(start: int) -> None:
        stop = min(start + size, rows)
        used = -(-(stop - start) // block)
        inputs = (*layout.buffers(leaves, batch, start, stop), shared, np.int32(used))
        with precision.scope(), without_mesh():
            if placed:
                inputs = jax.device_put(inputs, devices[start // size % len(devices)])
            if small and not is_compiling_at_once():
                part = run_small(in_first_blocks, statics, inputs, compiled)
            else:
                part = jax.block_until_ready(compiled(*statics, *inputs))
        with allocating:
            if not results:
                results.append(
                    jax.tree.map(lambda x: np.empty((rows, *x.shape[2:]), x.dtype), part)
                )
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start:stop] = np.asarray(piece).reshape(blocks * block, *whole.shape[1:])[
                : stop - start
            ]

    if small:
        work(0)
    else:
        with waiting_for(f"compiling and calculating for {rows:,} by {n:,} points"):
            run_in_threads(work, range(0, rows, size), len(devices))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results[0])
