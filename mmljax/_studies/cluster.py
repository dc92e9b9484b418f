"""A study's tasks on a Dask cluster."""

import contextlib
import functools
import itertools
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .. import __version__
from .._runtime.devices import working_devices
from .._runtime.settings import current_settings, under_settings
from .kernel import Runner, Tally
from .scheduling import Backend, Task

_POLL_SECONDS = 5.0


@contextlib.contextmanager
def dask_backend(runner: Runner, client: Any) -> Iterator[Backend]:
    try:
        import distributed

        from .packing import pack
    except ImportError as error:
        raise ImportError(
            "A study on a cluster needs Dask: install mmljax's 'dask' extra."
        ) from error
    settings = current_settings()
    # A worker has its own devices.
    del settings["default_device"]
    # Sent with every task and never scattered, so a lost worker takes nothing with it. The
    # random bytes make each study new to the workers, which then trace it afresh.
    packed = pack((runner.design, runner.cells, runner.task_sizes, settings, os.urandom(16)))
    entry, empty = _entry_point(__version__), False
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))

        def capacity() -> int:
            nonlocal empty
            was_empty, threads = empty, sum(client.nthreads().values())
            empty = threads == 0
            if empty and not was_empty:
                text = "The cluster has no workers, so the study is waiting for one to join."
                warnings.warn(text, RuntimeWarning, stacklevel=2)
            return max(1, threads)

        def submit(task: Task) -> Any:
            outline = (jax.__version__, runner.outline(task.cell))
            return client.submit(entry, packed, outline, *task, pure=False)

        def result(future: Any) -> Tally:
            while True:
                try:
                    # Unlike distributed.wait, this needs no default client.
                    future.exception(_POLL_SECONDS)
                except TimeoutError:
                    capacity()
                else:
                    return future.result()

        yield Backend(submit, capacity, result)


def _entry_point(version: str) -> Callable:
    """A closure travels by value, so a worker with any version can run this check."""

    def run(*task: Any) -> Any:
        from mmljax import __version__ as installed

        if installed != version:
            raise RuntimeError(
                f"A worker has mmljax {installed} and the client {version}. Install "
                "the same version on both."
            )
        from mmljax._studies import cluster

        return cluster.run_task(*task)

    return run


@functools.lru_cache(maxsize=4)
def _unpacked(study: bytes) -> tuple[Runner, dict[str, Any]]:
    *parts, settings, _ = pickle.loads(study)
    return Runner(*parts), settings


_device_turns = itertools.count()


def run_task(
    study: bytes, outline: tuple[str, list[float]], cell: int, start: int, stop: int
) -> Tally:
    (runner, settings), devices = _unpacked(study), working_devices()
    with under_settings(settings):
        # Another JAX traces the same function differently, so then there is nothing to compare.
        if outline[0] == jax.__version__ and not _alike(outline[1], runner.outline(cell)):
            raise RuntimeError(
                "An estimator, prior or drop function computes something else on a worker than on "
                "the client. Workers import modules afresh, so they miss any change to a module's "
                "variables: pass such values as arguments, for example with functools.partial."
            )
        return runner.run(cell, start, stop, devices[next(_device_turns) % len(devices)])


def _alike(ours: list[float], theirs: list[float]) -> bool:
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=0, equal_nan=True)
