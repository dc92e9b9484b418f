"""Minimum message length inference for lifetime data, in JAX."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from ._moved import keep_former_modules as _keep_former_modules
from ._runtime.collector import collector_paused as _collector_paused

__version__ = "0.3.0"

_keep_former_modules()
if "jax" in _sys.modules:
    # Loading it changes every trace's key. Inside a user's jit, that would compile theirs twice.
    _importlib.import_module("jax.extend")

if _typing.TYPE_CHECKING:
    from ._exports import *  # noqa: F403
else:
    # Loaded on first use, so that the command can prepare its process before JAX starts.
    def __getattr__(name: str) -> object:
        if not name.startswith("_") or name == "__all__":
            with _collector_paused():
                exports = _importlib.import_module("._exports", __name__)
            globals().update({x: getattr(exports, x) for x in [*exports.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
