"""A study's tasks on a Dask cluster."""

import contextlib
import functools
import importlib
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
def connected(client: Any) -> Iterator["DaskCluster"]:
    """The cluster of a Dask client, or of a scheduler's address."""
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "A study on a cluster needs Dask: install mmljax's 'dask' extra."
        ) from error
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        yield DaskCluster(client)


class DaskCluster:
    def __init__(self, client: Any) -> None:
        self._client, self._entry, self._empty = client, _entry_point(__version__), False

    def task_sizes(self, work: list[tuple[int, int]], replicates: int) -> list[int]:
        """As a worker sizes them, since it may have accelerators that the client lacks."""
        self._capacity()
        machines = max(1, len(self._client.nthreads()))
        return self._result(self._submit("sizing", "task_sizes", work, replicates, machines))

    def backend(self, runner: Runner) -> Backend:
        from .packing import pack

        settings = current_settings()
        # A worker has its own devices.
        del settings["default_device"]
        # Sent with every task and never scattered, so a lost worker takes nothing with it. The
        # random bytes make each study new to the workers, which then trace it afresh.
        packed = pack((runner.design, runner.cells, runner.task_sizes, settings, os.urandom(16)))

        def submit(task: Task) -> Any:
            outline = (jax.__version__, runner.outline(task.cell))
            return self._submit("cluster", "run_task", packed, outline, *task)

        return Backend(submit, self._capacity, self._result)

    def _submit(self, module: str, function: str, *arguments: Any) -> Any:
        return self._client.submit(self._entry, module, function, *arguments, pure=False)

    def _capacity(self) -> int:
        was_empty, threads = self._empty, sum(self._client.nthreads().values())
        self._empty = threads == 0
        if self._empty and not was_empty:
            text = "The cluster has no workers, so the study is waiting for one to join."
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        return max(1, threads)

    def _result(self, future: Any) -> Any:
        while True:
            try:
                # Unlike distributed.wait, this needs no default client.
                future.exception(_POLL_SECONDS)
            except TimeoutError:
                self._capacity()
            else:
                return future.result()


def _entry_point(version: str) -> Callable:
    """A closure travels by value, so a worker with any version can run this check."""

    def run(module: str, function: str, *arguments: Any) -> Any:
        from mmljax import __version__ as installed

        if installed != version:
            raise RuntimeError(
                f"A worker has mmljax {installed} and the client {version}. Install "
                "the same version on both."
            )
        return getattr(importlib.import_module(f"mmljax._studies.{module}"), function)(*arguments)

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
