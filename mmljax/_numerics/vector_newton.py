"""Safeguarded Newton's method in several variables, for one dataset or a block at once.

The objective may have a remainder whose Hessian is not given, and is learnt from its gradients
by symmetric rank-one updates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .lanes import chosen_lanes
from .loops import while_loop
from .shapes import Each, Matrix, Vector
from .small_matrices import dot, identity, outer, restricted, swept, times

MAX_EVALUATIONS = 150
SHORTENING = 0.25


class Expansion(NamedTuple):
    value: Each
    gradient: Vector
    hessian: Matrix

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(*map(jnp.add, self, other))


def slope_at(function: Callable[[Vector], Each], point: Vector) -> tuple[Each, Vector]:
    """The value and gradient of a function of each dataset's point, by autodiff."""
    value, back = jax.vjp(function, point)
    return value, back(jnp.ones_like(value))[0]


def expansion_of(function: Callable[[Vector], Each], point: Vector) -> Expansion:
    """``slope_at``, with the Hessian."""

    def along(move: Vector) -> tuple:
        (value, gradient), (_, bend) = jax.jvp(lambda x: slope_at(function, x), (point,), (move,))
        return value, gradient, bend

    return Expansion(*jax.vmap(along, out_axes=(None, None, 0))(identity(point)))


class VectorMinimum(NamedTuple):
    point: Vector
    step: Vector  # the last one taken, or the next to try
    value: Each
    converged: Each
    iterations: Each

    @classmethod
    def untried(cls, start: Vector) -> "VectorMinimum":
        zero = jnp.zeros_like(start)
        steps = jnp.zeros_like(zero[0], np.int32)
        return cls(start, zero, zero[0] + jnp.inf, steps < 0, steps)

    @property
    def trial(self) -> Vector:
        return self.point + self.step

    @property
    def stalled(self) -> Each:
        """Whether the step has been cut until it changes nothing."""
        lost = jnp.abs(self.step) <= np.finfo(self.step.dtype).eps * jnp.abs(self.point)
        return jnp.all(lost, 0) & (self.iterations > 0)


class Curvature(NamedTuple):
    """A function's last gradient, and the Hessian that has been learnt from its gradients."""

    gradient: Vector
    hessian: Matrix

    @classmethod
    def unknown(cls, like: Vector) -> "Curvature":
        zero = jnp.zeros_like(like)
        return cls(zero, outer(zero, zero))

    def after(self, step: Vector, gradient: Vector) -> "Curvature":
        miss = gradient - self.gradient - times(self.hessian, step)
        along = dot(miss, step)
        sound = along * along > 1e-4 * dot(miss, miss) * dot(step, step)
        update = jnp.where(sound[None, None], outer(miss / along[None], miss), 0)
        return Curvature(gradient, self.hessian + update)


def largest_last(dtype: np.dtype) -> float:
    """The value of the last variable, a shape, past which a search ends as having run away."""
    return float(np.finfo(dtype).eps) ** -0.4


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


def after_trial(
    best: VectorMinimum,
    here: Expansion,
    live: Each,
    tolerance: Each,
    *,
    free: Vector,
    normal: Vector | None = None,
    positive_last: bool = False,
    longest_step: Each | float | None = None,
    shortening: Each | float = SHORTENING,
    level_curvature: float = 0.0,
) -> tuple[VectorMinimum, Each]:
    """The search's next state, given the objective at its trial point, and whether it moved there.

    A step that fails is cut by ``shortening``, so the objective may be NaN outside a domain. The
    search has converged once a step would gain less than half the ``tolerance``, or runs along a
    curvature below ``level_curvature``, and it then takes that step.
    """
    trial, eps = best.trial, np.finfo(best.point.dtype).eps
    step, convex = direction(here.gradient, here.hessian, free, normal)
    gain = -dot(here.gradient, step)
    # Near the minimum the change in value is lost in rounding.
    slack = jnp.where(gain < 1e3 * tolerance, 1e3 * tolerance, 0) + 8 * eps * abs(here.value)
    accept = live & (here.value <= best.value + slack) & jnp.isfinite(here.value + gain)
    if level_curvature:
        tolerance = jnp.maximum(tolerance, level_curvature * jnp.minimum(dot(step, step), 1))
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
    shorter = best._replace(step=best.step * jnp.where(live, shortening, 1.0)[None])
    best = chosen_lanes(accept, found, shorter)
    return best._replace(iterations=best.iterations + live.astype(np.int32)), accept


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

    Each pass evaluates one point per dataset. With ``positive_last`` the last variable is a shape,
    which stays positive and ends the search if it runs away.
    """
    settle = functools.partial(
        after_trial,
        free=free,
        normal=normal,
        positive_last=positive_last,
        longest_step=longest_step,
    )

    def searching(best: VectorMinimum) -> Each:
        bounded = best.point[-1] < largest_last(start.dtype) if positive_last else True
        return active & ~best.converged & ~best.stalled & bounded

    def running(state: tuple) -> Array:
        passes, best, _ = state
        return (passes < max_evaluations) & jnp.any(searching(best))

    def advance(state: tuple) -> tuple:
        passes, best, memory = state
        here, learnt = objective(best.trial), None
        if remainder is not None:
            value, gradient = remainder(best.trial)
            learnt = memory.after(best.step, gradient)
            here = here.plus(Expansion(value, *learnt))
        best, moved = settle(best, here, searching(best), tolerance)
        return passes + 1, best, chosen_lanes(moved, learnt, memory)

    memory = None if remainder is None else Curvature.unknown(start)
    return while_loop(running, advance, (jnp.int32(0), VectorMinimum.untried(start), memory))[1]
