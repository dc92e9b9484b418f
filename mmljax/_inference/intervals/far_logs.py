"""The log of a law's parameter at coordinates so far out that the parameter overflows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_HALVINGS = 48


def logs_along(parameter: Callable[[Array], Array], start: Array, moves: Array) -> Array:
    """The log of ``parameter`` at ``start`` plus each column of ``moves``.

    A move is halved until floats hold the parameter, and its log goes on from there in a straight
    line. That is exact for a coordinate that is a log, and to rounding for log odds.
    """
    lengths = jnp.maximum(jnp.max(jnp.abs(moves), 0), 1)[None]
    directions = moves[:, None] / lengths[None]

    def log_at(distances: Array) -> Array:
        points = start[:, None, None] + distances[None] * directions
        return jnp.log(parameter(points.reshape(len(start), -1))).reshape(distances.shape)

    distances = lengths * (0.5 ** np.arange(_HALVINGS)).astype(start.dtype)[:, None]
    logs, slopes = jax.jvp(log_at, (distances,), (jnp.ones_like(distances),))
    onward = logs + jnp.where(distances < lengths, slopes * (lengths - distances), 0)
    # The margin leaves room for the slope. The log of a negative parameter stays NaN.
    held = ~(jnp.abs(logs) > 0.8 * np.log(np.finfo(start.dtype).max).item())
    return jnp.take_along_axis(onward, jnp.argmax(held, 0)[None], 0)[0]
