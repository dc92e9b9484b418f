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
from .device_blocks import rows_that_fit
from .devices import without_mesh
from .keys import is_key
from .padding import padded_length, power_of_two_above, power_of_two_below
from .precision import Precision
from .small_programs import SMALL_POINTS, is_compiling_at_once, run_small
from .threads import run_in_threads, worker_count
from .waiting import waiting_for

# The shortest lengths that small inputs are padded to.
_LEAST_ALONE, _LEAST_IN_A_BATCH = 128, 32
_QUEUE_STEP = 8  # between the three sizes of block for packed work
# Work no dearer than this takes less time than tracing it for one more length would.
_COST_OF_TRACING = 64
# Each device compiles for itself, which fewer points than this would not repay.
_LEAST_DEVICE_WORK = 2**18


@functools.cache
def _program(quick: bool) -> Callable:
    return compile_with(in_first_blocks, quick=quick, statics=3)


def _off_device(x: Any) -> Any:
    return x if is_key(x) else np.asarray(x)


def _forms(leaves: list, axes: int, block: int, dtype: np.dtype) -> tuple:
    """Each array's shape and dtype in a block, given how many ``axes`` of datasets it has now."""
    return tuple(((block, *x.shape[axes:]), x.dtype if x.dtype == bool else dtype) for x in leaves)


def _cpu_block(rows: int, n: int, cost: int) -> int:
    whole = block_rows(n, cost)
    if isinstance(cost, Packed):
        # Lanes idle at the end of each queue, so a large batch has long ones.
        usual = power_of_two_below(whole)
        short, long = max(1, usual // _QUEUE_STEP), usual * _QUEUE_STEP
        return long if rows >= 4 * long else short if rows <= 2 * short else usual
    return whole if rows >= whole // 2 else power_of_two_above(rows)


def _device_share(rows: int, n: int, cost: int, devices: int) -> int:
    """The most datasets for an accelerator's block, so that each of the ``devices`` gets one."""
    most = min(block_rows(n), power_of_two_above(rows))
    if devices <= 1:
        return most
    return min(most, power_of_two_below(max(rows / devices, _LEAST_DEVICE_WORK / (n * cost))))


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
    least = _LEAST_ALONE if rows == 1 else _LEAST_IN_A_BATCH
    length = padded_length(n, least=least, cost=max(1, cost // _COST_OF_TRACING))
    few = not isinstance(cost, Packed) and (rows == 1 or rows * length * cost <= SMALL_POINTS)
    if few:
        n, data = length, data.padded(length, precision.dtype)
    leaves, structure = jax.tree.flatten((data, each))
    if few:
        block = 4 ** math.ceil(math.log2(rows) / 2)
    elif on_cpu():
        block = _cpu_block(rows, n, cost)
    else:
        one = [jax.ShapeDtypeStruct(*x) for x in _forms(leaves, len(batch), 1, precision.dtype)]
        most = _device_share(rows, n, cost, len(devices))
        block = rows_that_fit(function, static, most, jax.tree.unflatten(structure, one), shared)
    blocks = 1 if few else max(1, CHUNK_POINTS // (block * n * cost))
    light = block * n * cost <= 2**16 or is_compiling_at_once()
    compiled = _program(blocks == 1 and block * n < 2**12 and light)
    small = blocks == 1 and rows <= block and block * n <= SMALL_POINTS
    devices = devices if rows > block else devices[:1]
    # Chunks are made equal, and as many as the workers or a multiple, so that none idles.
    needed, workers = -(-rows // block), worker_count(len(devices))
    size = block * -(-needed // (workers * -(-needed // (workers * blocks))))
    forms = _forms(leaves, len(batch), block, precision.dtype)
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
