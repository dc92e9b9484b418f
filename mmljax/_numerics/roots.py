"""One-variable solvers, elementwise over arrays."""

from collections.abc import Callable
from typing import Any

import jax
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

    It has the implicit first derivative. A ``rough`` root has none, and is good to about 1e-4
    scales. A root beyond about 1e25 scales is reported as infinite, a failure as NaN.
    """
    tolerance = 2e-2 if rough else 1e-8 if start.dtype == np.float64 else 2e-4
    root, _ = search_for_root(
        lambda x, _: (*slope_of(function, x), None), start, scale, tolerance, None
    )
    return root if rough else moving_with(function, root, start)


def search_for_root(
    evaluate: Callable[[Array, Any], tuple[Array, Array, Any]],
    start: Array,
    scale: Array,
    tolerance: float,
    memory: Any,
) -> tuple[Array, Any]:
    """``find_root`` without a derivative, and the last ``memory``.

    ``evaluate(x, memory)`` gives the value, a slope that may be approximate, and the next memory.
    This is Newton's method, kept inside a bracket, on an asinh scale so that distant roots take
    few steps. It stops after a step of less than ``tolerance`` on that scale.
    """
    start, scale, memory = lax.stop_gradient((start, scale, memory))
    reach = 60.0

    def advance(state: tuple) -> tuple:
        steps, z, low, high, done, memory = state
        value, slope, learnt = lax.stop_gradient(evaluate(start + scale * jnp.sinh(z), memory))
        slope *= scale * jnp.cosh(z)
        low, high = jnp.where(value < 0, z, low), jnp.where(value > 0, z, high)
        limit = 1.5 + jnp.abs(z) / 2
        step = jnp.where(slope > 0, -value / slope, -jnp.sign(value) * limit)
        step = jnp.where(jnp.isnan(step), -jnp.sign(value) * limit, jnp.clip(step, -limit, limit))
        inside = ((z + step > low) & (z + step < high)) | (jnp.abs(step) < tolerance)
        following = jnp.where(inside | jnp.isnan(value), z + step, (low + high) / 2)
        moving = (jnp.abs(following - z) >= tolerance) & (jnp.abs(following) < reach)
        z, memory = jax.tree.map(
            lambda old, new: jnp.where(jnp.broadcast_to(done, old.shape), old, new),
            (z, memory),
            (following, learnt),
        )
        return steps + 1, z, low, high, done | ~moving, memory

    zero = jnp.zeros_like(start * scale)
    state = (jnp.int32(0), zero, zero - 4 * reach, zero + 4 * reach, zero != 0, memory)
    _, z, _, _, done, memory = while_loop(
        lambda s: (s[0] < _MAX_STEPS) & ~jnp.all(s[4]), advance, state
    )
    root = jnp.where(jnp.abs(z) < reach, start + scale * jnp.sinh(z), z * jnp.inf)
    return jnp.where(done, root, jnp.nan), memory


def moving_with(function: Callable[[Array], Array], root: Array, harmless: Array) -> Array:
    """``root``, a zero of ``function``, with its implicit first derivative attached.

    Where it is not finite, the function is evaluated at ``harmless`` instead.
    """
    finite = jnp.isfinite(root)
    value, slope = slope_of(function, lax.stop_gradient(jnp.where(finite, root, harmless)))
    slope = lax.stop_gradient(slope)
    return jnp.where(finite, _moved_by(root, -value / jnp.where(slope > 0, slope, jnp.inf)), root)


@jax.custom_jvp
def _moved_by(root: Array, step: Array) -> Array:
    """``root``, with the derivative of ``step``. Otherwise the step is never computed."""
    return root


_moved_by.defjvp(lambda primals, tangents: (_moved_by(*primals), tangents[1]))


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
