"""A function over a grid, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from .shapes import Nodes

_VALUES_AT_ONCE = 2**20


def over_nodes(function: Callable, nodes: Nodes, values: int) -> Any:
    """``function`` at each node, a few at a time if each takes many ``values`` of memory."""
    together = max(1, _VALUES_AT_ONCE // values)
    if together >= len(nodes):
        return jax.vmap(function)(nodes)
    return lax.map(function, nodes, batch_size=2 ** (together.bit_length() - 1))
