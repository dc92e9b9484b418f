"""Where a study's runs of replicates go: this machine's threads, or a Dask cluster."""

import collections
import contextlib
import functools
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from .._runtime.threads import worker_count
from .kernel import Cell, Design, Tally, run_replicates


class Task(NamedTuple):
    cell: int
    start: int
    stop: int


class Backend(NamedTuple):
    submit: Callable[[Task], Any]  # gives a future
    capacity: Callable[[], int]

    def results(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Tally]]:
        """In the order given, with a bounded number of tasks in flight."""
        waiting: collections.deque = collections.deque()
        tasks = iter(tasks)
        try:
            while True:
                room = max(0, 4 * self.capacity() - len(waiting))
                waiting.extend((task, self.submit(task)) for task in itertools.islice(tasks, room))
                if not waiting:
                    return
                task, future = waiting.popleft()
                yield task, future.result()
        finally:
            for _, future in waiting:
                future.cancel()


@contextlib.contextmanager
def local_backend(design: Design, cells: Sequence[Cell], workers: int | None) -> Iterator[Backend]:
    devices = jax.local_devices()
    # One to spare, so that no core idles while the last program compiles.
    workers = workers or worker_count(len(devices)) + 1
    turns = itertools.cycle(devices)
    with ThreadPoolExecutor(workers) as pool:

        def submit(task: Task) -> Any:
            return pool.submit(run_replicates, design, cells[task.cell], *task[1:], next(turns))

        yield Backend(submit, lambda: workers)


@contextlib.contextmanager
def dask_backend(design: Design, cells: Sequence[Cell], client: Any) -> Iterator[Backend]:
    try:
        import cloudpickle
        import distributed
    except ImportError as error:
        raise ImportError(
            "A study on a cluster needs Dask: install mmljax's 'dask' extra."
        ) from error
    # Sent with every task and never scattered, so a lost worker takes nothing with it.
    packed = cloudpickle.dumps(design)
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))

        def submit(task: Task) -> Any:
            cell = cloudpickle.dumps(cells[task.cell])
            return client.submit(_run_remotely, packed, cell, *task[1:], pure=False)

        yield Backend(submit, lambda: max(1, sum(client.nthreads().values())))


@functools.lru_cache(maxsize=16)
def _unpacked(design: bytes) -> Design:
    """One object per design in each worker, so that its compilations are reused."""
    return pickle.loads(design)


_device_turns = itertools.count()


def _run_remotely(design: bytes, cell: bytes, start: int, stop: int) -> Tally:
    devices = jax.local_devices()
    device = devices[next(_device_turns) % len(devices)]
    return run_replicates(_unpacked(design), pickle.loads(cell), start, stop, device)
