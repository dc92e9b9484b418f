"""JAX's settings, which belong to one thread, carried to wherever that thread's work is done."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_SETTINGS = {name: x for name, x in vars(jax).items() if isinstance(x, type(jax.enable_x64))}


def current_settings() -> dict[str, Any]:
    """What this thread has for ``jax.default_matmul_precision`` and its kind, by name."""
    return {name: setting.value for name, setting in _SETTINGS.items()}


@contextlib.contextmanager
def under_settings(values: dict[str, Any]) -> Iterator[None]:
    """A context with these values of ``current_settings``. Any that this JAX lacks are skipped."""
    with contextlib.ExitStack() as stack:
        for name, setting in _SETTINGS.items():
            if values.get(name, setting.value) != setting.value:
                stack.enter_context(setting(values[name]))
        yield
