"""One-variable solvers, elementwise over arrays."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import newton
from .elementary import slope_of
from .jet import Jet, derivatives
from .loops import while_loop

_MAX_STEPS = 100


def find_root(
    function: Callable[[Array], Array], start: Array, scale: Array, rough: bool = False
) -> Array:
    """The zero of an increasing function, expected within a few ``scale`` of ``start``.

    Newton's method, kept inside a bracket, on an asinh scale so that distant roots take
    few steps. A root beyond about 1e25 scales is reported as infinite, a failure as NaN.
    The last step is outside the loop, which gives the implicit first derivative.
    A ``rough`` root has none, and is good to about 1e-4 scales.
    """
    start, scale = lax.stop_gradient((start, scale))
    tolerance = 2e-2 if rough else 1e-8 if start.dtype == np.float64 else 2e-4
    reach = 60.0

    def mapped(z: Array) -> Array:
        return function(start + scale * jnp.sinh(z))

    def advance(state: tuple) -> tuple:
        steps, z, low, high, done = state
        value, slope = lax.stop_gradient(slope_of(mapped, z))
        low, high = jnp.where(value < 0, z, low), jnp.where(value > 0, z, high)
        limit = 1.5 + jnp.abs(z) / 2
        step = jnp.where(slope > 0, -value / slope, -jnp.sign(value) * limit)
        step = jnp.where(jnp.isnan(step), -jnp.sign(value) * limit, jnp.clip(step, -limit, limit))
        inside = ((z + step > low) & (z + step < high)) | (jnp.abs(step) < tolerance)
        following = jnp.where(inside | jnp.isnan(value), z + step, (low + high) / 2)
        moving = (jnp.abs(following - z) >= tolerance) & (jnp.abs(following) < reach)
        return steps + 1, jnp.where(done, z, following), low, high, done | ~moving

    zero = jnp.zeros_like(start * scale)
    state = (jnp.int32(0), zero, zero - 4 * reach, zero + 4 * reach, zero != 0)
    _, z, _, _, done = while_loop(lambda s: (s[0] < _MAX_STEPS) & ~jnp.all(s[4]), advance, state)
    finite = jnp.abs(z) < reach
    root = start + scale * jnp.sinh(jnp.where(finite, z, 0))
    if not rough:
        value, slope = slope_of(function, root)
        slope = lax.stop_gradient(slope)
        root -= (value - lax.stop_gradient(value)) / jnp.where(slope > 0, slope, jnp.inf)
    return jnp.where(done, jnp.where(finite, root, z * jnp.inf), jnp.nan)


def find_minimum(
    function: Callable[[Array], Array], start: Array, active: Array
) -> tuple[Array, newton.Minimum]:
    """The differentiable minimiser of an elementwise function, and the solver's report."""

    def objective(point: tuple[Array, Array]) -> tuple[Jet, tuple]:
        value, slope, curvature = lax.stop_gradient(derivatives(function, point[0]))
        return Jet(value, (slope, 0), (curvature, 0, 0)), ()

    start = lax.stop_gradient(start)
    best = newton.minimise(objective, 0, (start, start), active, second_fixed=True)
    x = best.point[0]
    # Two Newton steps from the minimum carry its first three implicit derivatives.
    for _ in range(2):
        _, slope, curvature = derivatives(function, x)
        x -= slope / curvature
    return x, best


def golden_section(
    function: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> Array:
    """Where a function with one dip in ``[low, high]`` is lowest. Not differentiable."""
    cut = (3 - 5**0.5) / 2

    def advance(_: int, state: tuple) -> tuple:
        # `inner` is the best point so far, and `far` the end that is farther from it.
        near, far, inner, lowest = state
        trial = inner + cut * (far - inner)
        value = lax.stop_gradient(function(trial))
        better = value < lowest
        return (
            jnp.where(better, inner, trial),
            jnp.where(better, far, near),
            jnp.where(better, trial, inner),
            jnp.where(better, value, lowest),
        )

    # The first pass starts from `low` itself, and so only places the first inner point.
    low, high = lax.stop_gradient((low, high))
    return lax.fori_loop(0, steps + 1, advance, (low, high, low, jnp.full_like(low, jnp.inf)))[2]
