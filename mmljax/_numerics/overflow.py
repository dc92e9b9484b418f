"""Arithmetic whose values may overflow, while its first derivatives stay finite."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero


def largest(like: Array) -> float:
    return float(np.finfo(like.dtype).max)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _within(x: Array, limit: float) -> Array:
    return jnp.clip(x, -limit, limit)


_within.defjvp(lambda limit, primals, tangents: (_within(*primals, limit), tangents[0]))


@jax.jit
def finite(x: Array) -> Array:
    """``x`` with the largest floats in place of infinities, and its derivative unchanged."""
    return _within(x, largest(x))


@jax.jit
def overflowed(log_value: Array) -> Array:
    """``log_value``, with minus infinity where ``finite`` has held it at the end of the range."""
    return log_value + jnp.where(log_value < -0.999 * largest(log_value), -jnp.inf, 0)


@jax.jit
def times_exp(x: Array, power: Array) -> Array:
    """``x * exp(power)``, also where the exponential alone would overflow or vanish."""
    half = jnp.exp(_within(power / 2, math.floor(-math.log(np.finfo(power.dtype).tiny))))
    return x * half * half


@jax.custom_jvp
def exp(x: Array) -> Array:
    """``exp(x)``, with a derivative of 0 once it has overflowed."""
    return jnp.exp(x)


exp.defjvps(lambda tangent, y, _: tangent * jnp.where(y == jnp.inf, 0, y))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """``1 / x``, with a derivative of 0 at 0."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    factor = jnp.where(primals[0] == 0, 0, value)
    return value, -tangents[0] * factor * factor


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_finite_slopes(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, which must act on each element alone and close over no tracer.

    A partial derivative that overflows becomes a millionth of the largest float, with its sign,
    so that it can be summed or multiplied by 0. One in which a vanished factor meets an
    overflowed one becomes 0. All others are exact.
    """
    return function(*arguments)


def _finite_slopes_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals)
    value = with_finite_slopes(function, *primals)
    stand_in, change = 1e-6 * largest(value), jnp.zeros_like(value)
    for i, tangent in enumerate(jax.tree.leaves(tangents)):
        if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
            continue

        def along(leaf: Array, i: int = i) -> Array:
            return function(*jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]]))

        slope = jax.jvp(along, (leaves[i],), (jnp.ones_like(leaves[i]),))[1]
        slope = jnp.nan_to_num(slope, posinf=stand_in, neginf=-stand_in)
        change += slope * jnp.broadcast_to(tangent, value.shape)
    return value, change


with_finite_slopes.defjvp(_finite_slopes_jvp, symbolic_zeros=True)
