"""Which distribution? Point estimates by every method."""

import functools

from ..._moved import moved

__getattr__ = functools.partial(moved, __name__)
