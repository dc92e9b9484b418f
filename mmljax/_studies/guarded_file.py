"""A file that one process at a time replaces, whole or not at all."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

_REPLACE_ATTEMPTS = 8


class InUse(Exception):
    pass


def _try_to_lock(handle: int) -> None:
    """The system drops these locks when their process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _locked_handle(lock: Path) -> int | None:
    """``None`` in a folder that cannot be written, or that has no locks."""
    while True:
        try:
            handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            _try_to_lock(handle)
            # Its last holder may have removed the file between our opening and locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(handle), lock.stat()):
                    return handle
        except OSError as error:
            os.close(handle)
            if isinstance(error, BlockingIOError | PermissionError):
                raise InUse from None
            return None
        os.close(handle)


@contextlib.contextmanager
def held(path: Path) -> Iterator[None]:
    """Raises ``InUse`` if another thread or process holds ``path``."""
    lock = path.with_name(f".{path.name}.lock")
    handle = _locked_handle(lock)
    try:
        yield
    finally:
        if handle is not None:
            # Windows removes no open file, and an empty one does no harm.
            with contextlib.suppress(OSError):
                lock.unlink()
            os.close(handle)


def write_atomically(path: Path, text: str) -> None:
    """A reader, or a crash, sees the old file or the new one and never a part."""
    temporary = path.with_name(f".{path.name}.{os.urandom(6).hex()}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            if path.exists():
                _copy_access(path, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.chown(target, -1, source.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(source, target)


def _replace(source: Path, target: Path) -> None:
    # Windows refuses while a reader has the file open.
    for attempt in range(_REPLACE_ATTEMPTS - 1):
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(0.01 * 2**attempt)
    os.replace(source, target)
