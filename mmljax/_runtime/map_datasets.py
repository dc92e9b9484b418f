"""Run a function of a block of datasets over any number of them."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .._numerics.backend import on_cpu
from .cache_blocks import Batch, BlockFunction, in_blocks, points_of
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
        sharding = _dataset_sharding(data)
        on_device = not precision.on_host and (not on_cpu() or sharding is not None)
        if precision.traced or on_device or 0 in points_of(data).shape[:-1]:
            run = functools.partial(_traced, function, static, cost)
            if sharding is not None:
                run = functools.partial(_sharded, function, static, cost, sharding)
            return precision.deliver(run(*precision.cast((data, each)), shared))
        return precision.deliver(from_host(function, static, cost, precision, data, each, shared))


def _dataset_sharding(data: Batch) -> NamedSharding | None:
    """The sharding of the datasets' axes, if they are known to be spread over devices."""
    points = points_of(data)
    sharding = (
        jax.typeof(points).sharding
        if isinstance(points, jax.core.Tracer)
        else getattr(points, "sharding", None)
    )
    if not isinstance(sharding, NamedSharding):
        return None
    axes = tuple(sharding.spec)[: points.ndim - 1]
    if not any(sharding.spec):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*axes))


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
