"""The further local minima that the half-Cauchy prior can create."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.elementary import log
from .._numerics.jet import Pair
from .._numerics.newton import Minimum
from .charts import CentredChart, Totals

# A first search that needs more evaluations than this is better restarted.
PATIENCE = 25


def lowest_minimum(
    first: Minimum,
    unit: Array,
    totals: Totals,
    centred: Callable[[], CentredChart],
    descend: Callable[[CentredChart, Pair, Array], Minimum],
    active: Array,
) -> Minimum:
    """The lowest of ``first`` and the minima from further starts, where any could exist.

    ``unit`` is the prior's centre on the chart's log time scale.
    """
    n, failures, mean = totals
    spread, offset = jnp.exp(-first.point[1]), first.extras[1]
    # The prior pulls on the location with at most 1 nat per unit. From afar the data pull
    # back with about (failures - 2) / distance, and from nearby with distance / variance.
    far = 2 * jnp.abs(unit - offset * spread) > failures - 2
    vague = spread**2 * (1 + offset**2) > failures
    doubtful = active & (~first.converged | far | vague)
    # One failure leaves so little that the information term can add a dip of its own.
    lone = doubtful & (failures < 2)

    def search() -> Minimum:
        chart, zero = centred(), jnp.zeros_like(unit)
        # Wide enough to span the gap, and wider if survivors lie beyond the prior's centre.
        wide = jnp.maximum(
            jnp.abs(unit - mean) + 1 / failures, -unit * jnp.maximum(n / failures - 1, 1)
        )
        narrow = jnp.where(mean < 0, -mean, spread) / 10
        starts = [
            # A first search that stalled in a curved valley goes on where that is straight.
            (offset * spread, spread, active & ~first.converged),
            (unit, wide, doubtful),
            (zero, narrow, lone),
            (unit, zero + 1, lone),
        ]

        def try_start(best: Minimum, start: tuple) -> tuple[Minimum, None]:
            centre, width, wanted = start
            other = descend(dataclasses.replace(chart, centre=centre), (zero, -log(width)), wanted)
            # Two searches may end at one minimum; only a real gain replaces a converged one.
            margin = 100 * np.finfo(unit.dtype).eps * (n + jnp.abs(other.value))
            better = wanted & (
                other.value + jnp.where(best.converged, margin, -margin) < best.value
            )
            chosen = jax.tree.map(lambda x, y: jnp.where(better, x, y), other, best)
            steps = best.iterations + jnp.where(wanted, other.iterations, 0)
            return chosen._replace(iterations=steps), None

        return lax.scan(try_start, first, tuple(map(jnp.stack, zip(*starts, strict=True))))[0]

    return lax.cond(jnp.any(doubtful), search, lambda: first)
