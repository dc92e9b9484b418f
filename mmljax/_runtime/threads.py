"""Worker threads."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from .._numerics.backend import on_cpu
from .processor import cores
from .settings import current_settings, under_settings


def worker_count(devices: int) -> int:
    """How many threads to use: two per accelerator, or one per core on CPUs.

    There XLA keeps a small block on one core.
    """
    return max(cores(), devices) if on_cpu() else 2 * max(devices, 1)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    # Enough for either kind of device. A thread starts only when there is work for it.
    return ThreadPoolExecutor(max(cores(), 2 * jax.local_device_count()), "mmljax")


def hand_over(pool: ThreadPoolExecutor, work: Callable[[], Any]) -> Future:
    """``pool.submit(work)``, under the caller's JAX settings.

    Once the main thread has ended pools refuse, and the caller works.
    """
    future: Future = Future()
    settings = current_settings()
    # A pool that cannot start a thread refuses too, yet keeps the work in its queue.
    unclaimed = threading.Lock()

    def run() -> None:
        if unclaimed.acquire(blocking=False) and future.set_running_or_notify_cancel():
            try:
                future.set_result(under_settings(settings)(work)())
            except BaseException as error:
                future.set_exception(error)

    with contextlib.suppress(RuntimeError):
        pool.submit(run)
        return future
    run()
    return future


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

    others = min(worker_count(devices), len(tasks)) - 1
    helpers = [hand_over(_helpers(), drain) for _ in range(others)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
