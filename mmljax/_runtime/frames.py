"""Room on Python's stack for the deep calls of a trace.

CPython keeps frames in blocks of 16 KB, and maps and unmaps a block each time that a call crosses
the end of one. That takes about a twelfth of a trace. A large frame gets a block of twice its
size, whose other half then holds every call below it.
"""

from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def with_room(function: Callable[[], Result]) -> Result:
    """``function()``, with a megabyte of stack ready for its calls."""
    return function()


with_room.__code__ = with_room.__code__.replace(co_stacksize=2**17)
