"""Which devices host data go to."""

import contextlib
from typing import Any

import jax


def working_devices() -> list:
    """Every device of this process, or the one that ``jax.default_device`` names."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def memory_of(device: Any) -> int | None:
    """The bytes that JAX may use on ``device``, if it says."""
    return (device.memory_stats() or {}).get("bytes_limit")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def without_mesh() -> Any:
    """A context for work on single devices, which ``jax.set_mesh`` would otherwise claim."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    # Inside shard_map, only the mesh that types are checked against can be put aside.
    return untyped_by_mesh() if in_shard_map() else jax.set_mesh(None)


def untyped_by_mesh() -> Any:
    """A context for making a trace that belongs to no mesh, and so can be run under any."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def is_spread(array: Any) -> bool:
    """Whether ``array`` is concrete and lies on several devices, perhaps of several hosts."""
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and array.sharding.num_devices > 1


def home_of(tree: Any) -> Any:
    """The device that the JAX arrays in ``tree`` are committed to, if any."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    return next((device for array in arrays for device in array.devices()), None)


def spans_hosts(array: Any) -> bool:
    """Whether other processes hold parts of ``array``, so that it must not be read here."""
    return is_spread(array) and not (array.is_fully_addressable or array.is_fully_replicated)
