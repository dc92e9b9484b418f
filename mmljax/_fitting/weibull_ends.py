"""The Weibull's information summed over the ends of a test, restated for speed.

Its integrand is the density times a power of ``b = 1 + w - centre``, which is linear in the log
time. So ten sums give all fifteen derivatives, and a point takes two exponentials.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from .._model.families.coefficients import WEIBULL
from .._numerics.elementary import rationals
from .._numerics.jet import Jet, chain_two
from .._numerics.reductions import reduce_rows
from .._numerics.shapes import Each, Rows
from .points import Points, held_below

_FOLD = 5


def information_sums(
    points: Points, shape: Jet, offset: Jet, top: Each, centre: Each, log_unit: Each
) -> list[Jet]:
    """The weighted sums of the information's three entries, over censoring times ``points``.

    They are about ``centre`` and divided by ``exp(log_unit)``, with ``w`` held below ``top``.
    """
    unit = jnp.exp(log_unit)

    def summed(x: Rows, weight: Rows) -> tuple[Array, ...]:
        w = held_below(shape.value[None] * x - offset.value[None], top[None])
        scaled = lax.optimization_barrier(jnp.exp(w - log_unit[None]))
        hazard = scaled * unit[None]
        *kernel, alive = lax.optimization_barrier((*rationals(hazard, WEIBULL), jnp.exp(-hazard)))
        b, mass = lax.optimization_barrier((w + (1 - centre)[None], weight * scaled))
        values = reduce_rows(_entries, (b, mass, *kernel), fold=_FOLD)
        first = reduce_rows(lambda b, m, s: _powers(m * s, b, 5), (b, mass, alive), fold=_FOLD)
        second = reduce_rows(
            lambda b, m, s, h: _powers(m * s * h, b, 5), (b, mass, alive, scaled), fold=_FOLD
        )
        return *values, *first, *(y * unit for y in second)

    def at_zero() -> tuple[Array, ...]:
        assert points.total is not None
        return summed(jnp.zeros_like(top)[None], points.total[None])

    if points.lumped is None:
        sums = summed(*points[:2])
    else:
        sums = lax.cond(points.lumped, at_zero, lambda: summed(*points[:2]))
    values, slopes, steeper = sums[:3], sums[3:8], sums[8:]
    origin, spread = 1 - centre - offset.value, 1 / shape.value

    def times_x(moments: list) -> list:
        return [(higher - origin * lower) * spread for lower, higher in itertools.pairwise(moments)]

    def entry(power: int) -> Jet:
        slope = list(slopes[power : power + 2])
        # The integrand's derivative, times b to the powers 0, 1 and 2.
        bend = [
            slopes[power + i] - steeper[power + i] + (power * slopes[power + i - 1] if power else 0)
            for i in range(3)
        ]
        mixed = times_x(bend)
        return chain_two(
            shape,
            offset,
            values[power],
            (times_x(slope)[0], -slope[0]),
            (times_x(mixed)[0], -mixed[0], bend[0]),
        )

    return [entry(power) for power in range(3)]


def _entries(b: Rows, mass: Rows, aa: Rows, ab: Rows, bb: Rows) -> list[Rows]:
    moved = ab + b * aa
    return [mass * aa, mass * moved, mass * (bb + b * (ab + moved))]


def _powers(first: Rows, b: Rows, count: int) -> list[Rows]:
    found = [first]
    while len(found) < count:
        found.append(found[-1] * b)
    return found
