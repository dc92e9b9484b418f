"""Gamma draws by Marsaglia and Tsang's (2000) method, a whole array at a time.

``jax.random.loggamma`` runs one rejection loop per draw, which on CPUs took most of the
importance sampler's time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log
from .loops import while_loop
from .uniforms import half_open_uniform, open_uniform, split


def log_gamma_draws(keys: Array, sizes: Array, draws: int) -> Array:
    """The logs of gamma draws, from each dataset's key and its row of shapes, ``sizes``.

    The result is shaped (size, draw, dataset).
    """
    return jax.vmap(lambda key, row: _draw(key, row[:, None], draws), out_axes=-1)(keys, sizes)


def _normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """What ``jax.random.normal`` gives under JAX's default settings."""
    low = np.nextafter(np.asarray(-1, dtype), np.asarray(0, dtype))
    return 2**0.5 * lax.erf_inv(half_open_uniform(key, shape, dtype) * (1 - low) + low)


def _draw(key: Array, size: Array, draws: int) -> Array:
    shape, dtype = (len(size), draws), size.dtype
    # The method needs a size of 1 or more: Gamma(a) is Gamma(a + 1) times U ** (1 / a).
    d = size + 2 / 3
    fixed = lax.stop_gradient(d)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, accepted = state
        key, first, second = split(key, 3)
        x = _normal(first, shape, dtype)
        v = (1 + x * lax.rsqrt(9 * fixed)) ** 3
        bound = x * x / 2 + fixed * (1 - v + log(v))
        taken = jnp.isnan(accepted) & (log(open_uniform(second, shape, dtype)) < bound)
        return key, jnp.where(taken, v, accepted)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.any(jnp.isnan(state[1]) & jnp.isfinite(fixed))

    key, v = while_loop(unfinished, propose, (key, jnp.full(shape, jnp.nan, dtype)))
    return log(d * v) + log(open_uniform(key, shape, dtype)) / size
