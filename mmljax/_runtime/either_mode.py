"""Derivatives of any order, forwards or in reverse, of a user's function that allows only one way.

JAX cannot go forwards through a ``custom_vjp``, nor in reverse through a ``while_loop``, and a fit
needs both. Such a function's slopes are taken in the way that works, and the rest is a product.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .open_jaxpr import all_equations, opened
from .precision import is_traced
from .tangents import is_moving

_FORWARDS_ONLY, _REVERSE_ONLY = "while", "custom_vjp_call"


def _trace(function: Callable, *arguments: Any) -> Any:
    # A new function each time, which JAX's cache of traces cannot know.
    return jax.make_jaxpr(lambda *x: function(*x))(*arguments)


def _uses(traced: Any, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in all_equations(traced))


def _trace_if_one_way(function: Callable, *arguments: Any) -> Any:
    if is_traced(arguments):
        # Whatever is wrong with the function, calling it will say.
        with contextlib.suppress(Exception):
            traced = _trace(function, *arguments)
            return traced if _uses(traced, _FORWARDS_ONLY, _REVERSE_ONLY) else None
    return None


def _slopes(function: Callable, elementwise: bool, place: int, *arrays: Any) -> jax.Array:
    """The Jacobian in one argument, or just its diagonal for an ``elementwise`` function."""

    def of(x: jax.Array) -> jax.Array:
        return function(*arrays[:place], x, *arrays[place + 1 :])

    x = arrays[place]
    in_reverse = _uses(_trace(of, x), _REVERSE_ONLY)
    if not elementwise:
        return (jax.jacrev if in_reverse else jax.jacfwd)(of)(x)
    if in_reverse:
        return jax.grad(lambda x: jnp.sum(of(x)))(x)
    return jax.jvp(of, (x,), (jnp.ones_like(x),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_slopes(function: Callable, elementwise: bool, *arrays: Any) -> jax.Array:
    return function(*arrays)


@functools.partial(_by_slopes.defjvp, symbolic_zeros=True)
def _by_slopes_jvp(function: Callable, elementwise: bool, arrays: tuple, moves: tuple) -> tuple:
    value = _by_slopes(function, elementwise, *arrays)
    change = jnp.zeros_like(value)
    for place, move in enumerate(moves):
        if is_moving(move) and move.dtype != jax.dtypes.float0:
            of_place = functools.partial(_slopes, function, elementwise, place)
            slopes = _by_slopes(of_place, elementwise, *arrays)
            terms = slopes * jnp.broadcast_to(move, slopes.shape).astype(slopes.dtype)
            change += jnp.sum(terms, range(value.ndim, terms.ndim)).astype(value.dtype)
    return value, change


def in_either_mode(function: Callable, *arguments: Any) -> Any:
    """``function(*arguments)``, for a function that gives one small array."""
    traced = _trace_if_one_way(function, *arguments)
    if traced is None:
        return function(*arguments)
    count = len(traced.consts)

    def closed(*arrays: Any) -> jax.Array:
        return jax.core.eval_jaxpr(opened(traced), arrays[:count], *arrays[count:])[0]

    return _by_slopes(closed, False, *traced.consts, *jax.tree.leaves(arguments))


def elementwise_in_either_mode(method: Callable) -> Callable:
    """``in_either_mode`` as a decorator, for a function of each element of its arrays."""

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        tracers, rest = eqx.partition((arguments, named), is_traced)
        leaves, structure = jax.tree.flatten(tracers)

        def of_leaves(*leaves: Any) -> Any:
            arguments, named = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return method(*arguments, **named)

        traced = _trace_if_one_way(of_leaves, *leaves)
        if traced is None:
            return method(*arguments, **named)
        shape = jnp.broadcast_shapes(*(x.shape for x in (*traced.out_avals, *leaves)))
        return _by_slopes(of_leaves, True, *(jnp.broadcast_to(x, shape) for x in leaves))

    return call
