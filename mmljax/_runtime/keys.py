"""Random keys from what users give, whatever JAX's default generator is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.uniforms import THREEFRY


def as_key(key: Any) -> jax.Array:
    """A typed random key, from a key of either kind or an integer seed."""
    if isinstance(key, int | np.integer):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"A seed must fit in 64 bits, but got {key}.")
        key = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if is_key(key):
        return key
    if getattr(key, "dtype", None) == np.uint32:
        return jax.random.wrap_key_data(key, impl=THREEFRY if key.shape[-1:] == (2,) else None)
    raise TypeError(f"key must be a JAX random key or an integer seed, not {key!r}.")


def is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def host_array(x: Any) -> np.ndarray:
    """``x`` in NumPy; a typed key gives its raw data."""
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(x) if is_key(x) else x)
