"""Uniform draws that no JAX setting changes, and any slice of them without the rest.

This is Threefry-2x32 (Salmon et al. 2011) with its rounds unrolled, which XLA vectorises;
JAX's own CPU version is a loop that costs as much as the fit it feeds. It gives the numbers
that ``jax.random.uniform`` gives under JAX's default settings.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import on_cpu

THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """Two random words from a key's two and a pair of counters, in JAX or NumPy."""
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
    high, low = threefry(jax.random.key_data(key), first, second)
    half_step = np.asarray(np.finfo(dtype).eps / 2, dtype)
    if dtype != np.float64:
        bits = (high ^ low) >> 9
    elif on_cpu():
        bits = ((high.astype(np.uint64) << 32) | low.astype(np.uint64)) >> 12
    else:
        # The same numbers without a 64-bit bitcast, which TPUs have refused.
        return high.astype(dtype) * 2.0**-32 + (low >> 12).astype(dtype) * 2.0**-52 + half_step
    # One long chain from counter to lifetime would leave the processor waiting on itself.
    bits = lax.optimization_barrier(bits)
    one = np.ones((), dtype).view(bits.dtype)
    return lax.bitcast_convert_type(bits | one, dtype) - (1 - half_step)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1."""
    size = math.prod(shape)
    if not _is_threefry(key) or size >= 2**32:
        with jax.threefry_partitionable(True):
            return jax.random.uniform(key, shape, dtype) + np.finfo(dtype).eps / 2
    position = lax.iota(np.uint32, size).reshape(shape)
    return uniform_of_pair(key, jnp.zeros_like(position), position, dtype)


def half_open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that may be 0."""
    return open_uniform(key, shape, dtype) - np.finfo(dtype).eps / 2


def split(key: Array, count: int = 2) -> Array:
    """What ``jax.random.split`` gives under JAX's default settings."""
    if not _is_threefry(key):
        return jax.random.split(key, count)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(count, dtype=np.uint32))


def _is_threefry(key: Array) -> bool:
    return jax.random.key_impl(key) == THREEFRY
