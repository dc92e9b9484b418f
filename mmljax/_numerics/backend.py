"""Which kind of device the arithmetic is being written for."""

import jax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
