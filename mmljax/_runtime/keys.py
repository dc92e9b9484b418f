"""Random keys from what users give."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_key(key: Any) -> jax.Array:
    """A typed random key, from a key of either kind or an integer seed."""
    if isinstance(key, int | np.integer):
        with jax.enable_x64(True):
            return jax.random.key(key)
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key or an integer seed, not {key!r}.")
