"""The two iterations for the Weibull ML shape that Wang, Keats and Leu compare.

Log times are centred on the failures' mean. As printed, their Newton-Raphson step (eq. 9)
depends on the time unit; centred, neither it nor the simple iterative procedure (eq. 10)
does.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.loops import while_loop
from .charts import WeibullChart

SOLVERS = ("newton_raphson", "sip")
MAX_STEPS = 1000


def iterate(
    solver: str, chart: WeibullChart, start: Array, tolerance: float | None, active: Array
) -> tuple[Array, Array, Array]:
    """The shape, the steps taken, and whether a step fell below ``tolerance``."""
    relative = 1e-12 if start.dtype == np.float64 else 4e-6

    def running(state: tuple) -> Array:
        _, steps, live, _ = state
        return jnp.any(live) & (jnp.max(steps) < MAX_STEPS)

    def advance(state: tuple) -> tuple:
        shape, steps, live, converged = state
        offset = chart.view((jnp.zeros_like(shape), jnp.log(shape))).offset
        # The mean and variance of the log times, weighted by time ** shape.
        mean = offset.gradient[1] / shape - chart.totals.mean
        variance = (offset.hessian[2] - offset.gradient[1]) / shape**2
        if solver == "sip":
            following = (shape + 1 / mean) / 2
        else:
            following = shape + (1 - shape * mean) / (shape * (variance + mean**2))
        valid = (following > 0) & (following < jnp.inf)
        small = jnp.abs(following - shape) < (tolerance or relative * shape)
        return (
            jnp.where(live, following, shape),
            steps + live.astype(np.int32),
            live & valid & ~small,
            converged | (live & valid & small),
        )

    state = (start, jnp.zeros_like(start, np.int32), active, active & False)
    shape, steps, _, converged = while_loop(running, advance, state)
    return shape, steps, converged
