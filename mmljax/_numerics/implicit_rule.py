"""Derivatives of a minimum, from the condition that the gradient stays zero there.

Nothing is differentiated through a search, so memory does not depend on its steps. A solver's
``custom_jvp`` rule calls the solver again for its point, which gives every higher order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .shapes import Each, Vector
from .small_matrices import identity, inverse_and_log_determinant, restricted, times


def changes_at_minimum(
    values: Callable[[Vector, Any], tuple[Each, Any]],
    point: Vector,
    free: Vector,
    inputs: Any,
    input_moves: Any,
) -> tuple[Each, Any]:
    """The tangents of a criterion and some outputs as the inputs move, and the minimum with them.

    ``values(point, inputs)`` gives the criterion and the outputs, with any datasets on their last
    axes. ``point`` minimises the criterion in the ``free`` coordinates. A dataset with none has
    no estimate, and its tangents are 0.
    """

    def with_score(point: Vector, inputs: Any) -> tuple[Vector, Each, Any]:
        value, back, outputs = jax.vjp(lambda x: values(x, inputs), point, has_aux=True)
        return back(jnp.ones_like(value))[0], value, outputs

    by_point = jax.linearize(lambda x: with_score(x, inputs), point)[1]
    hessian, _, slopes = jax.vmap(by_point)(identity(point))
    push, gain, changes = jax.jvp(lambda x: with_score(point, x), (inputs,), (input_moves,))[1]
    inverse = inverse_and_log_determinant(restricted(hessian, free))[0]
    move = -times(inverse, jnp.where(free, push, 0))

    def with_move(change: Array, slope: Array) -> Array:
        spread = move.reshape(len(move), *[1] * (slope.ndim - move.ndim), *move.shape[1:])
        return change + jnp.sum(slope * spread, 0)

    # The criterion is level at its minimum, so its change needs no solve.
    changes = (gain, jax.tree.map(with_move, changes, slopes))
    ok = jnp.any(free, 0)
    return jax.tree.map(lambda x: jnp.where(jnp.broadcast_to(ok, x.shape), x, 0), changes)


def no_change(whole_numbers: Any) -> Any:
    """The tangents that JAX expects for statuses and counts."""
    return jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), whole_numbers)
