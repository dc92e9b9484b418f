"""On an accelerator, a block is as many datasets as fit in a share of the device's memory."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .devices import memory_of, working_devices
from .padding import power_of_two_below
from .user_classes import edition
from .working_memory import peak_bytes

# The rest is for a second thread's block, for derivatives, and for the user's own arrays.
_SHARE_OF_DEVICE = 1 / 32
# For a device that does not say: what JAX takes of a GPU of 80 GB.
_ASSUMED_DEVICE_BYTES = 60 * 2**30


def block_bytes(device: Any) -> float:
    """The working memory that one block may take."""
    return _SHARE_OF_DEVICE * (memory_of(device) or _ASSUMED_DEVICE_BYTES)


def rows_that_fit(function: Callable, static: Hashable, most: int, block: Any, shared: Any) -> int:
    """``most``, or as many fewer datasets as the trace of ``function`` shows there is room for.

    ``block`` is its ``(data, each)`` for any number of datasets. Only shapes and dtypes are read.
    """
    allowed, rows = min(map(block_bytes, working_devices())), most
    common = jax.tree.map(lambda x: _form(jax.typeof(x), jax.typeof(x).shape), shared)
    # Work that bounds its own arrays does not shrink in step with its block, so the first cut may
    # not do. Later ones are bolder, since each takes a trace.
    while rows > 1:
        own = jax.tree.map(lambda x: _form(x, (rows, *x.shape[1:])), block)  # noqa: B023
        forms, structure = jax.tree.flatten((*own, common))
        context = (jax.enable_x64.value, edition())
        needed = _bytes_needed(function, static, structure, tuple(forms), context)
        if needed <= allowed:
            break
        room = int(rows * allowed / needed)
        step = power_of_two_below(room / 8 if rows == most else room)
        rows = max(1, room - room % step)
    return rows


def _form(like: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, like.dtype, weak_type=getattr(like, "weak_type", False))


@functools.lru_cache(maxsize=256)
def _bytes_needed(
    function: Callable, static: Hashable, structure: Any, forms: tuple, _context: Hashable
) -> int:
    trace = jax.make_jaxpr(functools.partial(function, static))
    return peak_bytes(trace(*jax.tree.unflatten(structure, forms)))
