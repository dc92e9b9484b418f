"""Derivatives of a minimum, from the condition that the gradient stays zero there.

Nothing is differentiated through a search, so memory does not depend on its steps. A solver's
``custom_jvp`` rule calls the solver again for its point, which gives every higher order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .shapes import Each, Vector
from .small_matrices import identity, inverse_and_log_determinant, restricted, times


def changes_at_minimum(
    values: Callable[[Vector, Any], tuple[Each, Any]],
    point: Vector,
    free: Vector,
    inputs: Any,
    input_moves: Any,
) -> Any:
    """The tangents of some outputs as the inputs move, and the minimum with them.

    ``values(point, inputs)`` gives the criterion and the outputs, with any datasets on their last
    axes. ``point`` minimises the criterion in the ``free`` coordinates. A dataset with none has
    no estimate, and its tangents are 0.
    """
    score = jax.grad(lambda point, inputs: jnp.sum(values(point, inputs)[0]))
    hessian = jax.vmap(lambda move: jax.jvp(lambda x: score(x, inputs), (point,), (move,))[1])(
        identity(point)
    )
    push = jax.jvp(lambda inputs: score(point, inputs), (inputs,), (input_moves,))[1]
    inverse = inverse_and_log_determinant(restricted(hessian, free))[0]
    move = -times(inverse, jnp.where(free, push, 0))
    changes = jax.jvp(lambda *x: values(*x)[1], (point, inputs), (move, input_moves))[1]
    ok = jnp.any(free, 0)
    return jax.tree.map(lambda x: jnp.where(jnp.broadcast_to(ok, x.shape), x, 0), changes)


def no_change(whole_numbers: Any) -> Any:
    """The tangents that JAX expects for statuses and counts."""
    return jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), whole_numbers)
