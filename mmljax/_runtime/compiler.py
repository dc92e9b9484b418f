"""``jax.jit`` with CPU options. Nothing here changes a global JAX setting."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._numerics.backend import on_cpu
from .staging import staged

# XLA's library reductions spread small sums over threads, which costs more than it saves.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_THROUGHPUT_FLAGS = _NO_LIBRARY_CALLS | {"xla_cpu_prefer_vector_width": 512}
_QUICK_FLAGS: dict[str, Any] = _NO_LIBRARY_CALLS | {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK_FLAGS["xla_cpu_use_fusion_emitters"] = False
    # That release drops barriers before it fuses.
    _THROUGHPUT_FLAGS["xla_disable_hlo_passes"] = "cse_barrier_expander"


def compile_with(function: Callable, *, quick: bool = False, statics: int = 0) -> Callable:
    """``jax.jit`` with CPU options that hold for this function alone.

    ``quick`` compiles with little optimisation, for work that takes microseconds either way. The
    first ``statics`` arguments are static.
    """
    plain = jax.jit(function, static_argnums=range(statics))
    flags = _QUICK_FLAGS if quick else _THROUGHPUT_FLAGS

    def in_stages(*arguments: Any) -> Any:
        return staged(functools.partial(function, *arguments[:statics]))(*arguments[statics:])

    tuned = function if quick else in_stages
    for_cpu = jax.jit(tuned, static_argnums=range(statics), compiler_options=flags)

    def call(*arguments: Any) -> Any:
        nonlocal for_cpu
        try:
            return (for_cpu if on_cpu() else plain)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # The options affect speed only, and XLA renames them between releases.
            if "option" not in str(error):
                raise
            for_cpu = plain
            return plain(*arguments)

    return call
