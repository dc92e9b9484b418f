"""A loop over many searches that each need their own number of steps.

Each search has a lane: a place on the last axis. A fixed number of lanes are worked on side by
side, and one that finishes gives its place to the next in the queue, so none waits for a slow one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.lanes import chosen_lanes
from .._numerics.loops import while_loop

# visit(state, data, live) takes the live lanes a few steps on. It gives their state, and which of
# them need another visit.
Visit = Callable[[Any, Any, Array], tuple[Any, Array]]


class _Progress(NamedTuple):
    table: Array  # every lane's state, as a row
    seated: Array  # the lanes that are being worked on
    served: Array  # how many have left the queue


def until_finished(visit: Visit, state: Any, pending: Array, data: Any, width: int) -> Any:
    """Every lane's ``state``, once those that are ``pending`` need no more visits.

    ``data`` has datasets on its last axis, and lane ``i`` reads dataset ``i % datasets``. At most
    ``width`` lanes go side by side. No lane's result depends on the others.
    """
    lanes, datasets = len(pending), jax.tree.leaves(data)[0].shape[-1]
    if lanes <= width:
        repeated = jax.tree.map(lambda x: jnp.concatenate([x] * (lanes // datasets), -1), data)
        return _all_together(visit, state, pending, repeated)
    dtype = next(x.dtype for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating))
    inputs = _as_rows(data, dtype)
    # Places past the end of the queue hold a lane that does not exist.
    queue = jnp.sort(jnp.where(pending, np.arange(lanes, dtype=np.int32), lanes))

    def from_queue(places: Array) -> Array:
        return queue.at[places].get(mode="fill", fill_value=lanes)

    def advance(progress: _Progress) -> _Progress:
        table, seated, served = progress
        live = seated < lanes
        own = _from_rows(table.at[seated].get(mode="clip"), state)
        read = _from_rows(inputs.at[seated % datasets].get(mode="clip"), data)
        own, unfinished = visit(own, read, live)
        vacant = ~(live & unfinished)
        newcomers = jnp.cumsum(vacant, dtype=np.int32)
        return _Progress(
            table.at[seated].set(_as_rows(own, dtype), mode="drop"),
            jnp.where(vacant, from_queue(served + newcomers - 1), seated),
            served + newcomers[-1],
        )

    first = _Progress(_as_rows(state, dtype), queue[:width], jnp.int32(width))
    return _from_rows(while_loop(lambda x: jnp.any(x.seated < lanes), advance, first).table, state)


def _all_together(visit: Visit, state: Any, pending: Array, data: Any) -> Any:
    def advance(carried: tuple[Any, Array]) -> tuple[Any, Array]:
        state, live = carried
        following, unfinished = visit(state, data, live)
        return chosen_lanes(live, following, state), live & unfinished

    return while_loop(lambda carried: jnp.any(carried[1]), advance, (state, pending))[0]


def _as_rows(tree: Any, dtype: np.dtype) -> Array:
    """One row for each lane, so that a lane is fetched in one piece."""
    leaves = (x.reshape(-1, x.shape[-1]).astype(dtype) for x in jax.tree.leaves(tree))
    return jnp.concatenate(list(leaves)).T


def _from_rows(rows: Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    # Flattened, or XLA would keep the rows' layout and read every lane with a stride.
    columns = lax.optimization_barrier(rows.T.reshape(-1)).reshape(-1, len(rows))
    parts = lax.split(columns, [math.prod(x.shape[:-1]) for x in leaves])
    return jax.tree.unflatten(
        structure,
        [
            part.reshape(*x.shape[:-1], len(rows)).astype(x.dtype)
            for part, x in zip(parts, leaves, strict=True)
        ],
    )
