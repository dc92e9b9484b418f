"""Run a function of a block of datasets over any number of them."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from .._numerics.backend import on_cpu
from .all_cores import over_all_cores
from .cache_blocks import Batch, BlockFunction, block_rows, in_blocks, points_of
from .devices import home_of, in_shard_map, is_spread, working_devices
from .host_feed import from_host
from .precision import Precision
from .sharded import on_own_shard


def _flat_batch(run: Callable, data: Batch, each: Any, shared: Any) -> Any:
    """``run``, which takes one axis of datasets, for any number of axes."""
    batch = points_of(data).shape[:-1]
    data, each = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (data, each)
    )
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), run(data, each, shared))


def _any_batch(function: BlockFunction, static: Hashable, cost: int, *arrays: Any) -> Any:
    return _flat_batch(functools.partial(in_blocks, function, static, cost), *arrays)


_traced = jax.jit(_any_batch, static_argnums=(0, 1, 2))


def _shared_out(run: Callable, devices: int, data: Batch, each: Any, shared: Any) -> Any:
    """``run`` on a flat batch, padded so that each device has as many datasets."""
    rows = len(points_of(data))
    data, each = jax.tree.map(
        lambda x: jnp.pad(x, [(0, -rows % devices)] + [(0, 0)] * (x.ndim - 1), mode="edge"),
        (data, each),
    )
    return jax.tree.map(lambda x: x[:rows], run(data, each, shared))


def map_datasets(
    function: BlockFunction,
    static: Hashable,
    precision: Precision,
    data: Batch,
    each: Any = None,
    shared: Any = None,
    cost: int = 1,
) -> Any:
    """``function`` over all datasets, in blocks, with results that have the datasets' axes first.

    ``each`` has those leading axes too, and ``shared`` has none. ``cost`` is about how many values
    of working memory a point takes. It sizes a CPU's blocks; an accelerator's are measured.
    """
    # Inside a user's shard_map, JAX refuses work that is placed on one device.
    working = [] if in_shard_map() else working_devices()
    with precision.scope():
        sharding, leaves = _dataset_sharding((data, each), data), jax.tree.leaves((data, each))
        on_device = not precision.on_host and (not on_cpu() or any(map(is_spread, leaves)))
        if precision.traced or on_device or 0 in points_of(data).shape[:-1]:
            run = functools.partial(_traced, function, static, cost)
            if sharding is not None and not precision.on_host:
                run = functools.partial(_sharded, function, static, cost, sharding)
            elif (cores := over_all_cores()) is not None and _fills_blocks(data, cost, 2):
                run = functools.partial(_sharded, function, static, cost, cores)
                run = functools.partial(_shared_out, run, cores.num_devices)
                run = functools.partial(_flat_batch, run)
            return precision.deliver(on_own_shard(run, *precision.cast((data, each)), shared))
        home = home_of(leaves)
        devices = working if home is None else [home]
        found = from_host(function, static, cost, precision, data, each, shared, devices)
        return precision.deliver(found, home)


def _fills_blocks(data: Batch, cost: int, blocks: int) -> bool:
    *batch, n = points_of(data).shape
    rows = math.prod(batch)
    return not jax.export.is_symbolic_dim(rows) and rows >= blocks * block_rows(n, cost)


def _dataset_sharding(arrays: Any, data: Batch) -> NamedSharding | None:
    """The sharding of the datasets' axes, if any of ``arrays`` is known to be spread out."""
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.Array):
            sharding = (jax.typeof(array) if isinstance(array, jax.core.Tracer) else array).sharding
            if isinstance(sharding, NamedSharding) and any(sharding.spec):
                axes = tuple(sharding.spec)[: points_of(data).ndim - 1]
                return NamedSharding(sharding.mesh, PartitionSpec(*axes))
    return None


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sharded(
    function: BlockFunction,
    static: Hashable,
    cost: int,
    sharding: NamedSharding,
    data: Batch,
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
