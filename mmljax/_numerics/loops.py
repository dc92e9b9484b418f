"""``lax.while_loop``, safe under ``vmap`` over a sharded axis."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import PartitionSpec


def while_loop(running: Callable, advance: Callable, state: Any) -> Any:
    # A constant belongs to no mesh, and JAX fails when vmap gives it a sharded axis.
    if jax.sharding.get_abstract_mesh().explicit_axes:
        state = jax.tree.map(_on_the_mesh, state)
    return lax.while_loop(running, advance, state)


def _on_the_mesh(x: Any) -> Any:
    return jax.sharding.reshard(x, PartitionSpec()) if jax.typeof(x).sharding.mesh.empty else x
