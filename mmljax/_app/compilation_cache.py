"""The command keeps its compiled programs in JAX's cache, which is keyed by the program.

This sets up a whole process before JAX is imported, so the library never calls it.
"""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 2**28
# Lines of /proc/cpuinfo that say what machine code will run.
_FEATURES = re.compile(r"^(?:model name|flags|Features|CPU part|isa|cpu)\s*:.*", re.MULTILINE)
_FAULT = "Error (reading|writing) persistent compilation cache"


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """A context for the command's run. Without a usable folder, it only runs more slowly."""
    folder = _folder()
    if folder is None:
        yield
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    # At each load XLA logs an error, taking its own tuning hints for features that we lack.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    damaged, show = False, warnings.showwarning

    def show_others(message: Any, *details: Any, **options: Any) -> None:
        nonlocal damaged
        if re.match(_FAULT, str(message)):
            damaged = True
        else:
            show(message, *details, **options)

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = show_others
    yield
    # JAX compiles again past a damaged entry, but never replaces it, nor says which it is.
    if damaged:
        trim(folder, 0)
    trim(folder.parent, MOST_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the programs used longest ago, until the rest take at most so many bytes.

    JAX's own limit would need another package, and a lock.
    """
    entries = []
    for path in folder.rglob("*-cache"):
        # Another command may be trimming too.
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += max(size, 1)
        if total > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _folder() -> Path | None:
    if os.environ.get("MMLJAX_NO_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(os.environ.get("XDG_CACHE_HOME", ""))
        ours = (root if root.is_absolute() else Path.home() / ".cache") / "mmljax"
        folder = ours / _processor_name()
        for path in (ours, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(path):
                return None
        return folder
    return None


def _is_private(folder: Path) -> bool:
    """Loading a program runs it, so nobody else may be able to leave one."""
    status = folder.stat()
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o022
    )


def _processor_name() -> str:
    """A home may be shared by machines, and one's machine code can crash another."""
    features = set()
    with contextlib.suppress(OSError):
        features = set(_FEATURES.findall(Path("/proc/cpuinfo").read_text(errors="replace")))
    described = sorted(features) or [platform.node(), platform.processor()]
    return f"{platform.machine()}-{hashlib.sha256(repr(described).encode()).hexdigest()[:16]}"
