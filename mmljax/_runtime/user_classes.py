"""Programs are kept by the classes that they use, and a user's class can change behaviour.

When one has, an edition number that every program's key includes moves on.
"""

import contextlib
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

_fingerprints: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_editions = itertools.count(1)
_edition = 0
_probing = threading.local()


def watch(cls: type, fingerprint: Callable[[], Hashable]) -> None:
    """Start a new edition if the fingerprint of ``cls`` differs from that at its last use."""
    global _edition
    if getattr(_probing, "active", False):
        return
    _probing.active = True
    try:
        now = fingerprint()
    finally:
        _probing.active = False
    if _fingerprints.setdefault(cls, now) != now:
        _fingerprints[cls], _edition = now, next(_editions)


def edition() -> int:
    return _edition


@functools.cache
def _context() -> Any:
    # Making one changes the key of every program, even that of a user's jit now being traced.
    return jax.make_user_context(0)


def in_this_edition() -> Any:
    """A context in which JAX reuses no trace of an earlier edition."""
    return _context()(_edition) if _edition else contextlib.nullcontext()
