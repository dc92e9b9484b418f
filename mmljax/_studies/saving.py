"""When a study's progress is saved: at intervals, at the end, and on SIGTERM."""

import contextlib
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from .checkpoint import Checkpoint, Progress


class _Saver:
    def __init__(self, file: Checkpoint, progress: Progress) -> None:
        self.file, self.progress, self.stored = file, progress, list(progress.cells)
        self.last, self.warned = -math.inf, False
        self.busy = False
        self.deferred: Callable[[], None] | None = None

    def save(self) -> None:
        """A failure costs the safety net, and so must not cost the study too."""
        cells, self.busy = list(self.progress.cells), True
        try:
            if [done for done, _ in cells] != [done for done, _ in self.stored]:
                self.file.save(Progress(cells))
                self.stored = cells
        except OSError as error:
            if not self.warned:
                self.warned = True
                text = f"Progress could not be saved to {self.file.path}, but the study goes on: "
                warnings.warn(f"{text}{error}", RuntimeWarning, stacklevel=2)
        finally:
            self.busy, self.last = False, time.monotonic()
            deferred, self.deferred = self.deferred, None
            if deferred is not None:
                deferred()


@contextlib.contextmanager
def _saving_on_termination(saver: _Saver) -> Iterator[None]:
    """After the save, the signal does whatever it would have done."""
    before = signal.getsignal(signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread() or before in (
        signal.SIG_IGN,
        None,
    ):
        yield
        return

    def handle(number: int, frame: Any) -> None:
        if saver.busy:
            saver.deferred = lambda: handle(number, frame)
            return
        try:
            saver.save()
        finally:
            if callable(before):
                before(number, frame)
            else:
                signal.signal(signal.SIGTERM, before)
                signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextlib.contextmanager
def saving(
    file: Checkpoint | None, progress: Progress, seconds: float
) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step of ``progress``."""
    if file is None:
        yield lambda: None
        return
    saver = _Saver(file, progress)
    with _saving_on_termination(saver):
        try:
            yield lambda: saver.save() if time.monotonic() - saver.last >= seconds else None
        finally:
            saver.save()
