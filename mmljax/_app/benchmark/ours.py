"""mmljax's own estimators, called as a user would call them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._inference.fit.entry import fit
from ..._runtime.small_programs import compiling_at_once
from .any_law import law_named
from .entrants import INSIDE_JIT


def our_estimator(target: str, family: str) -> Callable:
    """The function of ``(time, event)`` for a key of ``OURS``."""
    options: dict[str, Any] = {"family": law_named(family)}
    if target == INSIDE_JIT:
        return jax.jit(lambda time, event: fit(time, event, **options).params)
    options |= {"prior": target} if target == "exposure" else {"method": target}

    def estimate(time: np.ndarray, event: np.ndarray | None) -> Any:
        # Host values would be widened to double, and a small batch would be run by NumPy.
        with compiling_at_once():
            return fit(jnp.asarray(time) if time.dtype == np.float32 else time, event, **options)

    return estimate
