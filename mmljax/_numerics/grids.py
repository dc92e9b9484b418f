"""A function over a grid, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .backend import on_cpu
from .shapes import Nodes


def _nodes_at_once(values: int) -> int:
    """An accelerator has more memory to spare, and pays a launch for each step of each pass."""
    return max(1, (2**20 if on_cpu() else 2**24) // values)


def over_nodes(function: Callable, nodes: Nodes, values: int) -> Any:
    """``function`` at each node, a few at a time if each takes many ``values`` of memory."""
    together = _nodes_at_once(values)
    if together >= len(nodes):
        return jax.vmap(function)(nodes)
    return lax.map(function, nodes, batch_size=2 ** (together.bit_length() - 1))


def over_node_groups(function: Callable, nodes: Any, values: int) -> Any:
    """``over_nodes`` for a function that takes several nodes at once.

    The nodes' axis must be next to last in all that it returns.
    """
    count = len(jax.tree.leaves(nodes)[0])
    if count <= _nodes_at_once(values):
        return function(nodes)
    together = math.gcd(count, 2 ** (_nodes_at_once(values).bit_length() - 1))
    groups = lax.map(function, jax.tree.map(lambda x: x.reshape(-1, together, *x.shape[1:]), nodes))
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -3).reshape(*x.shape[1:-2], count, x.shape[-1]), groups
    )
