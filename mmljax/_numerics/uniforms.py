"""Any slice of a long array of JAX uniforms, without the rest.

This is Threefry-2x32 (Salmon et al. 2011) with its rounds unrolled, which XLA vectorises;
JAX's own CPU version is a loop that costs as much as the fit it feeds. It gives the same
numbers as ``jax.random.uniform``, so a study draws what ``simulate`` would.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _threefry(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    schedule = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)]
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x, y


def uniform_at(key: Array, position: Array, dtype: Any) -> Array:
    """``open_uniform(key, shape, dtype).ravel()[position]``, for uint64 positions."""
    return uniform_of_pair(
        key, (position >> 32).astype(np.uint32), position.astype(np.uint32), dtype
    )


def uniform_of_pair(key: Array, first: Array, second: Array, dtype: Any) -> Array:
    """One uniform, never 0 or 1, for each pair of uint32 counters."""
    high, low = _threefry(jax.random.key_data(key), first, second)
    if dtype == np.float64:
        bits = ((high.astype(np.uint64) << 32) | low.astype(np.uint64)) >> 12
    else:
        bits = (high ^ low) >> 9
    # One long chain from counter to lifetime would leave the processor waiting on itself.
    bits = lax.optimization_barrier(bits)
    one = np.ones((), dtype).view(bits.dtype)
    return lax.bitcast_convert_type(bits | one, dtype) - np.asarray(
        1 - np.finfo(dtype).eps / 2, dtype
    )


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype) + np.finfo(dtype).eps / 2
