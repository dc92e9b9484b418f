"""Compiler options and worker threads. Nothing here changes a global JAX setting."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from .._model.elementary import on_cpu

# XLA's library reductions spread small sums over threads, which costs more than it saves.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_THROUGHPUT_FLAGS = _NO_LIBRARY_CALLS | {"xla_cpu_prefer_vector_width": 512}
_QUICK_FLAGS: dict[str, Any] = _NO_LIBRARY_CALLS | {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK_FLAGS["xla_cpu_use_fusion_emitters"] = False


def compile_with(function: Callable, *, quick: bool = False, **options: Any) -> Callable:
    """``jax.jit`` with CPU options that hold for this function alone.

    ``quick`` favours compile time, for work that takes microseconds either way.
    """
    plain = jax.jit(function, **options)
    if not on_cpu():
        return plain
    flags = _QUICK_FLAGS if quick else _THROUGHPUT_FLAGS
    chosen = jax.jit(function, compiler_options=flags, **options)

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # The options affect speed only, and XLA renames them between releases.
            if "option" not in str(error):
                raise
            chosen = plain
            return plain(*arguments)

    return call


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(devices: int) -> int:
    """One per core on CPUs, where XLA keeps a small block on one core; else two per device."""
    return max(cores(), devices) if on_cpu() else 2 * devices


def run_in_threads(work: Callable[[Any], Any], tasks: Iterable, devices: int = 1) -> list:
    pool = ThreadPoolExecutor(worker_count(devices))
    try:
        return list(pool.map(work, tasks))
    finally:
        pool.shutdown(cancel_futures=True)
