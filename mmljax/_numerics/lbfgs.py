"""The adapter for jaxopt's L-BFGS, which is imported only when it is used."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# jaxopt announces on import that it is no longer maintained.
_QUIET = ("ignore", None, DeprecationWarning, re.compile(r"jaxopt\b"), 0)


@functools.cache
def _solver_class() -> Any:
    # catch_warnings would put back a copy of every filter, undoing other threads' changes.
    filters: Any = warnings.filters
    filters.insert(0, _QUIET)
    try:
        import jaxopt
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(_QUIET)
    return jaxopt.LBFGS


def descend(
    objective: Callable[[Array, Any], Array], start: Array, arguments: Any, active: Array
) -> tuple[Array, Array]:
    """Minimise for each dataset, which lie on the last axis of everything given.

    jaxopt reports no failure, so the caller checks the point that comes back.
    """

    def guarded(point: Array, arguments: Any, active: Array) -> Array:
        value = objective(point, arguments)
        # The line search backs away from a large value, but not from NaN.
        return jnp.where(active, jnp.where(jnp.isfinite(value), value, 1e30), 0)

    def solve(start: Array, arguments: Any, active: Array) -> tuple[Array, Array]:
        point, state = solver.run(start, arguments, active)
        return point, state.iter_num.astype(np.int32)

    solver = _solver_class()(
        # jaxopt evaluates it in many places, which then share one trace.
        jax.jit(jax.value_and_grad(guarded)),
        value_and_grad=True,
        tol=1e-8 if start.dtype == np.float64 else 1e-4,
        maxiter=200,
        maxls=30,
        stop_if_linesearch_fails=True,
        implicit_diff=False,
        # Unrolled loops would run to their limits under vmap, for every dataset.
        unroll=False,
        verbose=False,
    )
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.vmap(solve, in_axes=-1, out_axes=-1)(start, arguments, active)
