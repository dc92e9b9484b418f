"""Run a function of a block of datasets over any number of them."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .._numerics.backend import on_cpu
from .cache_blocks import Batch, BlockFunction, in_blocks, points_of
from .devices import home_of, is_spread, working_devices
from .host_feed import from_host
from .precision import Precision


def _any_batch(
    function: BlockFunction, static: Hashable, cost: int, data: Batch, each: Any, shared: Any
) -> Any:
    batch = points_of(data).shape[:-1]
    data, each = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (data, each)
    )
    results = in_blocks(function, static, cost, data, each, shared)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


_traced = jax.jit(_any_batch, static_argnums=(0, 1, 2))


def map_datasets(
    function: BlockFunction,
    static: Hashable,
    precision: Precision,
    data: Batch,
    each: Any = None,
    shared: Any = None,
    cost: int = 1,
) -> Any:
    """``function`` over all datasets. ``each`` has their leading axes; ``shared`` has none."""
    with precision.scope():
        sharding, leaves = _dataset_sharding((data, each), data), jax.tree.leaves((data, each))
        on_device = not precision.on_host and (not on_cpu() or any(map(is_spread, leaves)))
        if precision.traced or on_device or 0 in points_of(data).shape[:-1]:
            run = functools.partial(_traced, function, static, cost)
            if sharding is not None and not precision.on_host:
                run = functools.partial(_sharded, function, static, cost, sharding)
            return precision.deliver(run(*precision.cast((data, each)), shared))
        home = home_of(leaves)
        devices = working_devices() if home is None else [home]
        found = from_host(function, static, cost, precision, data, each, shared, devices)
        return precision.deliver(found, home)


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
