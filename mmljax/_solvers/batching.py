"""Run a function of a block of datasets over any number of them.

Inside a compiled program, datasets go through in blocks that stay in the CPU's cache.
Concrete inputs are also cut into chunks of a few fixed shapes, which bounds both working
memory and the number of compilations, and the chunks are shared between cores or devices.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from .._model.data import Data
from .._model.elementary import on_cpu
from .._model.precision import Precision
from .execution import compile_with, run_in_threads

# function(static, data, each, shared): `data` and `each` hold a block of datasets on their
# first axis, and so does every array returned.
BlockFunction = Callable[[Any, Data, Any, Any], Any]

CPU_BLOCK_POINTS = 12_000
ACCELERATOR_BLOCK_POINTS = 2**23
_SMALL_POINTS = 2**14
_CHUNK_POINTS = (2**16, 2**18)


def block_rows(n: int, cost: int = 1) -> int:
    """How many datasets go through at once, if each point takes ``cost`` values of memory."""
    points = CPU_BLOCK_POINTS if on_cpu() else ACCELERATOR_BLOCK_POINTS
    rows = 2 ** max(0, int(math.log2(points / (n * cost)) + 0.5))
    # Rows a power of two apart compete for the same cache sets.
    return rows + 16 if rows >= 128 and on_cpu() else rows


def in_blocks(
    function: BlockFunction, static: Hashable, cost: int, data: Data, each: Any, shared: Any
) -> Any:
    """The traced form: every array has one leading axis of datasets."""
    rows, n = data.time.shape
    size = block_rows(n, cost)
    if rows <= size:
        return function(static, data, each, shared)
    blocks = -(-rows // size)

    def split(x: jax.Array) -> jax.Array:
        padding = [(0, blocks * size - rows)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(blocks, size, *x.shape[1:])

    parts = lax.map(
        lambda x: function(static, x[0], x[1], shared), jax.tree.map(split, (data, each))
    )
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:rows], parts)


def _any_batch(
    function: BlockFunction, static: Hashable, cost: int, data: Data, each: Any, shared: Any
) -> Any:
    batch = data.batch
    data, each = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (data, each)
    )
    results = in_blocks(function, static, cost, data, each, shared)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


_traced = jax.jit(_any_batch, static_argnums=(0, 1, 2))


@functools.cache
def _program(quick: bool) -> Callable:
    return compile_with(in_blocks, quick=quick, static_argnums=(0, 1, 2))


def map_datasets(
    function: BlockFunction,
    static: Hashable,
    precision: Precision,
    data: Data,
    each: Any = None,
    shared: Any = None,
    cost: int = 1,
) -> Any:
    """``function`` over all datasets. ``each`` has their leading axes; ``shared`` has none."""
    with precision.scope():
        sharding = _dataset_sharding(data)
        on_device = not precision.on_host and (not on_cpu() or sharding is not None)
        if precision.traced or on_device or 0 in data.batch:
            run = functools.partial(_traced, function, static, cost)
            if sharding is not None:
                run = functools.partial(_sharded, function, static, cost, sharding)
            return precision.deliver(run(*precision.cast((data, each)), shared))
        return precision.deliver(_from_host(function, static, cost, precision, data, each, shared))


def _dataset_sharding(data: Data) -> NamedSharding | None:
    """The sharding of the datasets' axes, if they are known to be spread over devices."""
    time = data.time
    sharding = (
        jax.typeof(time).sharding
        if isinstance(time, jax.core.Tracer)
        else getattr(time, "sharding", None)
    )
    if not isinstance(sharding, NamedSharding):
        return None
    axes = tuple(sharding.spec)[: time.ndim - 1]
    if not any(sharding.spec):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*axes))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sharded(
    function: BlockFunction,
    static: Hashable,
    cost: int,
    sharding: NamedSharding,
    data: Data,
    each: Any,
    shared: Any,
) -> Any:
    spec = sharding.spec
    if sharding.mesh.explicit_axes:
        data, each = jax.sharding.reshard((data, each), sharding)
    run = functools.partial(_any_batch, function, static, cost)
    specs = (spec, spec, PartitionSpec())
    return jax.shard_map(run, mesh=sharding.mesh, in_specs=specs, out_specs=spec, check_vma=False)(
        data, each, shared
    )


def padded_length(n: int) -> int:
    """The few lengths that programs for small inputs are compiled for."""
    length = 32
    while length < n:
        length *= 4 if length < 2**13 else 2
    return length


def _from_host(
    function: BlockFunction,
    static: Hashable,
    cost: int,
    precision: Precision,
    data: Data,
    each: Any,
    shared: Any,
) -> Any:
    batch, n = data.batch, data.time.shape[-1]
    rows = math.prod(batch)
    data, each = jax.tree.map(np.asarray, (data, each))
    small = rows == 1 or rows * padded_length(n) * cost <= _SMALL_POINTS
    if small:
        data = _with_padding(data, padded_length(n), precision.dtype)
        size = 4 ** math.ceil(math.log2(rows) / 2)
    else:
        block = block_rows(n, cost)
        points = _CHUNK_POINTS[rows * n * cost >= 16 * _CHUNK_POINTS[1]]
        size = block * max(1, points // (block * n * cost))
        size = min(size, 2 ** math.ceil(math.log2(rows)))
    points = size * data.time.shape[-1]
    program = _program(small and points < 2**12 and points * cost <= 2**16)

    buffers = threading.local()

    def chunk(start: int, device: Any = None) -> Any:
        if not hasattr(buffers, "inputs"):
            buffers.inputs = jax.tree.map(
                lambda x: _aligned((size, *x.shape[len(batch) :]), x, precision.dtype), (data, each)
            )
        jax.tree.map(lambda x, out: _copy_rows(x, batch, start, out), (data, each), buffers.inputs)
        inputs = (*buffers.inputs, shared)
        inputs = inputs if device is None else jax.device_put(inputs, device)
        return jax.tree.map(
            np.asarray, jax.block_until_ready(program(function, static, cost, *inputs))
        )

    devices = jax.local_devices() if rows > size else []
    devices = devices if len(devices) > 1 else [None]
    first = chunk(0, devices[0])
    if rows <= size:
        return jax.tree.map(lambda x: np.array(x[:rows]).reshape(batch + x.shape[1:]), first)
    results = jax.tree.map(lambda x: np.empty((rows, *x.shape[1:]), x.dtype), first)

    def store(start: int, part: Any) -> None:
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = piece[: rows - start]

    def work(start: int) -> None:
        with precision.scope():
            store(start, chunk(start, devices[start // size % len(devices)]))

    store(0, first)
    run_in_threads(work, range(size, rows, size), len(devices))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


def _aligned(shape: tuple[int, ...], like: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A buffer that JAX's CPU backend reads in place, as it does at 64-byte boundaries."""
    dtype = like.dtype if like.dtype == bool else dtype
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _copy_rows(x: np.ndarray, batch: tuple[int, ...], start: int, out: np.ndarray) -> None:
    """Fill ``out`` with the datasets from ``start``, repeating the last one past the end."""
    rows = math.prod(batch)
    stop = min(start + len(out), rows)
    if len(batch) <= 1 or x.flags.c_contiguous:
        out[: stop - start] = x.reshape(rows, *out.shape[1:])[start:stop]
    else:
        out[: stop - start] = x[np.unravel_index(np.arange(start, stop), batch)]
    out[stop - start :] = out[stop - start - 1]


def _with_padding(data: Data, length: int, dtype: np.dtype) -> Data:
    """Rows of count 0 added, and ``event`` given one dtype."""

    def pad(values: Any) -> np.ndarray:
        padded = np.zeros((*data.batch, length), dtype)
        padded[..., : data.time.shape[-1]] = values
        return padded

    event = None if data.event is None else pad(data.event)
    return Data(pad(data.time), event, pad(1 if data.count is None else data.count), data.scheme)
