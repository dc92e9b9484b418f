"""Safeguarded Newton's method in several variables, for one dataset or a block at once.

The objective may have a remainder whose Hessian is not given, and is learnt from its gradients
by symmetric rank-one updates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import while_loop
from .shapes import Each, Matrix, Vector
from .small_matrices import dot, outer, restricted, swept, times

MAX_EVALUATIONS = 150


class Expansion(NamedTuple):
    value: Each
    gradient: Vector
    hessian: Matrix

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(*map(jnp.add, self, other))


def expansion_of(function: Callable[[Array], Array], point: Array) -> Expansion:
    """The value, gradient and Hessian of a function of one dataset's point, by autodiff."""

    def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return Expansion(value, gradient, hessian)


class VectorMinimum(NamedTuple):
    point: Vector
    step: Vector  # the last one taken, or the next to try
    value: Each
    converged: Each
    iterations: Each


class _Memory(NamedTuple):
    gradient: Vector
    hessian: Matrix


def largest_last(dtype: np.dtype) -> float:
    """The value of the last variable, a shape, past which a search ends as having run away."""
    return float(np.finfo(dtype).eps) ** -0.4


def _learnt(memory: _Memory, gradient: Vector, step: Vector) -> _Memory:
    miss = gradient - memory.gradient - times(memory.hessian, step)
    along = dot(miss, step)
    sound = along * along > 1e-4 * dot(miss, miss) * dot(step, step)
    update = jnp.where(sound[None, None], outer(miss / along[None], miss), 0)
    return _Memory(gradient, memory.hessian + update)


@jax.jit
def direction(
    gradient: Vector, hessian: Matrix, free: Vector, normal: Vector | None = None
) -> tuple[Vector, Each]:
    """Newton's step, at right angles to ``normal``, and whether the Hessian is positive there."""
    if normal is not None:
        # Stiffness along the normal leaves the step alone, and hides a Hessian that is bad there.
        normal = jnp.where(free, normal, 0)
        stiffness = jnp.max(jnp.abs(hessian), (0, 1)) / dot(normal, normal)
        hessian += outer(normal * stiffness[None], normal)
    inverse, pivots = swept(restricted(hessian, free))
    step = -times(inverse, jnp.where(free, gradient, 0))
    if normal is not None:
        across = times(inverse, normal)
        step -= across * (dot(normal, step) / dot(normal, across))[None]
    return step, jnp.all(pivots > 0, 0)


def minimise(
    objective: Callable[[Vector], Expansion],
    start: Vector,
    free: Vector,
    active: Each,
    tolerance: Each,
    *,
    remainder: Callable[[Vector], tuple[Each, Vector]] | None = None,
    normal: Vector | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
    positive_last: bool = True,
    longest_step: float | None = None,
) -> VectorMinimum:
    """The minimum of ``objective`` plus any ``remainder``, in the ``free`` variables.

    The search stops once a step would gain less than half the ``tolerance``, and takes that step.
    Each pass evaluates one point per dataset: a step that fails is cut to a quarter, so the
    objective may be NaN outside a domain. With ``positive_last`` the last variable is a shape,
    which stays positive and ends the search if it runs away.
    """
    eps = np.finfo(start.dtype).eps

    def searching(best: VectorMinimum) -> Each:
        stalled = jnp.all(jnp.abs(best.step) <= eps * jnp.abs(best.point), 0) & (
            best.iterations > 0
        )
        bounded = best.point[-1] < largest_last(start.dtype) if positive_last else True
        return active & ~best.converged & ~stalled & bounded

    def running(state: tuple) -> Array:
        return (state[0] < max_evaluations) & jnp.any(searching(state[1]))

    def advance(state: tuple) -> tuple:
        passes, best, memory = state
        trial, learnt = best.point + best.step, None
        here = objective(trial)
        if remainder is not None:
            value, gradient = remainder(trial)
            learnt = _learnt(memory, gradient, best.step)
            here = here.plus(Expansion(value, *learnt))
        step, convex = direction(here.gradient, here.hessian, free, normal)
        gain = -dot(here.gradient, step)
        live = searching(best)
        # Near the minimum the change in value is lost in rounding.
        slack = jnp.where(gain < 1e3 * tolerance, 1e3 * tolerance, 0) + 8 * eps * abs(here.value)
        accept = live & (here.value <= best.value + slack) & jnp.isfinite(here.value + gain)
        converged = convex & (gain < tolerance)
        if positive_last:
            step /= jnp.maximum(1, -1.25 * step[-1] / trial[-1])[None]
        if longest_step is not None:
            step /= jnp.maximum(1, jnp.max(jnp.abs(step), 0) / longest_step)[None]
        step, accept, converged = lax.optimization_barrier((step, accept, converged))
        found = VectorMinimum(
            jnp.where(converged[None], trial + step, trial),
            step,
            jnp.where(converged, here.value - gain / 2, here.value),
            converged,
            best.iterations,
        )
        shorter = best._replace(step=jnp.where(live[None], best.step / 4, best.step))
        best, memory = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(accept, new.shape), new, old),
            (found, learnt),
            (shorter, memory),
        )
        return passes + 1, best._replace(iterations=best.iterations + live.astype(np.int32)), memory

    zero = jnp.zeros_like(start)
    steps = jnp.zeros_like(zero[0], np.int32)
    nothing = VectorMinimum(start, zero, zero[0] + jnp.inf, steps < 0, steps)
    memory = None if remainder is None else _Memory(zero, outer(zero, zero))
    return while_loop(running, advance, (jnp.int32(0), nothing, memory))[1]
