"""Say on a terminal what a long wait is for. This file must not import JAX: that is one wait."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Iterator

_PATIENCE_SECONDS = 1.5
_REFRESH_SECONDS = 0.25

_activities: list[str] = []
_watching = threading.Lock()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def _write(text: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


def _watch(finished: threading.Event) -> None:
    shown, delay = "", _PATIENCE_SECONDS
    while not finished.wait(delay):
        latest = f"mmljax: {''.join(_activities[-1:])} ..."[
            : shutil.get_terminal_size().columns - 1
        ]
        if latest != shown:
            _write(f"\r{latest:{len(shown)}}")
        shown, delay = latest, _REFRESH_SECONDS
    if shown:
        _write(f"\r{'':{len(shown)}}\r")


@contextlib.contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """A context that names ``activity`` on a terminal, if the wait grows long.

    When these are nested, the outermost keeps the time and shows the innermost's activity.
    """
    if not _on_terminal():
        yield
        return
    with contextlib.ExitStack() as stack:
        _activities.append(activity)
        stack.callback(_activities.remove, activity)
        if _watching.acquire(blocking=False):
            stack.callback(_watching.release)
            finished = threading.Event()
            watcher = threading.Thread(target=_watch, args=(finished,), daemon=True)
            # Some versions of Python start no thread once the main one has ended.
            with contextlib.suppress(RuntimeError):
                watcher.start()
                stack.callback(watcher.join)
                stack.callback(finished.set)
        yield
