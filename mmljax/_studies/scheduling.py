"""A study's tasks, kept in flight on some backend, and the backend of this machine's threads."""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from .._runtime.devices import working_devices
from .._runtime.threads import hand_over, worker_count
from .kernel import Runner, Tally


class Task(NamedTuple):
    cell: int
    start: int
    stop: int


class Backend(NamedTuple):
    submit: Callable[[Task], Any]  # gives a future
    capacity: Callable[[], int]
    result: Callable[[Any], Tally]  # waits for a future

    def results(self, tasks: Iterable[Task]) -> Generator[tuple[Task, Tally], None, None]:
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
                yield task, self.result(future)
        finally:
            for _, future in waiting:
                future.cancel()


@contextlib.contextmanager
def local_backend(runner: Runner, workers: int | None) -> Iterator[Backend]:
    devices = working_devices()
    # One to spare, so that no core idles while the last program compiles.
    workers = workers or worker_count(len(devices)) + 1
    turns = itertools.cycle(devices)
    with ThreadPoolExecutor(workers) as pool:

        def submit(task: Task) -> Future:
            return hand_over(pool, functools.partial(runner.run, *task, next(turns)))

        yield Backend(submit, lambda: workers, Future.result)
