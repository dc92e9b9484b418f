"""Listings kept on disk, so that a later process need not trace them again.

They hold no machine code, so any processor can run them and hosts can share a folder. They
hold no user's code either, so the package's own files decide what they compute.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import stat
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

MOST_BYTES = 32 * 2**20
_PACKAGE = Path(__file__).parents[1]
_OWN_CODE = (_PACKAGE.name, "builtins", "copyreg", "numpy")
_ENTRY = re.compile(r"[0-9a-f]{40}\..*")


class _OwnPickler(pickle.Pickler):
    fast = True  # equal values then give equal bytes

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType)
        if named and value.__module__.partition(".")[0] not in _OWN_CODE:
            raise pickle.PicklingError("a user's code can change under its name")
        return NotImplemented


@functools.cache
def _installation() -> bytes:
    versions = (jax.__version__, np.__version__, sys.version_info[:2], jax.default_backend())
    digest = hashlib.sha256(repr(versions).encode())
    for file in sorted(_PACKAGE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


def name_for(description: Any) -> str | None:
    """The file name of what ``description`` identifies, if it may be kept."""
    content = io.BytesIO()
    try:
        _OwnPickler(content).dump(description)
        return hashlib.sha256(_installation() + content.getvalue()).hexdigest()[:40] + ".steps"
    except (pickle.PicklingError, TypeError, AttributeError, OSError):
        return None


def _only_ours(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _cannot_be_swapped(folder: Path) -> bool:
    """Whether no other user can rename anything on the way to ``folder``."""
    for status in (parent.stat() for parent in folder.parents):
        shared = (
            status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not status.st_mode & stat.S_ISVTX
        )
        if shared or status.st_uid not in (0, os.geteuid()):
            return False
    return True


def _folder() -> Path | None:
    """Loading a file runs what is in it, so only a folder that is ours alone will do."""
    if os.environ.get("MMLJAX_NO_CACHE") or not hasattr(os, "geteuid"):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = (root / "mmljax").resolve()
        folder.mkdir(0o700, exist_ok=True)
        if _only_ours(folder.stat()) and _cannot_be_swapped(folder):
            return folder
    return None


def load(name: str) -> Any:
    """What was saved, or ``None``: whatever is wrong with a file, tracing again is the remedy."""
    folder = _folder()
    if folder is None:
        return None
    with contextlib.suppress(Exception), (folder / name).open("rb") as file:
        digest, content = file.read(32), file.read()
        if _only_ours(os.fstat(file.fileno())) and hashlib.sha256(content).digest() == digest:
            with contextlib.suppress(OSError):
                os.utime(folder / name)
            return pickle.loads(content)
    return None


def save(name: str, value: Any) -> None:
    folder = _folder()
    if folder is None:
        return
    with contextlib.suppress(OSError, pickle.PicklingError):
        content = pickle.dumps(value)
        handle, temporary = tempfile.mkstemp(prefix=f"{name}.", dir=folder)
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(temporary, folder / name)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Remove the files used longest ago, down to the limit."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
