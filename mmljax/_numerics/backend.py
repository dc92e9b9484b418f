"""Which kind of device the arithmetic is being written for."""

import jax


def on_cpu() -> bool:
    """Whether work goes to a CPU, by default or because ``jax.default_device`` names one."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"
