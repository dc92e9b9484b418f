"""A function with its own derivative, traced and differentiated once for each shape.

Tracing is most of the wait for a first answer, and programs use the same few formulas many times.
``jax.jit`` keeps their traces, and the compiler writes the calls out again, so they cost nothing
when run. A kept trace would miss a change to a user's class, so it must run no code of theirs.
"""

from collections.abc import Callable
from typing import Any

import jax


class JittedJvp:
    """``jax.jit`` around ``jax.custom_jvp``. The first ``statics`` arguments are static in both."""

    def __init__(self, function: Callable, statics: int = 0) -> None:
        fixed = tuple(range(statics))
        custom = jax.custom_jvp(function, nondiff_argnums=fixed)
        self.defjvp, self.defjvps = custom.defjvp, custom.defjvps
        self._jitted = jax.jit(custom, static_argnums=fixed)

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(*arguments)
