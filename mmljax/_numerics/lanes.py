"""Functions of one dataset, for many datasets side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .backend import on_cpu
from .shapes import Each, Vector


def in_each_lane(function: Callable, point: Vector, *others: Any) -> Any:
    """``function(point, *others)`` for datasets on the last axes. It sees only one of them."""
    for _ in point[0].shape:
        function = jax.vmap(function, -1, -1)
    return function(point, *others)


def chosen_lanes(wanted: Each, tree: Any, otherwise: Any) -> Any:
    """``tree`` in the lanes that are ``wanted``, and ``otherwise`` in the rest."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(wanted, x.shape), x, y), tree, otherwise
    )


def in_turn_on_a_cpu(function: Callable, tasks: Any) -> Any:
    """``function`` of each of one dataset's ``tasks``, which an accelerator takes side by side.

    It is for tasks that fill a CPU's vector lanes alone, and differ in their number of steps.
    """
    return lax.map(function, tasks) if on_cpu() else jax.vmap(function)(tasks)


def each_dataset(function: Callable, datasets: Any) -> Any:
    """``function`` of each of a block's ``datasets``, which lie on the first axis, side by side.

    A block of one is not batched, so that its conditionals run only the branch that they take.
    """
    if len(jax.tree.leaves(datasets)[0]) != 1:
        return jax.vmap(function)(datasets)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], datasets)))
