"""Compiler options and worker threads. Nothing here changes a global JAX setting."""

import collections
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from .._model.elementary import on_cpu
from .program_store import ProgramStore

# XLA's library reductions spread small sums over threads, which costs more than it saves.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_THROUGHPUT_FLAGS = _NO_LIBRARY_CALLS | {"xla_cpu_prefer_vector_width": 512}
_QUICK_FLAGS: dict[str, Any] = _NO_LIBRARY_CALLS | {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK_FLAGS["xla_cpu_use_fusion_emitters"] = False


# Set by the command line alone.
store: ProgramStore | None = None


def compile_with(
    function: Callable, *, quick: bool = False, statics: int = 0, storable: bool = False
) -> Callable:
    """``jax.jit`` with CPU options that hold for this function alone.

    ``quick`` favours compile time, for work that takes microseconds either way. The first
    ``statics`` arguments are static. ``storable`` says that their names identify them.
    """
    plain = jax.jit(function, static_argnums=range(statics))
    flags = (_QUICK_FLAGS if quick else _THROUGHPUT_FLAGS) if on_cpu() else {}
    chosen = jax.jit(function, static_argnums=range(statics), compiler_options=flags)

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            if store is None or not storable:
                return chosen(*arguments)
            return store.run(function, flags, arguments[:statics], arguments[statics:])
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
    return max(cores(), devices) if on_cpu() else 2 * max(devices, 1)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(worker_count(jax.local_device_count()), "mmljax")


def run_in_threads(work: Callable[[Any], Any], tasks: Sequence, devices: int = 1) -> list:
    """``map(work, tasks)``. The caller works too, so a busy pool cannot hold it up."""
    waiting, results = collections.deque(enumerate(tasks)), [None] * len(tasks)

    def drain() -> None:
        try:
            while True:
                try:
                    place, task = waiting.popleft()
                except IndexError:
                    return
                results[place] = work(task)
        finally:
            # After an error or an interrupt, the other threads stop too.
            waiting.clear()

    helpers = [_helpers().submit(drain) for _ in range(min(worker_count(devices), len(tasks)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
