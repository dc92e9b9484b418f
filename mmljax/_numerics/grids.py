"""A function over a grid, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .shapes import Nodes

_VALUES_AT_ONCE = 2**20


def over_nodes(function: Callable, nodes: Nodes, values: int) -> Any:
    """``function`` at each node, a few at a time if each takes many ``values`` of memory."""
    together = max(1, _VALUES_AT_ONCE // values)
    if together >= len(nodes):
        return jax.vmap(function)(nodes)
    return lax.map(function, nodes, batch_size=2 ** (together.bit_length() - 1))


def over_node_groups(function: Callable, nodes: Nodes, values: int) -> Any:
    """The same for a function of several nodes, which stay next to last in all that it returns."""
    together = math.gcd(len(nodes), 2 ** (max(1, _VALUES_AT_ONCE // values).bit_length() - 1))
    if together == len(nodes):
        return function(nodes)
    groups = lax.map(function, nodes.reshape(-1, together, *nodes.shape[1:]))
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -3).reshape(*x.shape[1:-2], len(nodes), x.shape[-1]), groups
    )
