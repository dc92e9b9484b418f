"""Gamma draws by Marsaglia and Tsang's (2000) method, a whole array at a time.

``jax.random.loggamma`` runs one rejection loop per draw, which on CPUs took most of the
importance sampler's time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .elementary import log
from .uniforms import open_uniform


def log_gamma_draws(keys: Array, sizes: Array, draws: int) -> Array:
    """For each dataset's key and row of ``sizes``; shaped (size, draw, dataset)."""
    return jax.vmap(lambda key, row: _draw(key, row[:, None], draws), out_axes=-1)(keys, sizes)


def _draw(key: Array, size: Array, draws: int) -> Array:
    shape, dtype = (len(size), draws), size.dtype
    # The method needs a size of 1 or more: Gamma(a) is Gamma(a + 1) times U ** (1 / a).
    d = size + 2 / 3
    fixed = lax.stop_gradient(d)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, accepted = state
        key, first, second = jax.random.split(key, 3)
        x = jax.random.normal(first, shape, dtype)
        v = (1 + x * lax.rsqrt(9 * fixed)) ** 3
        bound = x * x / 2 + fixed * (1 - v + log(v))
        taken = jnp.isnan(accepted) & (log(open_uniform(second, shape, dtype)) < bound)
        return key, jnp.where(taken, v, accepted)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.any(jnp.isnan(state[1]) & jnp.isfinite(fixed))

    key, v = lax.while_loop(unfinished, propose, (key, jnp.full(shape, jnp.nan, dtype)))
    return log(d * v) + log(open_uniform(key, shape, dtype)) / size
