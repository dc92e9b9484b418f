"""Safeguarded Newton's method for any smooth function of a short vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import while_loop


class DenseMinimum(NamedTuple):
    point: Array
    converged: Array
    iterations: Array


def _descent(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton's step with every curvature made positive, and whether they already were."""
    scale = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), np.finfo(hessian.dtype).tiny ** 0.5))
    values, vectors = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    floor = 100 * np.finfo(hessian.dtype).eps
    along = (gradient * scale) @ vectors / jnp.maximum(jnp.abs(values), floor)
    return -scale * (vectors @ along), values[0] > 0


def minimise(
    function: Callable[[Array], Array],
    start: Array,
    max_steps: int = 200,
    longest_step: float = np.inf,
) -> DenseMinimum:
    """A minimum with implicit derivatives in whatever ``function`` closes over.

    A step to where ``function`` is not finite is shortened, so it may have a domain.
    """
    tolerance = 1e-7 if start.dtype == np.float64 else 1e-3

    def advance(state: tuple) -> tuple:
        point, value, steps, _, _ = state
        hessian, gradient = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)(point)
        step, convex = _descent(gradient, hessian)
        step *= jnp.minimum(1, longest_step / jnp.max(jnp.abs(step)))
        gain = -gradient @ step
        # The gain guards parameters on a tiny scale; the step guards against a plateau.
        short = jnp.all(jnp.abs(step) < 10 * tolerance * (1 + jnp.abs(point)))
        converged = convex & short & (gain < (10 * tolerance) ** 2)
        slack = jnp.where(
            convex & (gain < 10 * tolerance), 10 * tolerance * (1 + jnp.abs(value)), 0
        )

        def rejected(search: tuple) -> Array:
            size, trial = search
            return ~((trial <= value + slack) & jnp.isfinite(trial)) & (size > 1e-12)

        size, trial = while_loop(
            rejected,
            lambda search: (search[0] / 4, function(point + search[0] / 4 * step)),
            (jnp.full_like(value, 4), jnp.full_like(value, jnp.nan)),
        )
        moved = size > 1e-12
        point, value = jnp.where(moved, point + size * step, point), jnp.where(moved, trial, value)
        return point, value, steps + 1, converged, converged | ~moved

    def solve(_: Callable, start: Array) -> tuple[Array, Array]:
        state = (start, function(start), jnp.int32(0), jnp.bool_(False), jnp.bool_(False))
        state = while_loop(lambda s: (s[2] < max_steps) & ~s[4], advance, state)
        # Floats, because custom_root gives every auxiliary value a tangent.
        return state[0], jnp.stack([state[3].astype(start.dtype), state[2].astype(start.dtype)])

    def solve_linear(linear: Callable, target: Array) -> Array:
        hessian = jax.jacfwd(linear)(jnp.zeros_like(start))
        inverse = jnp.linalg.inv(hessian)
        return jnp.where(jnp.isfinite(inverse), inverse, 0) @ target

    with jax.default_matmul_precision("highest"):
        point, report = lax.custom_root(
            jax.grad(function),
            start,
            lambda f, x: lax.stop_gradient(solve(f, x)),
            solve_linear,
            True,
        )
    return DenseMinimum(point, report[0] > 0, report[1].astype(np.int32))
