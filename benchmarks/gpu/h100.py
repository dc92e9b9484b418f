"""XLA's compiler for an NVIDIA H100, which runs with no such device present."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

_MEMORY_BYTES = 84_929_347_584
# JAX takes three quarters of a GPU's memory.
_MEMORY_STATS = {"bytes_limit": _MEMORY_BYTES * 3 // 4}
_DEVICE = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _MEMORY_BYTES,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _DEVICE.items())} }}
"""
# These shorten the making of machine code, which comes after the plan is fixed.
_UNPOLISHED = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


@contextlib.contextmanager
def as_default_device() -> Iterator[None]:
    """A context in which mmljax traces what it would on an H100, in double precision."""
    with (
        jax.enable_x64(True),
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch.object(type(jax.devices()[0]), "memory_stats", return_value=_MEMORY_STATS),
    ):
        yield


def compiled(function: Callable, *examples: Any) -> jax.stages.Compiled:
    """``function`` of arguments with the shapes and dtypes of ``examples``. It cannot be run."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_TARGET, topology="1x1x1"
    )
    place = jax.NamedSharding(topologies.make_mesh(topology, (1,), ("device",)), jax.P())
    forms = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), examples)
    return jax.jit(function).lower(*forms).compile(_UNPOLISHED)
